# The data, the recipe and the baseline: SCSM's nano network, on the synthetic village.
_base_ = 'mmrs::scsm/scsm_nano_dubai-256.py'

# mmengine replaces the template with this file's folder, so the project can be moved, and run from anywhere.
data_root = default_data_root = """{{ fileDirname }}/data"""
dataset = dict(type='SceneDataset', data_root=data_root)
_base_.train_pipeline[0].update(crop_size=96)
train_dataloader = dict(dataset=dict(dataset, pipeline=_base_.train_pipeline))
val_dataloader = test_dataloader = dict(dataset=dataset)

model = dict(
    data_preprocessor=dict(size=(96, 96)),
    decode_head=dict(num_classes=3),
    auxiliary_head=dict(num_classes=3),
    test_cfg=dict(crop_size=(96, 96), stride=(72, 72)),
)

param_scheduler = [
    dict(type='LinearLR', start_factor=0.01, by_epoch=False, end=10),
    dict(type='PolyLR', by_epoch=False, end=100),
]
train_cfg = dict(max_iters=100, val_interval=100)
