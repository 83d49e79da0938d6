# The plan of `mmrs fit`. It is an ordinary config: you can edit it, and give it to `mmrs train`.
_base_ = '/srv/mmrs/configs/scsm/scsm_nano_dubai-256.py'
data_root = '/srv/project/fit/data'
default_data_root = '/srv/project/fit/data'
train_dataloader = dict(
    dataset=dict(
        type='SceneDataset',
        data_root='/srv/project/fit/data',
        bands=None,
        split='train',
        # Some windows are put on a class, and rare classes get more than their share.
        class_chances=[0.136, 0.129, 0.135],
        # The training scenes take 0.00 GiB.
        in_memory=True,
        pipeline=[
            dict(
                type='LoadRandomWindow',
                # The scenes are about 128 px across, so a larger crop would be padding.
                crop_size=128,
                cat_max_ratio=0.75,
                # A small batch then sees more places, which steadies its gradient and BatchNorm.
                mosaic=2,
                mosaic_prob=0.75,
                # Resampling blurs, so many windows stay as sharp as prediction will see them.
                scales=(0.6, 0.7, 0.85, 1, 1, 1, 1.2, 1.4),
            ),
            # A photo's colours depend on the camera and the day, more than its brightness does.
            dict(type='BandJitter', brightness=0.2, contrast=0.2, saturation=0.8, tint=0.15),
            dict(type='RandomSymmetry'),
            # 25,600 labelled pixels are soon learned by heart, so they come at every angle.
            dict(type='RandomAngle', prob=0.5),
            dict(type='PackSegInputs'),
        ],
    ),
    sampler=dict(type='EvenWindowSampler'),
    # There is time for about 80 crops, and they should make 2,500 steps.
    batch_size=4,
)
val_dataloader = None
test_dataloader = dict(dataset=dict(type='SceneDataset', data_root='/srv/project/fit/data', bands=None, split='val'))
model = dict(
    # Every band then looks to the encoder as the photos did that it was trained on.
    data_preprocessor=dict(mean=[123.675, 116.28, 103.53], std=[58.395, 57.12, 57.375], size=(128, 128)),
    backbone=dict(
        _delete_=True,
        type='TimmEncoder',
        name='test_efficientnet',
        in_channels=3,
        rgb_bands=[0, 1, 2],
        strides=(4, 8, 16, 32),
        out_channels=[16, 32, 64, 128],
        # The thinnest class, 'class_1', is about 13 px wide. That suits the encoder as it is.
        zoom=1,
        image_size=128,
        # The encoder's first layers suit photos as they are. Training them would cost many steps.
        frozen_stride=4,
        init_cfg=dict(type='Pretrained', checkpoint='/srv/project/encoder.pth'),
    ),
    decode_head=dict(
        num_classes=3,
        loss_decode=[
            dict(
                type='MaskedCrossEntropyLoss',
                # The rarest class weighs up to 3 times the commonest. More would inflate its area.
                balance=0.7,
            ),
            dict(type='SoftmaxDiceLoss'),
        ],
    ),
    auxiliary_head=dict(num_classes=3),
    test_cfg=dict(mode='slide', crop_size=(128, 128), stride=(96, 96)),
)
# Nothing is chosen by the scores, so the scenes are scored only once, at the end.
val_cfg = None
val_evaluator = None
test_evaluator = dict(used_for_choices=False)
optim_wrapper = dict(
    _delete_=True,
    # For cpu (1 of 2 cores) in fp32.
    type='OptimWrapper',
    optimizer=dict(type='MuonAdamW', lr=0.01, betas=(0.9, 0.99), weight_decay=0.1),
    constructor='GroupedConstructor',
    paramwise_cfg=dict(
        custom_keys={
            # At the full rate, the encoder would forget what it has learned. AdamW updates it, since Muon's products
            # would take a quarter of each step.
            'backbone.network': dict(lr_mult=0.15, muon=False),
            'offset': dict(lr_mult=0.02),
        },
    ),
)
param_scheduler = [dict(type='TimedLR', warmup=0.03, hold=0.3)]
randomness = dict(seed=0)
custom_hooks = [
    dict(type='SafeLoadHook'),
    dict(type='CurvesHook'),
    # At the end, BatchNorm's statistics are measured on windows whose pixels are unchanged.
    dict(
        type='SettleNormsHook',
        pipeline=[
            dict(type='LoadRandomWindow', crop_size=128, cat_max_ratio=0.75, mosaic=2, mosaic_prob=0.75),
            dict(type='RandomSymmetry'),
            dict(type='PackSegInputs'),
        ],
        batches=4,
    ),
]
train_cfg = dict(
    _delete_=True,
    type='TimedTrainLoop',
    # What is left of 20 minutes, less 6 s to score.
    minutes=17.891,
    # An estimate, since the clock ends the run.
    max_iters=18,
)
default_hooks = dict(
    # About a minute.
    checkpoint=dict(interval=1, max_keep_ckpts=2),
)
# What was asked for. `mmrs fit` resumes only the same request.
fit = dict(
    dataset='c0ef33e47e9aafe9',
    minutes=20.0,
    network='scsm_nano',
    encoder='test_efficientnet',
    weights='/srv/project/encoder.pth',
    seed=0,
)
