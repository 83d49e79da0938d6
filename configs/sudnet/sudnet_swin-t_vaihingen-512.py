_base_ = [
    '../_base_/models/sudnet.py',
    '../_base_/datasets/vaihingen.py',
    '../_base_/recipes/sudnet.py',
    '../_base_/runtime.py',
]

train_dataloader = dict(batch_size=8, dataset=dict(pipeline=_base_.train_pipeline))
