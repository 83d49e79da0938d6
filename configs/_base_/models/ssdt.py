_base_ = './encoder-decoder.py'

swin_weights = 'https://github.com/SwinTransformer/storage/releases/download/v1.0.0/swin_tiny_patch4_window7_224.pth'
resnet_weights = 'open-mmlab://resnet101_v1c'

model = dict(
    data_preprocessor=dict(size=(256, 256)),  # ImageNet's statistics, for its weights; the paper scales to [0, 1]
    backbone=dict(
        type='SSDTBackbone',
        in_channels=3,
        patch_sizes=(4, 8, 16),
        swin=dict(
            init_cfg=dict(
                type='ImageNetWeights',
                checkpoint=swin_weights,
                mirrors=['hf://timm/swin_tiny_patch4_window7_224.ms_in1k', swin_weights],
            )
        ),
        dcnn=dict(depth=101, init_cfg=dict(type='ImageNetWeights', checkpoint=resnet_weights)),
    ),
    neck=dict(type='SSDTNeck', in_channels=[96, 96, 96, 2048], channels=256, clusters=7, clustering='kmeans'),
    decode_head=dict(
        type='MFFDHead',
        in_channels=[7 * 96] * 3 + [256] * 3 + [7 * 256] * 3,  # Z, X and S
        channels=256,
        fusion='concat',
        num_classes=6,
    ),
    test_cfg=dict(mode='slide', crop_size=(256, 256), stride=(192, 192)),
)
