# Our head on mmseg's Swin. With no decoder, DAPHead reads the four encoder feature maps alone.
_base_ = '../_base_/nano.py'

model = dict(
    backbone=dict(type='SwinTransformer', embed_dims=24, depths=(2, 2, 2, 2), num_heads=(1, 2, 4, 8)),
    decode_head=dict(type='DAPHead', in_channels=[24, 48, 96, 192], channels=32, num_classes=5),
)
# At the full learning rate, the deformable offsets become noise of several pixels.
optim_wrapper = dict(paramwise_cfg=dict(custom_keys={'dynamic_attention.offsets': dict(lr_mult=0.02)}))
