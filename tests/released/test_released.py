"""What a release has promised. The files in v1/ were written by it, from synthetic data, and never change."""

import hashlib
import importlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from mmrs import predict_scene
from mmrs.apis.new_config import PAPER_CONFIGS
from mmrs.cli import build_parser

from ..helpers import read_raster
from ..models.test_sizes import on_meta
from ..tiny import write_config

V1 = Path(__file__).parent / 'v1'
PACKAGES = ('mmrs', *(f'mmrs.{name}' for name in ('apis', 'datasets', 'engine', 'evaluation', 'models', 'ops')))


@pytest.mark.parametrize('stack', ['onedl', 'openmmlab'])
def test_a_checkpoint_from_either_stack_predicts_as_it_did_there(tmp_path, stack):
    predict_scene(V1 / f'{stack}.pth', V1 / 'data/img_dir/val/val1.tif', tmp_path / 'map.tif', probabilities=True)
    expected = read_raster(V1 / f'{stack}.probabilities.tif')
    np.testing.assert_allclose(read_raster(tmp_path / 'map.probabilities.tif'), expected, atol=1e-4)
    np.testing.assert_array_equal(read_raster(tmp_path / 'map.tif'), expected.argmax(0))


@pytest.mark.parametrize('stack', ['onedl', 'openmmlab'])
def test_a_run_resumes_on_the_released_dataset(cli, tmp_path, stack):
    shutil.copy(V1 / f'{stack}.pth', tmp_path / 'iter_30.pth')
    printed = cli('train', write_config(tmp_path / 'tiny.py', V1 / 'data'), '--work-dir', tmp_path, '--resume')
    assert 'Resumed at iteration 30' in printed and (tmp_path / 'iter_40.pth').is_file()


def test_a_run_resumes_under_a_recipe_that_has_gained_parameter_groups(cli, tmp_path):
    shutil.copy(V1 / 'onedl.pth', tmp_path / 'iter_30.pth')
    config, frozen = write_config(tmp_path / 'tiny.py', V1 / 'data'), 'decode_head.conv_seg.weight'
    option = 'optim_wrapper.paramwise_cfg.custom_keys.conv_seg.lr_mult=0'
    cli('train', config, '--work-dir', tmp_path, '--resume', '--cfg-options', option)
    before, after = (torch.load(tmp_path / f'iter_{number}.pth', weights_only=True) for number in (30, 40))
    assert torch.equal(before['state_dict'][frozen], after['state_dict'][frozen])
    assert not torch.equal(*(each['state_dict']['backbone.conv1.weight'] for each in (before, after)))
    assert after['optimizer']['state'][0]['step'] == 40


def flags(parser, prefix='mmrs'):
    for action in parser._actions:
        yield from (f'{prefix} {flag}' for flag in action.option_strings if flag not in ('-h', '--help'))
        for name, command in action.choices.items() if isinstance(action.choices, dict) else ():
            yield from flags(command, f'{prefix} {name}')


def surface():
    """Public names, flags, and a digest of each network's parameter names and shapes."""
    for package in map(importlib.import_module, PACKAGES):
        yield from (f'{package.__name__}.{name}' for name in package.__all__ if hasattr(package, name))
    yield from flags(build_parser())
    for name in PAPER_CONFIGS.values():
        shapes = sorted((key, list(value.shape)) for key, value in on_meta(name)[0].state_dict().items())
        yield f'{name} {hashlib.sha256(json.dumps(shapes).encode()).hexdigest()[:16]}'


def test_the_released_surface_is_still_there():
    assert set((V1.parent / 'surface.txt').read_text().splitlines()) - set(surface()) == set()
