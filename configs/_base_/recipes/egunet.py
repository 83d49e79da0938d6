# EGUNet, section IV-B. 105 epochs of the 3,296 crops that cover Potsdam, in batches of 16.
train_pipeline = [
    dict(type='LoadRandomWindow', crop_size=512, scales=(0.5, 0.75, 1.0, 1.25, 1.5)),
    dict(type='RandomSymmetry', turns=False),
    dict(type='PackSegInputs'),
]
# The paper follows UNetFormer, whose code gives the pretrained backbone a tenth of the learning rate.
optim_wrapper = dict(
    type='OptimWrapper',
    optimizer=dict(type='AdamW', lr=6e-4, weight_decay=0.01),
    paramwise_cfg=dict(custom_keys=dict(backbone=dict(lr_mult=0.1))),
)
param_scheduler = [dict(type='CosineAnnealingLR', eta_min=0.0, by_epoch=False, begin=0, end=21630)]
train_cfg = dict(type='ResumableTrainLoop', max_iters=21630, val_interval=4326)
