_base_ = [
    '../_base_/models/ssdt.py',
    '../_base_/datasets/vaihingen.py',
    '../_base_/recipes/ssdt.py',
    '../_base_/runtime.py',
]

train_dataloader = dict(batch_size=10, dataset=dict(pipeline=_base_.train_pipeline))
