# From scratch on a laptop CPU: 1,000 iterations of 4 crops.
train_pipeline = [
    dict(type='LoadRandomWindow', crop_size=256, scale_range=(0.5, 1.4), cat_max_ratio=0.6, mosaic=2, mosaic_prob=0.75),
    dict(type='RandomSymmetry'),
    dict(type='BandJitter', brightness=0.1, contrast=0.1, saturation=0.9, tint=0.15),
    dict(type='PackSegInputs'),
]
optim_wrapper = dict(
    type='OptimWrapper', optimizer=dict(type='MuonAdamW', lr=1e-2, betas=(0.9, 0.99), weight_decay=0.1)
)
param_scheduler = [
    dict(type='LinearLR', start_factor=1e-3, by_epoch=False, begin=0, end=50),
    dict(type='HeldPolyLR', hold=0.4, power=1.0, eta_min=0.0, by_epoch=False, begin=0, end=1000),
]
train_cfg = dict(type='ResumableTrainLoop', max_iters=1000, val_interval=500)
