_base_ = './encoder-decoder.py'

resnet_weights = 'open-mmlab://resnet50_v1c'

model = dict(
    data_preprocessor=dict(size=(512, 512)),
    backbone=dict(
        type='ResNetV1c',
        depth=50,
        in_channels=3,
        strides=(1, 2, 1, 1),
        dilations=(1, 1, 2, 4),
        contract_dilation=True,
        init_cfg=dict(type='ImageNetWeights', checkpoint=resnet_weights),
    ),
    decode_head=dict(type='SCSMHead', in_channels=2048, in_index=3, channels=128, num_classes=6, pre_loss_weight=0.8),
    auxiliary_head=dict(
        type='SceneFCNHead',
        in_channels=1024,
        in_index=2,
        channels=256,
        num_convs=1,
        concat_input=False,
        num_classes=6,
        norm_cfg=dict(type='BN'),
        loss_decode=dict(type='MaskedCrossEntropyLoss', loss_weight=0.4),
    ),
    test_cfg=dict(mode='slide', crop_size=(512, 512), stride=(384, 384)),
)
