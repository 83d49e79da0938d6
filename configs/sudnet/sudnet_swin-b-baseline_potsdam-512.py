# Table 6: the baseline in size B.
_base_ = './sudnet_swin-s-baseline_potsdam-512.py'

swin_weights = 'https://github.com/SwinTransformer/storage/releases/download/v1.0.0/swin_base_patch4_window7_224.pth'
model = dict(
    backbone=dict(
        swin=dict(
            embed_dims=128,
            num_heads=(4, 8, 16, 32),
            init_cfg=dict(
                checkpoint=swin_weights, mirrors=['hf://timm/swin_base_patch4_window7_224.ms_in1k', swin_weights]
            ),
        )
    ),
    neck=dict(in_channels=[128, 256, 512, 1024]),
    decode_head=dict(in_channels=128),
)
