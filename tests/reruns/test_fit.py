"""Fitting again: into a folder whose data, plan or results have changed, or that has moved."""

import os
import shutil
import signal
from pathlib import Path

import pytest
import torch

import mmrs
from mmrs.autofit import planner
from mmrs.common.config import load_config
from mmrs.common.errors import InputError
from mmrs.engine import TimedTrainLoop

from ..helpers import ROOT, UTM, assert_same_weights, blocky_labels, weights_of, write_raster
from ..released.test_released_45a6879 import STORED
from .inputs import SIDE, image, snapshot, truncate

timm = pytest.importorskip('timm')
WORDS = ('fit', '--images', 'images', '--labels', 'masks', '--minutes', 3, '--weights', 'encoder.pth')
FIT = (*WORDS, '--encoder', 'test_efficientnet', '--precision', 'fp32', '--val-fraction', 0, '--out')


def add_scene(number):
    write_raster(f'images/{number}.tif', image(number), **UTM)
    write_raster(f'masks/{number}.png', blocky_labels(SIDE, SIDE, seed=number, block=16))


@pytest.fixture
def stops(monkeypatch):
    """The iterations at which Ctrl-C comes. Each iteration takes a minute on the loop's clock."""
    stops, run_iter = set(), TimedTrainLoop.run_iter

    def run_iter_or_stop(self, batch):
        if self.iter in stops:
            os.kill(os.getpid(), signal.SIGINT)
        run_iter(self, batch)

    monkeypatch.setattr(TimedTrainLoop, '_seconds_since_last_look', lambda self: 60)
    monkeypatch.setattr(TimedTrainLoop, 'run_iter', run_iter_or_stop)
    monkeypatch.setattr(planner, 'measure_speed', lambda *_: planner.Speed(15, 0))
    return stops


@pytest.mark.slow
def test_a_fit_survives_new_images_a_move_and_damage_and_notices_edits(cli, stops):
    torch.save(timm.create_model('test_efficientnet').state_dict(), 'encoder.pth')
    add_scene(0)
    stops.add(0)
    with pytest.raises(KeyboardInterrupt):
        cli(*FIT, 'first')

    before = snapshot('first')
    add_scene(1)
    assert 'different settings: dataset' in cli.fails(*FIT, 'first') and snapshot('first') == before
    for name in ('images/1.tif', 'masks/1.png'):
        os.remove(name)
    os.rename('first', 'fit')
    assert 'Resumed at iteration 1' in cli(*FIT, 'fit')

    weights = weights_of('fit/model.pth')
    for name in ('model.pth', 'metrics.json', 'report.html', 'data/img_dir/train/0.tif'):
        size = os.path.getsize(f'fit/{name}')
        truncate(f'fit/{name}', 0.5)
        assert ('finished fit' in cli(*FIT, 'fit')) == name.endswith('.tif')
        assert os.path.getsize(f'fit/{name}') > 0.9 * size
    assert_same_weights(weights_of('fit/model.pth'), weights)

    plan = Path('fit/config.py').read_text()
    Path('fit/config.py').write_text(f'{plan}\n# A note.\n')
    assert 'finished fit' in cli(*FIT, 'fit')
    Path('fit/config.py').write_text(plan.replace('batch_size=4', 'batch_size=2'))
    assert 'edited since its training ended: train_dataloader' in cli.fails(*FIT, 'fit')
    Path('fit/config.py').write_text(plan)

    shutil.copy('fit/model.pth', 'kept.pth')
    shutil.copy('encoder.pth', 'fit/model.pth')
    assert 'not the model that this fit made' in cli.fails(*FIT, 'fit')
    shutil.copy('kept.pth', 'fit/model.pth')

    os.mkdir('elsewhere')
    os.rename('fit', 'elsewhere/moved')
    assert 'mIoU' in cli('test', 'elsewhere/moved/config.py', 'elsewhere/moved/model.pth', '--work-dir', 'scores')


def test_a_released_plan_finds_its_data_after_a_move():
    plan = shutil.copytree(STORED / 'fit', Path('moved')) / 'config.py'
    plan.write_text(plan.read_text().replace('/srv/mmrs', ROOT.as_posix()))
    config = load_config(plan)
    assert config.data_root == config.test_dataloader.dataset.data_root == os.path.abspath('moved/data')


@pytest.mark.parametrize('option', [{'nodata': '0'}, {'uncovered': 'Background'}])
def test_a_misspelt_value_is_refused_and_not_taken_for_another(option):
    add_scene(0)
    with pytest.raises(InputError, match='{}={!r}'.format(*next(iter(option.items())))):
        mmrs.fit(images='images', labels='masks', out='fit', **option)
    assert not Path('fit').exists()
