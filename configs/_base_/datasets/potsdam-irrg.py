_base_ = './scenes.py'

data_root = default_data_root = 'data/potsdam-irrg'
train_dataloader = val_dataloader = test_dataloader = dict(
    dataset=dict(type='PotsdamSceneDataset', data_root=data_root, bands=('IR', 'R', 'G'))
)
