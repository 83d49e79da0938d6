"""Running ``mmrs prepare folder`` in a test, and reading what it wrote."""

import json
import shlex
from pathlib import Path

import numpy as np

from .helpers import read_raster
from .tiny import write_config


class Workbench:
    """A runner of commands in a test's working folder. It prepares into ``data``, and keeps the last output."""

    def __init__(self, cli):
        self.cli, self.printed = cli, ''

    def run(self, command):
        self.printed = self.cli(*shlex.split(command))
        return self

    def prepare(self, flags):
        return self.run(f'prepare folder {flags} --out data --overwrite')

    def prepare_error(self, flags):
        """Run a ``prepare`` that must fail, and return what it printed."""
        return self.cli.fails(*shlex.split(f'prepare folder {flags} --out data --overwrite'))

    def train(self, steps=1):
        """Train a tiny network, and return its checkpoint."""
        manifest = self.manifest
        options = {
            'decode_head.num_classes': len(manifest['classes']),
            'backbone.in_channels': len(manifest['bands']),
            'data_preprocessor.mean': manifest['band_mean'],
            'data_preprocessor.std': manifest['band_std'],
        }
        config = write_config(Path('tiny.py'), Path('data').resolve())
        settings = [f'model.{key}={value}'.replace(' ', '') for key, value in options.items()]
        settings += ['val_cfg=None', 'val_dataloader=None', 'val_evaluator=None']
        self.cli('train', config, '--max-iters', steps, '--work-dir', 'work', '--cfg-options', *settings)
        return f'work/iter_{steps}.pth'

    @property
    def manifest(self):
        return json.loads(Path('data/dataset.json').read_text(encoding='utf-8'))

    @property
    def ids(self):
        return {split: [scene['id'] for scene in scenes] for split, scenes in self.manifest['splits'].items()}

    def labels(self, scene='*', folder='ann_dir'):
        (path,) = Path('data', folder).glob(f'*/{scene}.tif')
        return read_raster(path)

    def image(self, scene='*'):
        return self.labels(scene, 'img_dir')

    def counts(self, scene='*'):
        """Return the pixel count of each class, from the files of all splits."""
        paths = Path('data/ann_dir').glob(f'*/{scene}.tif')
        counts = sum(np.bincount(read_raster(path).ravel(), minlength=256) for path in paths)
        names = {**dict(enumerate(self.manifest['classes'])), 255: 'ignore'}
        return {name: counts[index] for index, name in names.items() if counts[index]}
