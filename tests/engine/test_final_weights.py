"""The hooks that change a model after its last step."""

import copy
import shutil

import pytest
import torch
from torch import nn
from torch.optim import swa_utils

from mmrs.engine.hooks.precise_bn import update_bn

from ..helpers import assert_same_weights, weights_of

HOOKED = """
_base_ = {base!r}
val_cfg = val_dataloader = val_evaluator = None
train_cfg = dict(max_iters=12)
default_hooks = dict(checkpoint=dict(interval=3))
custom_hooks = {hooks!r}
"""
SWA = {'type': 'AverageWeightsHook', 'begin': 0.4, 'interval': 3}
PLAIN_WINDOWS = [{'type': 'LoadRandomWindow', 'crop_size': 32}, {'type': 'PackSegInputs'}]
PRECISE_BN = {'type': 'SettleNormsHook', 'pipeline': PLAIN_WINDOWS, 'batches': 3}


@pytest.fixture
def train(cli, tiny, tmp_path):
    def run(name, hooks, *flags):
        """Return the weights of each checkpoint, by its iteration."""
        (tmp_path / f'{name}.py').write_text(HOOKED.format(base=str(tiny.config), hooks=hooks))
        cli('train', tmp_path / f'{name}.py', '--work-dir', tmp_path / name, *flags)
        return {int(path.stem[5:]): weights_of(path) for path in (tmp_path / name).glob('iter_*.pth')}

    return run


class Network(nn.Sequential):
    def data_preprocessor(self, batch, training):
        return {'inputs': batch}

    def forward(self, inputs, mode='tensor'):
        return super().forward(inputs)


def test_update_bn_matches_torchs_and_skips_frozen_layers():
    torch.manual_seed(0)
    frozen, trained = nn.BatchNorm2d(3).eval(), Network(nn.Conv2d(3, 4, 1), nn.BatchNorm2d(4, momentum=0.3))
    batches = [shift + torch.randn(2, 3, 5, 5) for shift in range(4)]
    trained(100 + batches[0])
    swa_utils.update_bn(map(frozen, batches), expected := copy.deepcopy(trained))
    update_bn(Network(frozen, trained), batches)
    torch.testing.assert_close(trained[1].running_mean, expected[1].running_mean)
    torch.testing.assert_close(trained[1].running_var, expected[1].running_var)
    assert trained[1].momentum == 0.3 and not frozen.running_mean.any()


def test_a_run_ends_with_its_mean_weights_and_new_statistics(train):
    plain, hooked = train('plain', []), train('hooked', [SWA, PRECISE_BN])
    assert_same_weights(plain[9], hooked[9])
    averaged = [plain[iteration] for iteration in (6, 9, 12)]
    for name, value in hooked[12].items():
        if name.endswith(('.weight', '.bias')):
            torch.testing.assert_close(value, sum(weights[name] for weights in averaged) / 3)
        elif name.endswith('.running_var'):
            assert not torch.equal(value, averaged[-1][name])


def test_only_a_resumed_run_continues_the_mean(train, tmp_path):
    whole = train('whole', [SWA, PRECISE_BN])
    (tmp_path / 'resumed').mkdir()
    unfinished = shutil.copy(tmp_path / 'whole/iter_9.pth', tmp_path / 'resumed')
    assert_same_weights(whole[12], train('resumed', [SWA, PRECISE_BN], '--resume')[12])

    start = '--max-iters', 1, '--cfg-options', f'load_from={unfinished}'
    assert_same_weights(train('tuned', [SWA], *start)[1], train('plain', [], *start)[1])
