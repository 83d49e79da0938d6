# Size S.
_base_ = './sudnet_swin-t_potsdam-512.py'

swin_weights = 'https://github.com/SwinTransformer/storage/releases/download/v1.0.0/swin_small_patch4_window7_224.pth'
model = dict(
    backbone=dict(
        swin=dict(
            depths=(2, 2, 18, 2),
            init_cfg=dict(
                checkpoint=swin_weights, mirrors=['hf://timm/swin_small_patch4_window7_224.ms_in1k', swin_weights]
            ),
        )
    ),
    neck=dict(depths=(2, 4, 2)),
)
