# Every module of SSDT, at a width that trains on a laptop CPU.
_base_ = '../_base_/nano.py'

model = dict(
    backbone=dict(
        type='SSDTBackbone',
        in_channels=3,
        swin=dict(embed_dims=16, depths=(2, 2, 2), num_heads=(1, 2, 4), drop_path_rate=0.0),
        dcnn=dict(depth=18, stem_channels=32, base_channels=16),
    ),
    neck=dict(type='SSDTNeck', in_channels=[16, 16, 16, 128], channels=32),
    decode_head=dict(type='MFFDHead', in_channels=[7 * 16] * 3 + [32] * 3 + [7 * 32] * 3, channels=48, num_classes=5),
)
