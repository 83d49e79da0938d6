# Our neck between stock parts. The deepest feature map is clustered, and the other three attend to its clusters.
_base_ = '../_base_/nano.py'

model = dict(
    backbone=dict(type='ResNet', depth=18, stem_channels=32, base_channels=32),
    neck=dict(type='SSDTNeck', in_channels=[32, 64, 128, 256], channels=32, clusters=4),
    decode_head=dict(
        type='FCNHead',
        in_channels=[4 * 32, 4 * 64, 4 * 128],
        in_index=(0, 1, 2),
        input_transform='resize_concat',
        channels=32,
        kernel_size=1,
        num_classes=5,
        norm_cfg=dict(type='BN'),
    ),
)
