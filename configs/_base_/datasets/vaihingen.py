_base_ = './scenes.py'

data_root = default_data_root = 'data/vaihingen'
train_dataloader = val_dataloader = test_dataloader = dict(
    dataset=dict(type='VaihingenSceneDataset', data_root=data_root)
)
