# Table IV: SFE+SPE.
_base_ = './ssdt_swin-t-r101_vaihingen-256.py'

model = dict(
    neck=dict(with_sd=False, with_sdt=False),
    decode_head=dict(in_channels=[96] * 3 + [256] * 3),
)
