# Every module of EGUNet, at a width that trains on a laptop CPU.
_base_ = '../_base_/nano.py'

model = dict(
    backbone=dict(
        type='CSWinTransformer',
        in_channels=3,
        embed_dims=32,
        depths=(1, 1, 2, 1),
        num_heads=(2, 2, 4, 8),
        stripe_widths=(1, 2, 4, 4),
        drop_path_rate=0.0,
    ),
    neck=dict(type='EGUNeck', in_channels=[32, 64, 128, 256]),
    decode_head=dict(
        type='ESegHead',
        in_channels=[32, 64, 128, 256],
        channels=32,
        upsample=2,
        num_classes=5,
    ),
)
