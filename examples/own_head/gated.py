# The baseline, with the head from gated_head.py, which lies beside this file.
_base_ = './baseline.py'

custom_imports = dict(imports=['mmrs', 'gated_head'])

model = dict(
    decode_head=dict(
        _delete_=True,
        type='GatedHead',
        in_channels=[16, 32, 64, 128],
        in_index=[0, 1, 2, 3],
        channels=32,
        num_classes=3,
        norm_cfg=dict(type='BN'),
        loss_decode=_base_.model.decode_head.loss_decode,
    )
)
