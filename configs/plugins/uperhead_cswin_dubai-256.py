# Our backbone under mmseg's UPerHead.
_base_ = '../_base_/nano.py'

model = dict(
    backbone=dict(type='CSWinTransformer', embed_dims=32, depths=(1, 1, 2, 1), num_heads=(2, 2, 4, 8)),
    decode_head=dict(
        type='UPerHead',
        in_channels=[32, 64, 128, 256],
        in_index=(0, 1, 2, 3),
        channels=64,
        num_classes=5,
        norm_cfg=dict(type='BN'),
    ),
)
