# The networks in this folder are mmseg's, at its usual sizes. `mmrs reproduce` puts one under a paper's recipe, which
# gives it its classes, loss and windows. With --nano, `nano` is merged into `model`.
resnet_weights = 'open-mmlab://resnet50_v1c'

model = dict(
    type='EncoderDecoder',
    backbone=dict(
        type='ResNetV1c',
        depth=50,
        strides=(1, 2, 1, 1),
        dilations=(1, 1, 2, 4),
        contract_dilation=True,
        init_cfg=dict(type='ImageNetWeights', checkpoint=resnet_weights),
    ),
    decode_head=dict(type='SceneFCNHead', in_channels=2048, in_index=3, channels=512, norm_cfg=dict(type='BN')),
    auxiliary_head=dict(
        type='SceneFCNHead',
        in_channels=1024,
        in_index=2,
        channels=256,
        num_convs=1,
        concat_input=False,
        norm_cfg=dict(type='BN'),
        loss_decode=dict(type='MaskedCrossEntropyLoss', loss_weight=0.4),
    ),
)
nano = dict(
    backbone=dict(depth=18, stem_channels=32, base_channels=16),
    decode_head=dict(in_channels=128, channels=32),
    auxiliary_head=dict(in_channels=64, channels=32),
)
