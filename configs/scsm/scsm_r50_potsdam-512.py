_base_ = [
    '../_base_/models/scsm.py',
    '../_base_/datasets/potsdam.py',
    '../_base_/recipes/scsm.py',
    '../_base_/runtime.py',
]

train_dataloader = dict(batch_size=16, dataset=dict(pipeline=_base_.train_pipeline))
