# Every module of SCSM, at a width that trains on a laptop CPU.
_base_ = '../_base_/nano.py'

model = dict(
    backbone=dict(
        type='ResNetV1c',
        depth=18,
        in_channels=3,
        stem_channels=32,
        base_channels=16,
    ),
    decode_head=dict(type='SCSMHead', in_channels=[16, 32, 64, 128], channels=32, num_classes=5),
    auxiliary_head=dict(
        type='SceneFCNHead',
        in_channels=64,
        in_index=2,
        channels=32,
        num_convs=1,
        concat_input=False,
        num_classes=5,
        norm_cfg=dict(type='BN'),
        loss_decode=dict(type='MaskedCrossEntropyLoss', loss_weight=0.4),
    ),
)
