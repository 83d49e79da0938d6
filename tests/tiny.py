"""A dataset and a config that train in a moment."""

from .helpers import ROOT, UTM, blocky_labels, painted, write_raster

SIZES = {'train': [(64, 80), (48, 40), (96, 96)], 'val': [(70, 50), (33, 31), (40, 90)]}

# It has BatchNorm, dropout, augmentation and a schedule: everything that resuming must get right.
CONFIG = """
_base_ = {base!r}
data_root = default_data_root = {data!r}
dataset = dict(type='SceneDataset', data_root=data_root)
_base_.train_pipeline[0].crop_size = 32
train_dataloader = dict(batch_size=4, dataset=dict(dataset, pipeline=_base_.train_pipeline))
val_dataloader = test_dataloader = dict(dataset=dataset)
model = dict(
    data_preprocessor=dict(size=(32, 32)),
    backbone=dict(type='ResNet', depth=18, stem_channels=8, base_channels=8, num_stages=1, strides=(1,),
                  dilations=(1,), out_indices=(0,)),
    decode_head=dict(type='SCSMHead', in_channels=8, channels=16, block_size=7, frequencies=4, num_classes=3),
    test_cfg=dict(crop_size=(32, 32), stride=(24, 24)),
)
optim_wrapper = dict(optimizer=dict(lr=1e-2))
param_scheduler = [dict(type='LinearLR', start_factor=0.1, by_epoch=False, end=3),
                   dict(type='PolyLR', by_epoch=False, end=40)]
train_cfg = dict(max_iters=40, val_interval=20)
default_hooks = dict(checkpoint=dict(interval=10, max_keep_ckpts=-1), logger=dict(interval=10))
"""


def write_source(folder):
    for split, sizes in SIZES.items():
        for number, size in enumerate(sizes):
            labels = blocky_labels(*size, seed=sum(size), block=16)
            write_raster(folder / 'images' / split / f'{split}{number}.tif', painted(labels), **UTM)
            write_raster(folder / 'masks' / split / f'{split}{number}.png', labels)
    return '--images', folder / 'images', '--labels', folder / 'masks'


def write_config(path, data):
    path.write_text(CONFIG.format(base=str(ROOT / 'configs/_base_/nano.py'), data=str(data)))
    return path
