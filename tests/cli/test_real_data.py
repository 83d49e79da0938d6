"""Every labelled set of real imagery, through prepare (or as it is), a short training and a test."""

import json

import numpy as np
import pytest

from ..helpers import read_raster
from .conftest import metrics_in

SMALL = ('model.backbone.base_channels=8', 'model.backbone.stem_channels=8', 'model.decode_head.in_channels=[32,64]')
SMALL += ('model.decode_head.in_index=[2,3]', 'model.auxiliary_head=None', 'train_dataloader.batch_size=2')


def train_and_test(cli, config, work, *flags, options=()):
    common = ('--work-dir', work, *flags, '--cfg-options', *SMALL, *options)
    cli('train', config, '--max-iters', 2, '--from-scratch', *common, 'train_cfg.val_begin=9')
    cli('test', config, work / 'iter_2.pth', *common)
    return metrics_in(work)


@pytest.mark.parametrize(
    ('words', 'bands', 'classes', 'remark'),
    [
        ('dubai {}/dubai', 3, 5, 'test has 0 of its 18 scenes'),
        ('isaid {}/isaid', 3, 16, 'No image for P0002'),
        (
            'folder --images {0}/spacenet-roads/road_mask_input.tif --labels '
            '{0}/spacenet-roads/sample_road_raster_mask.tif',
            1,
            2,
            'two classes',
        ),
        (
            'folder --images {0}/potsdam-rgbir/train_RGBIR {0}/potsdam-rgbir/val_RGBIR --labels '
            '{0}/potsdam-rgbir/train_lbl {0}/potsdam-rgbir/val_lbl',
            4,
            None,
            'found from the masks',
        ),
    ],
    ids=['dubai', 'isaid', 'uint16', 'four bands'],
)
def test_prepared(cli, real_data, tmp_path, words, bands, classes, remark):
    data = tmp_path / 'data'
    assert remark in cli('prepare', *(word.format(real_data) for word in words.split()), '--out', data)
    manifest = json.loads((data / 'dataset.json').read_text())
    assert len(manifest['bands']) == bands and classes in (None, len(manifest['classes']))
    cli('config', 'scsm_nano', data, '--out', tmp_path / 'config.py')
    metrics = train_and_test(cli, tmp_path / 'config.py', tmp_path / 'work')
    assert metrics['protocols'][metrics['protocol']]['pixels'] == sum(manifest['class_counts'][metrics['split']]) > 0


@pytest.mark.parametrize('name', ['potsdam', 'vaihingen', 'loveda'])
def test_mmsegs_patches(cli, real_data, tmp_path, name):
    root = real_data / f'{name}-patches'
    metrics = train_and_test(
        cli,
        f'scsm_r50_{name}-512',
        tmp_path,
        '--data-root',
        root,
        '--crop-size',
        256,
        options=['model.backbone.depth=18'],
    )
    counts = sum(np.bincount(read_raster(path).ravel(), minlength=8) for path in (root / 'ann_dir').iterdir())
    scored = [row['pixels'] for row in metrics['protocols'][metrics['protocol']]['classes'].values()]
    assert scored == counts[1 : len(scored) + 1].tolist() and metrics['partial']
