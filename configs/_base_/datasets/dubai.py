_base_ = './scenes.py'

data_root = default_data_root = 'data/dubai'
train_dataloader = val_dataloader = test_dataloader = dict(dataset=dict(type='DubaiSceneDataset', data_root=data_root))
