# SUD-Net, sections 3.1.1 and 3.1.2.
train_pipeline = [
    dict(type='LoadRandomWindow', crop_size=512, scale_range=(0.5, 2.0), cat_max_ratio=0.75),
    dict(type='RandomSymmetry', vertical=False, turns=False),
    dict(type='BandJitter'),
    dict(type='PackSegInputs'),
]
optim_wrapper = dict(type='OptimWrapper', optimizer=dict(type='AdamW', lr=3e-4, weight_decay=0.01))
param_scheduler = [
    dict(type='LinearLR', start_factor=1e-3, by_epoch=False, begin=0, end=1500),
    dict(type='PolyLR', power=1.0, eta_min=0.0, by_epoch=False, begin=0, end=28000),
]
train_cfg = dict(type='ResumableTrainLoop', max_iters=28000, val_interval=4000)
