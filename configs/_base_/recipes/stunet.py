# ST-UNet, section IV-B: no augmentation. 100 epochs of the authors' 13,824 Potsdam crops in batches of 8.
train_pipeline = [
    dict(type='LoadRandomWindow', crop_size=256),
    dict(type='PackSegInputs'),
]
optim_wrapper = dict(type='OptimWrapper', optimizer=dict(type='SGD', lr=0.01, momentum=0.9, weight_decay=1e-4))
param_scheduler = [dict(type='PolyLR', power=0.9, eta_min=0.0, by_epoch=False, begin=0, end=172800)]
train_cfg = dict(type='ResumableTrainLoop', max_iters=172800, val_interval=17280)
