# Table IV: SD.
_base_ = './ssdt_swin-t-r101_vaihingen-256.py'

model = dict(
    backbone=dict(patch_sizes=(4,)),
    neck=dict(in_channels=[96, 2048], rates=(1,), with_sdt=False),
    decode_head=dict(in_channels=[96, 256, 7 * 256]),
)
