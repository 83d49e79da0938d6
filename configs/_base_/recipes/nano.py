# From scratch on a laptop CPU: 1,000 iterations of 4 crops. The same for every network and the baseline.
train_pipeline = [
    dict(type='LoadRandomWindow', crop_size=256, scales=(0.5, 0.75, 1.0, 1.25, 1.5), cat_max_ratio=0.75),
    dict(type='RandomSymmetry'),
    dict(type='BandJitter'),
    dict(type='PackSegInputs'),
]
optim_wrapper = dict(type='OptimWrapper', optimizer=dict(type='AdamW', lr=1e-3, weight_decay=0.01))
param_scheduler = [
    dict(type='LinearLR', start_factor=1e-3, by_epoch=False, begin=0, end=50),
    dict(type='PolyLR', power=1.0, eta_min=0.0, by_epoch=False, begin=0, end=1000),
]
train_cfg = dict(type='ResumableTrainLoop', max_iters=1000, val_interval=500)
