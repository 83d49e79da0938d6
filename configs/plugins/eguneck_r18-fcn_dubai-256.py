# Our neck between stock parts. Its first output is the finest.
_base_ = '../_base_/nano.py'

model = dict(
    backbone=dict(type='ResNet', depth=18, stem_channels=32, base_channels=32),
    neck=dict(type='EGUNeck', in_channels=[32, 64, 128, 256]),
    decode_head=dict(type='FCNHead', in_channels=32, in_index=0, channels=32, num_classes=5, norm_cfg=dict(type='BN')),
)
