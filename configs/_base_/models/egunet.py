_base_ = './encoder-decoder.py'

cswin_weights = 'https://github.com/microsoft/CSWin-Transformer/releases/download/v0.1.0/cswin_tiny_224.pth'

model = dict(
    data_preprocessor=dict(size=(512, 512)),
    backbone=dict(
        type='CSWinTransformer', in_channels=3, init_cfg=dict(type='ImageNetWeights', checkpoint=cswin_weights)
    ),
    neck=dict(type='EGUNeck', in_channels=[64, 128, 256, 512], aaspp_skips=(3, 4), with_afm=True, with_fafm=True),
    decode_head=dict(
        type='ESegHead',
        in_channels=[64, 128, 256, 512],
        channels=64,
        num_classes=6,
        loss_decode=[dict(type='MaskedCrossEntropyLoss'), dict(type='SoftmaxDiceLoss')],
    ),
    test_cfg=dict(mode='slide', crop_size=(512, 512), stride=(384, 384)),
)
