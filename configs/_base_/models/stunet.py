_base_ = './encoder-decoder.py'

model = dict(
    data_preprocessor=dict(size=(256, 256)),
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
