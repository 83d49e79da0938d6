# SSDT, section IV-C: a constant learning rate. 300 epochs of 1,000 crops in batches of 10.
train_pipeline = [
    dict(type='LoadRandomWindow', crop_size=256),
    dict(type='RandomSymmetry', turns=False),
    dict(type='PackSegInputs'),
]
optim_wrapper = dict(type='OptimWrapper', optimizer=dict(type='Adam', lr=1e-5))
param_scheduler = [dict(type='ConstantLR', factor=1.0, by_epoch=False, begin=0, end=30000)]
train_cfg = dict(type='ResumableTrainLoop', max_iters=30000, val_interval=5000)
