"""A user's project for the table of mmseg's parts: small datasets, and configs that inherit ours."""

import copy
import json
import runpy
import sys
import warnings
from pathlib import Path

import mmseg
import numpy as np
import torch
from mmengine.config import Config
from mmseg.models import ResNet

from mmrs.cli import main

from ..helpers import ROOT, UTM, blocky_labels, write_raster

RED, BLUE = 200, 40  # the same in every pixel, so that a tensor shows its band order; green gives the class away
MEAN, STD = np.array([123.675, 116.28, 103.53]), np.array([58.395, 57.12, 57.375])
# The order of the sorted file names, s.png after s-1.png, is not that of the ids.
SCENES = {'train': ('a', 'b'), 'val': ('s', 's-1', 't')}

BASE = """
_base_ = {nano!r}
data_root = default_data_root = {data!r}
dataset = dict(type='SceneDataset', data_root=data_root)
train_pipeline = [dict(type='LoadRandomWindow', crop_size=32), dict(type='PackSegInputs')]
train_dataloader = dict(batch_size=2, num_workers=0, dataset=dict(dataset, pipeline=train_pipeline))
val_dataloader = test_dataloader = dict(dataset=dataset)
model = dict(
    data_preprocessor=dict(size=(32, 32)),
    backbone=dict(type='ResNet', depth=18, stem_channels=8, base_channels=8, num_stages=1, strides=(1,),
                  dilations=(1,), out_indices=(0,)),
    decode_head=dict(type='SceneFCNHead', in_channels=8, channels=8, num_classes=3, norm_cfg=dict(type='BN')),
    test_cfg=dict(crop_size=(32, 32), stride=(32, 32)),
)
optim_wrapper = dict(optimizer=dict(type='AdamW', lr=2e-2))
param_scheduler = [dict(type='PolyLR', by_epoch=False, end=4, eta_min=1e-2)]
train_cfg = dict(max_iters=4, val_interval=4)
default_hooks = dict(checkpoint=dict(interval=2, max_keep_ckpts=-1), logger=dict(interval=1))
"""


def write_dataset(folder, dtype=np.uint8, extra_bands=0, side=64, **profile):
    """Write synthetic scenes, whose top rows are unlabelled, and prepare them into ``folder / 'data'``."""
    for split, names in SCENES.items():
        for name in names:
            labels = blocky_labels(side, side, seed=sum(map(ord, name)), block=16)
            bands = [np.full_like(labels, RED), 40 + 80 * labels, *[np.full_like(labels, BLUE)] * (1 + extra_bands)]
            image = np.stack(bands).astype(dtype) * (1 if dtype == np.uint8 else 20)
            labels[:2] = 255
            write_raster(folder / f'images/{split}/{name}.tif', image, photometric='RGB', **{**UTM, **profile})
            write_raster(folder / f'masks/{split}/{name}.png', labels)
    words = ('prepare', 'folder', '--images', folder / 'images', '--labels', folder / 'masks', '--out', folder / 'data')
    assert main([str(word) for word in words]) == 0
    return folder / 'data'


def steps(*names):
    return [{'type': name} if isinstance(name, str) else name for name in names]


class Project:
    """A folder in which configs are written, trained and tested. ``data`` has the datasets by name."""

    def __init__(self, folder, data, cli, monkeypatch):
        self.folder, self.data, self.cli, self.monkeypatch = folder, data, cli, monkeypatch
        self.work, self.config = folder / 'work', folder / 'mine.py'
        self.scene = data['rgb'] / 'img_dir/val/s.tif'
        (folder / 'base.py').write_text(BASE.format(nano=str(ROOT / 'configs/_base_/nano.py'), data=str(data['rgb'])))
        self.write({})

    def write(self, settings):
        """Write the user's config. A key may be dotted, and a value may name a dataset's folder as ``<name>``."""
        nested = {}
        for key, value in settings.items():
            *parents, last = key.split('.')
            target = nested
            for parent in parents:
                target = target.setdefault(parent, {})
            target[last] = copy.deepcopy(value)
        text = ''.join(f'{key} = {value!r}\n' for key, value in {'_base_': 'base.py', **nested}.items())
        for name, root in self.data.items():
            text = text.replace(f'<{name}>', str(root))
        self.config.write_text(text)

    def train(self, *flags, work=None):
        return self.cli('train', self.config, '--work-dir', work or self.work, *flags)

    def test(self, *flags, checkpoint='iter_4.pth'):
        return self.cli('test', self.config, self.work / checkpoint, '--work-dir', self.folder / 'tested', *flags)

    @property
    def metrics(self):
        return json.loads((self.folder / 'tested/metrics.json').read_text())

    @property
    def curves(self):
        return json.loads((self.work / 'curves.json').read_text())

    def read(self, checkpoint='iter_4.pth'):
        return torch.load(self.work / checkpoint, weights_only=True)

    def load(self):
        return Config.fromfile(self.config)

    def watch_backbone(self):
        """Return a list that gets every batch that reaches the backbone, but the blank one of the first check."""
        seen, forward = [], ResNet.forward

        def record(backbone, images):
            if images.device.type == 'cpu' and images.any():
                seen.append(images.detach().clone())
            return forward(backbone, images)

        self.monkeypatch.setattr(ResNet, 'forward', record)
        return seen

    def run_tool(self, name, *words):
        """Run one of mmseg's own scripts in this process, and return its globals and what it printed."""
        path = Path(mmseg.__file__).parent / '.mim/tools' / name
        self.monkeypatch.setattr(sys, 'argv', [str(path), *map(str, words)])
        self.monkeypatch.setenv('LOCAL_RANK', '0')
        self.cli.capture.readouterr()
        with warnings.catch_warnings():
            warnings.simplefilter('ignore')  # they are the script's own
            names = runpy.run_path(str(path), run_name='__main__')
        return names, ''.join(self.cli.capture.readouterr())
