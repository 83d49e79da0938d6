_base_ = './upernet.py'

swin_weights = 'https://github.com/SwinTransformer/storage/releases/download/v1.0.0/swin_tiny_patch4_window7_224.pth'
model = dict(
    backbone=dict(
        _delete_=True,
        type='SwinEncoder',
        init_cfg=dict(
            type='ImageNetWeights',
            checkpoint=swin_weights,
            mirrors=['hf://timm/swin_tiny_patch4_window7_224.ms_in1k', swin_weights],
        ),
    ),
    decode_head=dict(in_channels=[96, 192, 384, 768]),
    auxiliary_head=dict(in_channels=384),
)
nano = dict(
    backbone=dict(
        _delete_=True, embed_dims=16, depths=(2, 2, 2, 2), num_heads=(1, 2, 4, 8), window_size=8, drop_path_rate=0.0
    )
)
