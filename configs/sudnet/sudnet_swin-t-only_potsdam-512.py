# Table 2, row a: a plain Swin-T under the FCN head.
_base_ = './sudnet_swin-t-baseline_potsdam-512.py'

model = dict(
    backbone=dict(_delete_=True, type='SwinEncoder', out_indices=(3,), init_cfg=_base_.model.backbone.swin.init_cfg),
    neck=None,
    decode_head=dict(in_channels=768),
)
