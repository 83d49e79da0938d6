_base_ = './scenes.py'

data_root = default_data_root = 'data/isaid'
train_dataloader = val_dataloader = test_dataloader = dict(dataset=dict(type='ISAIDSceneDataset', data_root=data_root))
