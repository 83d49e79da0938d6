# Every module of ST-UNet, at a width that trains on a laptop CPU.
_base_ = '../_base_/nano.py'

model = dict(
    backbone=dict(
        type='STUNetEncoder',
        in_channels=3,
        base_channels=8,
        depths=(1, 1, 1, 1),
        norm_groups=None,
        swin=dict(embed_dims=16, depths=(2, 2, 2, 2), num_heads=(1, 2, 4, 8), drop_path_rate=0.0),
    ),
    decode_head=dict(
        type='STUNetHead',
        in_channels=[8, 32, 64, 128, 256],
        channels=16,
        num_classes=5,
    ),
)
# At the full learning rate, the deformable offsets become noise of several pixels.
optim_wrapper = dict(paramwise_cfg=dict(custom_keys={'conv_offset': dict(lr_mult=0.02)}))
