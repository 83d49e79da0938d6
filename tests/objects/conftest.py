from types import SimpleNamespace

import numpy as np
import pytest
from affine import Affine

from mmrs.cli import main
from mmrs.datasets.terraces import draw_terraces
from mmrs.geo.pixel_grid import transform_shapes

from ..helpers import ROOT, UTM, write_raster
from ..prepare.formats import write_vectors

CONFIG = """
_base_ = {base!r}
data_root = default_data_root = {data!r}
dataset = dict(type='SceneDataset', data_root=data_root)
train_pipeline = [dict(type='LoadRandomWindow', crop_size=64), dict(type='RandomSymmetry'), dict(type='PackSegInputs')]
train_dataloader = dict(batch_size=6, dataset=dict(dataset, pipeline=train_pipeline, in_memory=True))
val_dataloader = test_dataloader = dict(dataset=dataset)
model = dict(
    type='ObjectEncoderDecoder',
    data_preprocessor=dict(size=(64, 64)),
    backbone=dict(type='ResNet', depth=18, stem_channels=16, base_channels=16, num_stages=1, strides=(1,),
                  dilations=(1,), out_indices=(0,)),
    decode_head=dict(type='FCNHead', in_channels=16, channels=16, num_convs=1, dropout_ratio=0, num_classes=2,
                     norm_cfg=dict(type='BN')),
    test_cfg=dict(crop_size=(64, 64), stride=(48, 48)),
)
optim_wrapper = dict(optimizer=dict(lr=1e-2))
param_scheduler = [dict(type='PolyLR', by_epoch=False, end=150)]
train_cfg = dict(max_iters=150, val_interval=150)
default_hooks = dict(checkpoint=dict(interval=150, save_best='object_F1'))
"""


@pytest.fixture(scope='session')
def town(tmp_path_factory):
    """Synthetic terraces, prepared with their objects, and a small model that was trained on them."""
    folder, shapes = tmp_path_factory.mktemp('town'), []
    for seed, name in enumerate(('train/a', 'train/b', 'train/c', 'val/d', 'val/e')):
        image, buildings = draw_terraces(320, seed)
        shift, placed = Affine.translation(1000 * seed, 0), Affine(0.5, 0, 400000 + 500 * seed, 0, -0.5, 5800000)
        write_raster(folder / f'images/{name}.tif', np.moveaxis(image, 2, 0), crs=UTM['crs'], transform=placed)
        shapes += [('house', transform_shapes(shape, shift)) for shape in buildings]
    sources = '--images', folder / 'images', '--labels', write_vectors(folder / 'houses.gpkg', shapes)
    data, config, work = folder / 'data', folder / 'town.py', folder / 'work'
    config.write_text(CONFIG.format(base=str(ROOT / 'configs/_base_/nano.py'), data=str(data)))
    for words in (
        ('prepare', 'folder', *sources, '--objects', 'house', '--out', data),
        ('train', config, '--work-dir', work),
    ):
        assert main([str(word) for word in words]) == 0
    return SimpleNamespace(folder=folder, sources=sources, data=data, config=config, checkpoint=work / 'iter_150.pth')
