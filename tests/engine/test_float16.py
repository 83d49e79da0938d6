"""fp16 with real values: a CPU emulates it, and the ops take their code paths for CUDA."""

import copy
import json

import numpy as np
import pytest
import torch

from mmrs.engine import Float16OptimWrapper
from mmrs.engine.loops import train_loops
from mmrs.models import SCSMHead
from mmrs.ops.modes import imitate_device

from ..helpers import NETWORKS, assert_same_weights, read_raster, weights_of

pytestmark = pytest.mark.skipif(torch.__version__ < '2.4', reason='this torch has no fp16 on CPUs')
FP16 = ('--device', 'cpu', '--precision', 'fp16')


@pytest.mark.parametrize('network', NETWORKS)
def test_each_nano_network_trains_and_predicts_as_in_fp32(cli, tiny, tmp_path, network):
    config, scene = tmp_path / 'config.py', tiny.data / 'img_dir/val/val0.tif'
    cli('config', f'{network}_nano', tiny.data, '--out', config)
    settings = ('--crop-size', 64, '--max-iters', 2, '--batch-size', 2, '--cfg-options', 'train_cfg.val_begin=9')
    cli('train', config, '--work-dir', tmp_path / 'fp32', *settings)
    checkpoint = tmp_path / 'fp16/iter_2.pth'
    with imitate_device('cuda'):
        printed = cli('train', config, '--work-dir', tmp_path / 'fp16', *FP16, *settings, 'optim_wrapper.loss_scale=64')
        cli('predict', checkpoint, scene, '--out', tmp_path / 'fp16.tif', '--probabilities', *FP16)
    cli('predict', checkpoint, scene, '--out', tmp_path / 'fp32.tif', '--probabilities')

    assert 'in fp16' in printed and torch.load(checkpoint, weights_only=True)['optimizer']['state']
    fp32, fp16 = (json.loads((tmp_path / name / 'curves.json').read_text())['loss'] for name in ('fp32', 'fp16'))
    np.testing.assert_allclose(fp16, fp32, rtol=0.02)
    fp32, fp16 = (read_raster(tmp_path / f'{name}.probabilities.tif') for name in ('fp32', 'fp16'))
    assert 0 < np.abs(fp16 - fp32).mean() < 0.005


@pytest.fixture
def overflow_in(monkeypatch):
    """Make the features infinite, ahead of a BatchNorm, in the given training steps."""

    def arrange(steps):
        calls, select = [], SCSMHead.select

        def overflowing(head, inputs):
            calls.extend([1] * head.training)
            factor = 1e9 if head.training and len(calls) in steps else 1
            return [x * factor for x in select(head, inputs)]

        monkeypatch.setattr(SCSMHead, 'select', overflowing)

    return arrange


@pytest.mark.parametrize('optimizer', ['MuonAdamW', 'AdamW'])
def test_an_overflowing_step_changes_nothing_and_the_run_goes_on(cli, tiny, tmp_path, overflow_in, optimizer):
    overflow_in({2})
    options = ('default_hooks.checkpoint.interval=1', 'train_cfg.max_iters=3', 'train_cfg.val_begin=9')
    options += (f'optim_wrapper.optimizer.type={optimizer}', 'optim_wrapper.loss_scale.init_scale=64')
    printed = cli('train', tiny.config, '--work-dir', tmp_path, *FP16, '--cfg-options', *options)
    assert 'overflowed in fp16 at iteration 2, on the scenes train' in printed

    saved = [torch.load(tmp_path / f'iter_{iteration}.pth', weights_only=True) for iteration in (1, 2, 3)]
    first, second, third = (
        {name: value for name, value in each['state_dict'].items() if value.is_floating_point()} for each in saved
    )
    assert_same_weights(first, second)
    assert all(value.isfinite().all() for value in third.values())
    assert not torch.equal(second['backbone.conv1.weight'], third['backbone.conv1.weight'])
    assert [each['optimizer']['loss_scaler']['scale'] for each in saved] == [64] * 3


def test_only_consecutive_overflows_stop_training(cli, tiny, tmp_path, overflow_in, monkeypatch):
    monkeypatch.setattr(train_loops, 'MAX_SKIPPED_STEPS', 3)
    overflow_in({1, 2, 4, 5, 6})
    printed = cli.fails(
        'train', tiny.config, '--work-dir', tmp_path, *FP16, '--cfg-options', 'optim_wrapper.loss_scale=64'
    )
    assert '3 steps in a row, the last at iteration 6' in printed and '--precision bf16' in printed


def test_a_run_resumes_in_another_precision(cli, tiny, tmp_path):
    common = ('train', tiny.config, '--work-dir', tmp_path, '--resume', '--cfg-options', 'train_cfg.val_begin=9')
    for iterations, flags in enumerate(((), FP16, ('--precision', 'bf16')), 1):
        cli(*common, f'train_cfg.max_iters={iterations}', *flags)
    assert all(value.isfinite().all() for value in weights_of(tmp_path / 'iter_3.pth').values())


@pytest.mark.parametrize('fused', [False, True])
def test_too_high_a_scale_is_lowered_and_sgd_then_starts_afresh(fused):
    model, x = torch.nn.Linear(4, 1), torch.ones(1, 4)
    expected = copy.deepcopy(model)
    wrapper = Float16OptimWrapper(optimizer=torch.optim.SGD(model.parameters(), 0.5, 0.9, fused=fused))
    overflows = []
    for _ in range(3):
        with wrapper.optim_context(model):
            loss = 2 * model(x).float().sum()
        wrapper.update_params(loss)
        overflows.append(bool(wrapper.overflowed))
    assert overflows == [True, True, False] and wrapper.loss_scaler.get_scale() == 2**14
    torch.testing.assert_close(model.weight, expected.weight - 0.5 * 2)
