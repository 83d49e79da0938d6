# mmseg's UPerNet with the nano networks' whole recipe, to separate the recipe's effect from the networks'.
_base_ = '../_base_/nano.py'

model = dict(
    backbone=dict(type='ResNet', depth=18, in_channels=3),
    decode_head=dict(
        type='UPerHead',
        in_channels=[64, 128, 256, 512],
        in_index=(0, 1, 2, 3),
        channels=64,
        num_classes=5,
        norm_cfg=dict(type='BN'),
    ),
)
