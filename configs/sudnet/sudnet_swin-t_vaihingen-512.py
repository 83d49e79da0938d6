_base_ = [
    '../_base_/models/sudnet.py',
    '../_base_/datasets/vaihingen.py',
    '../_base_/recipes/sudnet.py',
    '../_base_/runtime.py',
]

# The paper probably trained on labels='eroded'. None takes the full ones, where there are any.
train_dataloader = dict(batch_size=8, dataset=dict(labels=None, pipeline=_base_.train_pipeline))
