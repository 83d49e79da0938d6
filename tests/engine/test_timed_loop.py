import itertools
import re
import types

import numpy as np
import pytest
import torch
from mmengine.optim import DefaultOptimWrapperConstructor
from torch import nn

from mmrs.engine import GroupedConstructor
from mmrs.engine.loops import train_loops

from ..helpers import assert_same_weights, weights_of

TIMED = """
_base_ = {base!r}
train_cfg = dict(type='TimedTrainLoop', minutes=1, max_iters=7, val_interval=1000)
val_cfg = val_dataloader = val_evaluator = None
param_scheduler = [dict(type='TimedLR', warmup=0.1, hold=0.5)]
default_hooks = dict(logger=dict(interval=1))
"""


@pytest.fixture
def config(tiny, tmp_path):
    (tmp_path / 'timed.py').write_text(TIMED.format(base=str(tiny.config)))
    return tmp_path / 'timed.py'


def use_clock(monkeypatch, steps):
    """Fake the clock, which is read when the loop is built, when it starts, and before each step."""
    times = itertools.accumulate(itertools.chain([0, 0, 0], steps))
    monkeypatch.setattr(train_loops, 'time', types.SimpleNamespace(monotonic=lambda: next(times)))


def rates(printed):
    return [float(rate) for rate in re.findall(r' lr: (\S+)', printed)]


def test_the_whole_schedule_fits_the_time_though_the_machine_slows_down(cli, config, tmp_path, monkeypatch):
    use_clock(monkeypatch, itertools.chain([1] * 15, itertools.repeat(3)))
    found = rates(cli('train', config, '--work-dir', tmp_path / 'work'))
    assert len(found) == 30 and (tmp_path / 'work/iter_30.pth').is_file()
    progress = np.cumsum([0, 0] + [1] * 15 + [3] * 13) / 60  # each step's rate was set by the previous step
    np.testing.assert_allclose(
        found, 1e-2 * np.clip(np.minimum(progress / 0.1, (1 - progress) / 0.5), 0.01, 1), rtol=1e-4
    )


def test_a_resumed_run_takes_the_rest_of_the_time(cli, config, tmp_path, monkeypatch):
    use_clock(monkeypatch, itertools.repeat(4))
    cli('train', config, '--work-dir', tmp_path / 'work', '--accumulate', 2)
    (last,) = set((tmp_path / 'work').glob('iter_*')) - {tmp_path / 'work/iter_10.pth'}
    last.unlink()
    use_clock(monkeypatch, itertools.repeat(2))
    cli('train', config, '--work-dir', tmp_path / 'work', '--resume')
    (last,) = set((tmp_path / 'work').glob('iter_*')) - {tmp_path / f'work/iter_{number}.pth' for number in (10, 20)}
    assert int(last.stem[5:]) == pytest.approx(10 + (60 - 9 * 4) / 2, abs=1)
    assert 'Iter(train)' not in cli('train', config, '--work-dir', tmp_path / 'work', '--resume')


def test_a_timed_config_with_max_iters_is_repeatable(cli, config, tmp_path):
    for name in 'ab':
        printed = cli('train', config, '--work-dir', tmp_path / name, '--max-iters', 4)
    assert_same_weights(*(weights_of(tmp_path / name / 'iter_4.pth') for name in 'ab'))
    assert rates(printed) == pytest.approx([1e-4, 1e-2, 1e-2, 5e-3])


def test_groups_have_the_rates_that_mmengine_gives():
    model = nn.ModuleDict({name: nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2)) for name in ('encoder', 'head')})
    keys = {'custom_keys': {'encoder': {'lr_mult': 0.1}, 'encoder.1': {'lr_mult': 0.5, 'decay_mult': 0}}}
    found = []
    for constructor in (GroupedConstructor, DefaultOptimWrapperConstructor):
        settings = {'type': 'OptimWrapper', 'optimizer': {'type': torch.optim.AdamW, 'lr': 1.0, 'weight_decay': 0.1}}
        groups = constructor(settings, keys)(model).optimizer.param_groups
        found.append(
            {id(weight): (group['lr'], group['weight_decay']) for group in groups for weight in group['params']}
        )
        assert len(groups) == (3 if constructor is GroupedConstructor else 8)
    assert found[0] == found[1]
