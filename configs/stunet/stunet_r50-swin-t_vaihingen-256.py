_base_ = [
    '../_base_/models/stunet.py',
    '../_base_/datasets/vaihingen.py',
    '../_base_/recipes/stunet.py',
    '../_base_/runtime.py',
]

# The paper's own split. 100 epochs of the authors' 3,096 crops.
train_dataloader = dict(batch_size=8, dataset=dict(split='stunet_train', pipeline=_base_.train_pipeline))
val_dataloader = test_dataloader = dict(dataset=dict(split='stunet_val'))
train_cfg = dict(max_iters=38700, val_interval=7740)
param_scheduler = [dict(type='PolyLR', power=0.9, eta_min=0.0, by_epoch=False, begin=0, end=38700)]
