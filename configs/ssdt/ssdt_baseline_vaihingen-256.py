# Table IV: one Swin-UNet.
_base_ = './ssdt_swin-t-r101_vaihingen-256.py'

model = dict(
    backbone=dict(patch_sizes=(4,), with_dcnn=False),
    neck=None,
    decode_head=dict(in_channels=[96]),
)
