"""Ctrl-C and SIGTERM in training, as a Python program sees them."""

import signal
import sys
import time

import pytest

from mmrs.common.concurrency import Interrupted
from mmrs.common.config import load_config
from mmrs.engine.launch import run_stage
from mmrs.engine.loops import train_loops
from mmrs.engine.loops.train_step import TrainingStep
from mmrs.evaluation.metric import SceneMetric


@pytest.fixture
def train(tiny, tmp_path):
    def train(**settings):
        config = load_config(tiny.config)
        config.merge_from_dict({'work_dir': str(tmp_path), 'train_dataloader.num_workers': 0, **settings})
        run_stage(config, 'train')

    return train


def signal_in(monkeypatch, owner, method, *signals, then=lambda: None):
    """Send the signals in the first call of a method."""
    original, waiting = getattr(owner, method), list(signals)

    def run(*args):
        while waiting:
            signal.raise_signal(waiting.pop())
            then()
        return original(*args)

    monkeypatch.setattr(owner, method, run)


@pytest.mark.parametrize(
    ('signum', 'has_prompt', 'kinds'),
    [
        (signal.SIGINT, False, {KeyboardInterrupt, SystemExit, Interrupted}),
        pytest.param(signal.SIGINT, True, {KeyboardInterrupt}, marks=pytest.mark.slow),
        pytest.param(signal.SIGTERM, False, {SystemExit, Interrupted}, marks=pytest.mark.slow),
    ],
)
def test_training_saves_and_then_raises_what_python_would(train, tmp_path, monkeypatch, signum, has_prompt, kinds):
    if has_prompt:
        monkeypatch.setattr(sys, 'ps1', '>>> ', raising=False)
    signal_in(monkeypatch, TrainingStep, '__call__', signum)
    with pytest.raises((KeyboardInterrupt, SystemExit)) as caught:
        train()
    assert {kind for kind in (KeyboardInterrupt, SystemExit, Interrupted) if isinstance(caught.value, kind)} == kinds
    assert list(tmp_path.glob('iter_*.pth')) and (has_prompt or caught.value.code == 128 + signum)


@pytest.mark.slow
def test_a_second_ctrl_c_does_not_wait_for_the_checkpoint(train, tmp_path, monkeypatch):
    monkeypatch.setattr(train_loops, 'REPEAT_SECONDS', -1)
    signal_in(monkeypatch, TrainingStep, '__call__', signal.SIGINT, signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        train()
    assert not list(tmp_path.glob('iter_*.pth'))


@pytest.mark.slow
def test_a_signal_in_the_last_step_is_not_lost_and_waits_for_no_validation(train, monkeypatch):
    monkeypatch.setattr(SceneMetric, 'process', lambda *_: pytest.fail('it validated'))
    signal_in(monkeypatch, TrainingStep, '__call__', signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        train(**{'train_cfg.max_iters': 1})


@pytest.mark.slow
def test_ctrl_c_waits_for_no_stalled_batch(train, tmp_path, monkeypatch):
    def stall():
        time.sleep(20)
        pytest.fail('it waited')

    signal_in(monkeypatch, train_loops, 'collate_pinnable', signal.SIGINT, then=stall)
    with pytest.raises(KeyboardInterrupt):
        train()
    assert (tmp_path / 'iter_0.pth').is_file()
    train(resume=True, **{'train_cfg.max_iters': 1})
    assert (tmp_path / 'iter_1.pth').is_file()


@pytest.mark.slow
@pytest.mark.parametrize('is_fit', [False, True])
def test_only_a_command_that_takes_resume_advises_it(tiny, tmp_path, monkeypatch, capfd, is_fit):
    plan = tmp_path / 'config.py'
    plan.write_text(tiny.config.read_text() + 'fit = dict()\n' * is_fit)
    config = load_config(plan)
    config.work_dir = str(tmp_path)
    signal_in(monkeypatch, TrainingStep, '__call__', signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        run_stage(config, 'train')
    printed = ''.join(capfd.readouterr())
    assert 'Stopped by a signal' in printed and ('--resume' in printed) != is_fit
