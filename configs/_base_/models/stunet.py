model = dict(
    type='EncoderDecoder',
    data_preprocessor=dict(
        type='ScenePreProcessor',
        mean=[123.675, 116.28, 103.53],
        std=[58.395, 57.12, 57.375],
        size=(256, 256),
    ),
    backbone=dict(type='STUNetEncoder', in_channels=3, fusion='ram', with_sim=True, with_fcm=True),
    decode_head=dict(
        type='STUNetHead',
        in_channels=[32, 128, 256, 512, 1024],
        channels=64,
        num_classes=6,
        loss_decode=[dict(type='MaskedCrossEntropyLoss'), dict(type='SoftmaxDiceLoss')],
    ),
    test_cfg=dict(mode='slide', crop_size=(256, 256), stride=(192, 192)),
)
