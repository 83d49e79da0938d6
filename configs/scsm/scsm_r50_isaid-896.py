# The batch needs about 54 GiB. With --amp --accumulate 2 it fits a 24 GB GPU.
_base_ = [
    '../_base_/models/scsm.py',
    '../_base_/datasets/isaid.py',
    '../_base_/recipes/scsm.py',
    '../_base_/runtime.py',
]

_base_.train_pipeline[0].crop_size = 896
train_dataloader = dict(batch_size=16, dataset=dict(pipeline=_base_.train_pipeline))
model = dict(
    data_preprocessor=dict(size=(896, 896)),
    decode_head=dict(num_classes=16),
    auxiliary_head=dict(num_classes=16),
    test_cfg=dict(crop_size=(896, 896), stride=(672, 672)),
)
