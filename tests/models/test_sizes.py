"""The paper-size configs against the papers' parameter and MAC counts.

They run on the meta device, so a forward pass also fails if it reads a value back or makes a tensor on another device.
"""

import pytest
import torch

from mmrs.checkpoints.builder import build_model
from mmrs.common.config import builtin_configs, load_config, nested_dicts
from mmrs.datasets.facts import BENCHMARKS
from mmrs.experiments.complexity import count_macs, count_model_macs, count_parameters

PAPER_SIZE = [name for name in builtin_configs() if 'dubai' not in name]


def on_meta(name):
    config = load_config(name)
    with torch.device('meta'):
        return build_model(config.model).to('meta').eval(), config


@pytest.mark.parametrize(
    ('name', 'millions', 'tolerance'),
    [
        ('sudnet_swin-t-baseline_potsdam-512', 74.68, 0.01),
        ('sudnet_swin-s-baseline_potsdam-512', 106.66, 0.01),
        ('sudnet_swin-b-baseline_potsdam-512', 165.70, 0.01),
        ('stunet_r50-swin-t_potsdam-256', 81.39, 0.01),
        ('egunet_cswin-t_potsdam-512', 37.2, 0.01),
        ('egunet_cswin-t-baseline_vaihingen-512', 24.8, 0.01),
        ('ssdt_swin-t-r101_potsdam-256', 186, 0.03),
    ],
)
def test_parameters(name, millions, tolerance):
    assert count_parameters(on_meta(name)[0]) == pytest.approx(millions * 1e6, rel=tolerance)


def test_cswin_t_has_exactly_the_official_count():
    assert count_parameters(on_meta('egunet_cswin-t_potsdam-512')[0].backbone) == 21_808_448


@pytest.mark.parametrize(('size', 'gmacs'), [(256, 37.08), (512, 143.68)])
def test_macs_of_sudnets_baseline(size, gmacs):
    assert count_model_macs(on_meta('sudnet_swin-t-baseline_potsdam-512')[0], 3, (size, size)).layers == pytest.approx(
        gmacs * 1e9, rel=0.01
    )


def test_scsms_head():
    head = on_meta('scsm_r50_loveda-512')[0].decode_head.requires_grad_(False)
    assert round(count_parameters(head) / 1e6, 1) == 2.4
    assert count_macs(lambda: head([torch.empty(1, 2048, 128, 128, device='meta')] * 4)).layers == pytest.approx(
        40.5e9, rel=0.01
    )


@pytest.mark.parametrize('name', PAPER_SIZE)
def test_every_config_builds_and_fits_its_dataset(name):
    model, config = on_meta(name)
    dataset, crop = name.rpartition('_')[2].split('-')
    with torch.no_grad():
        assert model(torch.empty(1, 3, 32, 32, device='meta')).shape[1] == len(BENCHMARKS[dataset].classes)
    assert {part['num_classes'] for part in nested_dicts(config.model) if 'num_classes' in part} == {
        len(BENCHMARKS[dataset].classes)
    }
    assert config.train_dataloader.dataset.type.lower() == f'{dataset}scenedataset'
    assert config.train_dataloader.dataset.pipeline[0].crop_size == int(crop)
    assert config.model.test_cfg.crop_size == config.model.data_preprocessor.size == (int(crop),) * 2
    assert config.param_scheduler[-1].end == config.train_cfg.max_iters
