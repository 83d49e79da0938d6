# SCSM, section 5.3.
train_pipeline = [
    dict(type='LoadRandomWindow', crop_size=512, scales=(0.5, 0.75, 1.0, 1.25, 1.5)),
    dict(type='RandomSymmetry'),
    dict(type='PackSegInputs'),
]
optim_wrapper = dict(type='OptimWrapper', optimizer=dict(type='SGD', lr=0.01, momentum=0.9, weight_decay=1e-4))
param_scheduler = [dict(type='PolyLR', power=0.9, eta_min=0.0, by_epoch=False, begin=0, end=80000)]
train_cfg = dict(type='ResumableTrainLoop', max_iters=80000, val_interval=8000)
