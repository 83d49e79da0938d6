_base_ = [
    '../_base_/models/scsm.py',
    '../_base_/datasets/loveda.py',
    '../_base_/recipes/scsm.py',
    '../_base_/runtime.py',
]

model = dict(decode_head=dict(num_classes=7), auxiliary_head=dict(num_classes=7))
train_dataloader = dict(batch_size=16, dataset=dict(pipeline=_base_.train_pipeline))
