# The paper has no recipe for LoveDA; this is its Potsdam one.
_base_ = [
    '../_base_/models/sudnet.py',
    '../_base_/datasets/loveda.py',
    '../_base_/recipes/sudnet.py',
    '../_base_/runtime.py',
]

model = dict(decode_head=dict(num_classes=7))
train_dataloader = dict(batch_size=8, dataset=dict(pipeline=_base_.train_pipeline))
