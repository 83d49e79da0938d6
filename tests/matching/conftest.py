import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import rasterio

from mmrs.geo.class_tags import read_class_tags

from ..helpers import read_raster
from ..workbench import Workbench


class Desk(Workbench):
    """A workbench that keeps every scene whole, and reads maps and scores."""

    def prepare(self, flags, out='data'):
        return self.run(f'prepare folder {flags} --val-fraction 0 --out {out} --overwrite')

    def error(self, command):
        return self.cli.fails(*shlex.split(command))

    def predict(self, arguments, out='m.tif'):
        """Return the map's pixel count by class name."""
        self.run(f'predict {arguments} --out {out} --overwrite')
        with rasterio.open(out) as raster:
            labels, names = raster.read(1), read_class_tags(raster).names
        return {name: count for value, name in names.items() if (count := np.sum(labels == value))}

    def probabilities(self, arguments):
        """Return the probabilities, which follow the input even if the network has learnt nothing."""
        self.predict(f'{arguments} --probabilities', 'p.tif')
        return read_raster('p.probabilities.tif')

    def evaluate(self, folder, data='data', flags=''):
        self.run(f'evaluate {folder} {data} --split train --out scores --overwrite {flags}')
        return json.loads(Path('scores/metrics.json').read_bytes())

    def test(self, checkpoint, data, *options, work='tested'):
        """Score a checkpoint of ``train`` on the training scenes of any dataset."""
        flags = '--data-root', data, '--split', 'train', '--work-dir', work
        self.printed = self.cli(
            'test', 'work/tiny.py', checkpoint, *flags, *(('--cfg-options', *options) if options else ())
        )
        return json.loads(Path(work, 'metrics.json').read_bytes())


@pytest.fixture
def desk(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Desk(cli)
