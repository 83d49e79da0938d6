# Table 2, row b: the U-shaped baseline, with no MPFM and an FCN head.
_base_ = './sudnet_swin-t_potsdam-512.py'

model = dict(
    backbone=dict(with_mpfm=False),
    decode_head=dict(
        _delete_=True,
        type='SceneFCNHead',
        in_channels=96,
        in_index=-1,
        channels=512,
        num_classes=6,
        norm_cfg=dict(type='BN'),
        loss_decode=dict(type='MaskedCrossEntropyLoss'),
    ),
)
