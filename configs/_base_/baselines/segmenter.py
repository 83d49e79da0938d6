# Segmenter on ViT-B/16, whose weights need a different normalisation from ImageNet's usual one.
vit_weights = (
    'https://download.openmmlab.com/mmsegmentation/v0.5/pretrain/segmenter/vit_base_p16_384_20220308-96dfe169.pth'
)

model = dict(
    type='EncoderDecoder',
    data_preprocessor=dict(mean=[127.5] * 3, std=[127.5] * 3),
    backbone=dict(
        type='VisionTransformer',
        img_size=(512, 512),
        drop_path_rate=0.1,
        final_norm=True,
        norm_cfg=dict(type='LN', eps=1e-6),
        init_cfg=dict(type='Pretrained', checkpoint=vit_weights),
    ),
    decode_head=dict(
        type='SegmenterMaskTransformerHead',
        in_channels=768,
        channels=768,
        embed_dims=768,
        num_layers=2,
        num_heads=12,
        dropout_ratio=0.0,
    ),
)
nano = dict(
    backbone=dict(img_size=(256, 256), embed_dims=64, num_layers=4, num_heads=2, drop_path_rate=0.0),
    decode_head=dict(in_channels=64, channels=64, embed_dims=64, num_heads=2),
)
