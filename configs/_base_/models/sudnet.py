_base_ = './encoder-decoder.py'

# `mirrors` lists the sources of the same weights, in the order to try them. It is ignored for any other `checkpoint`.
swin_weights = 'https://github.com/SwinTransformer/storage/releases/download/v1.0.0/swin_tiny_patch4_window7_224.pth'
resnet_weights = 'https://download.pytorch.org/models/resnet34-b627a593.pth'

model = dict(
    data_preprocessor=dict(size=(512, 512)),
    backbone=dict(
        type='SUDEncoder',
        in_channels=3,
        swin=dict(
            embed_dims=96,
            depths=(2, 2, 2, 2),  # Swin-T has 6 blocks in its third stage, so 4 of the file's are unused
            num_heads=(3, 6, 12, 24),
            init_cfg=dict(
                type='ImageNetWeights',
                checkpoint=swin_weights,
                mirrors=['hf://timm/swin_tiny_patch4_window7_224.ms_in1k', swin_weights],
            ),
        ),
        resnet=dict(
            depth=34,
            init_cfg=dict(
                type='ImageNetWeights',
                checkpoint=resnet_weights,
                mirrors=['hf://timm/resnet34.tv_in1k', resnet_weights],
            ),
        ),
        with_mpfm=True,
    ),
    neck=dict(type='SwinUNetNeck', in_channels=[96, 192, 384, 768], depths=(2, 2, 2), skip='concat'),
    decode_head=dict(type='DAPHead', in_channels=[96, 192, 384, 768, 384, 192, 96], channels=512, num_classes=6),
    test_cfg=dict(mode='slide', crop_size=(512, 512), stride=(384, 384)),
)
