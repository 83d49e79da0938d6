_base_ = [
    '../_base_/models/ssdt.py',
    '../_base_/datasets/loveda.py',
    '../_base_/recipes/ssdt.py',
    '../_base_/runtime.py',
]

model = dict(decode_head=dict(num_classes=7))
train_dataloader = dict(batch_size=10, dataset=dict(pipeline=_base_.train_pipeline))
