_base_ = [
    '../_base_/models/egunet.py',
    '../_base_/datasets/vaihingen.py',
    '../_base_/recipes/egunet.py',
    '../_base_/runtime.py',
]

train_dataloader = dict(batch_size=16, dataset=dict(pipeline=_base_.train_pipeline))
# 105 of UNetFormer's epochs, by our estimate: tiles of 1024 px at a stride of 512, in three flips.
train_cfg = dict(max_iters=5000, val_interval=1000)
param_scheduler = [dict(type='CosineAnnealingLR', eta_min=0.0, by_epoch=False, begin=0, end=5000)]
