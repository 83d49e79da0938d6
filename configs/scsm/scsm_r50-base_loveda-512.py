# Table 8, Base: an FCN head in place of SMG and SCA.
_base_ = './scsm_r50_loveda-512.py'

model = dict(
    decode_head=dict(
        _delete_=True,
        type='SceneFCNHead',
        in_channels=2048,
        in_index=3,
        channels=128,
        num_classes=7,
        norm_cfg=dict(type='BN'),
        loss_decode=dict(type='MaskedCrossEntropyLoss'),
    ),
)
