# The nano network on small crops, for the synthetic town of `mmrs demo`.
_base_ = './sudnet_nano_dubai-256.py'

data_root = default_data_root = 'data/potsdam'
dataset = dict(type='PotsdamSceneDataset', data_root=data_root)
_base_.train_pipeline[0].update(crop_size=128, scale_range=None, mosaic=1)
train_dataloader = dict(dataset=dict(dataset, pipeline=_base_.train_pipeline))
val_dataloader = test_dataloader = dict(dataset=dataset)
model = dict(
    data_preprocessor=dict(size=(128, 128)),
    decode_head=dict(num_classes=6),
    test_cfg=dict(crop_size=(128, 128), stride=(96, 96)),
)
