# Every module of SUD-Net, at a width that trains on a laptop CPU.
_base_ = '../_base_/nano.py'

model = dict(
    backbone=dict(
        type='SUDEncoder',
        in_channels=3,
        swin=dict(embed_dims=16, depths=(2, 2, 2, 2), num_heads=(1, 2, 4, 8), window_size=8, drop_path_rate=0.0),
        resnet=dict(depth=18, stem_channels=16, base_channels=16),
    ),
    neck=dict(type='SwinUNetNeck', in_channels=[16, 32, 64, 128], window_size=8),
    decode_head=dict(type='DAPHead', in_channels=[16, 32, 64, 128, 64, 32, 16], channels=32, num_classes=5),
)
# At the full learning rate, the deformable offsets become noise of several pixels.
optim_wrapper = dict(paramwise_cfg=dict(custom_keys={'dynamic_attention.offsets': dict(lr_mult=0.02)}))
