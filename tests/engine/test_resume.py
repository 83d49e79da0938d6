import errno
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time

import pytest
import torch

from mmrs.datasets import LoadRandomWindow
from mmrs.models import MaskedCrossEntropyLoss

from ..helpers import ROOT, assert_same_weights, environment, weights_of

# Ends the process halfway through writing its second checkpoint.
KILLED_WHILE_SAVING = """
import os, sys, torch
from mmrs.cli import main
save, calls = torch.save, []
def dying(content, file):
    save(content, file)
    calls.append(file)
    if len(calls) == 2:
        file.truncate(5000)
        os.killpg(0, 9)
torch.save = dying
main(['train', *sys.argv[1:]])
"""


def newest_iteration(work):
    return max((int(path.stem[5:]) for path in work.glob('iter_*.pth')), default=0)


def start_training(tiny, work, *program, interval=1):
    options = (
        '--cfg-options',
        'train_dataloader.num_workers=2',
        f'default_hooks.checkpoint.interval={interval}',
        'default_hooks.checkpoint.max_keep_ckpts=2',
    )
    command = [
        sys.executable,
        *(program or [ROOT / 'tools/train.py']),
        tiny.config,
        '--work-dir',
        work,
        '--resume',
        *options,
    ]
    return subprocess.Popen(
        command, env=environment(), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, start_new_session=True
    )


def signal_once_it_saves(process, work, signum, delay=0.0):
    """Signal the whole group, loader workers included, as a terminal or Slurm does."""
    before, deadline = newest_iteration(work), time.monotonic() + 300
    while newest_iteration(work) == before and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.002)
    time.sleep(delay)
    os.killpg(process.pid, signum)
    return process.communicate(timeout=120)[0]


@pytest.mark.slow
def test_killed_and_stopped_runs_end_with_the_weights_of_one_never_stopped(cli, tiny, tmp_path):
    dying = start_training(tiny, tmp_path, '-c', KILLED_WHILE_SAVING)
    printed = dying.communicate(timeout=300)[0]
    assert dying.returncode == -signal.SIGKILL and newest_iteration(tmp_path) == 1, printed
    assert list(tmp_path.glob('.iter_2.pth*'))

    delays = random.Random(0)
    for _ in range(2):
        resumed_at = newest_iteration(tmp_path)
        assert f'Resumed at iteration {resumed_at}' in signal_once_it_saves(
            start_training(tiny, tmp_path), tmp_path, signal.SIGKILL, delays.uniform(0, 0.1)
        )

    for signum in (signal.SIGINT, signal.SIGTERM):
        process = start_training(tiny, tmp_path, interval=5)
        printed = signal_once_it_saves(process, tmp_path, signum)
        assert process.returncode == 128 + signum and 'Traceback' not in printed, printed
        assert f'iter_{newest_iteration(tmp_path)}.pth; continue with --resume' in printed

    cli('train', tiny.config, '--work-dir', tmp_path, '--resume', '--cfg-options', 'train_dataloader.num_workers=1')
    assert_same_weights(weights_of(tmp_path / 'iter_40.pth'), weights_of(tiny.checkpoint))
    assert not list(tmp_path.glob('.iter*'))


@pytest.fixture
def work(tiny, tmp_path):
    return shutil.copytree(tiny.work, tmp_path / 'work')


@pytest.mark.parametrize('damage', ['truncated', 'one tensor'])
def test_a_damaged_newest_checkpoint_falls_back_without_reloading_old_batches(cli, tiny, work, monkeypatch, damage):
    content, tensor = (
        tiny.checkpoint.read_bytes(),
        weights_of(tiny.checkpoint)['decode_head.conv_seg.weight'].numpy().tobytes(),
    )
    (work / 'iter_40.pth').write_bytes(
        content[:9000] if damage == 'truncated' else content.replace(tensor, tensor[::-1])
    )
    loaded, load = [], LoadRandomWindow.transform
    monkeypatch.setattr(LoadRandomWindow, 'transform', lambda *arguments: loaded.append(1) or load(*arguments))
    printed = cli('train', tiny.config, '--work-dir', work, '--resume')
    assert 'Falling back' in printed and len(loaded) == 10 * 4
    assert_same_weights(weights_of(work / 'iter_40.pth'), weights_of(tiny.checkpoint))
    assert json.loads((work / 'curves.json').read_text()) == json.loads((tiny.work / 'curves.json').read_text())


def test_a_longer_schedule_is_followed_on_resume(cli, tiny, work):
    cli('train', tiny.config, '--work-dir', work, '--resume', '--max-iters', 42)
    assert not torch.equal(
        *(weights_of(work / f'iter_{number}.pth')['decode_head.conv_seg.weight'] for number in (40, 42))
    )


def test_a_full_disk_leaves_the_earlier_checkpoints(cli, tiny, work, monkeypatch):
    def full(content, file):
        file.write(b'PK')
        raise OSError(errno.ENOSPC, 'No space left on device')

    monkeypatch.setattr(torch, 'save', full)
    options = ('train_cfg.max_iters=41', 'default_hooks.checkpoint.max_keep_ckpts=1')
    assert 'No space left' in cli.fails('train', tiny.config, '--work-dir', work, '--resume', '--cfg-options', *options)
    assert sorted(path.name for path in work.glob('*iter_*')) == [f'iter_{number}.pth' for number in (10, 20, 30, 40)]
    assert (work / 'iter_40.pth').read_bytes() == tiny.checkpoint.read_bytes()


def test_a_new_run_backs_up_the_old_one(cli, tiny, work):
    config = shutil.copy(tiny.config, work / 'mine.py')
    cli('train', config, '--work-dir', work, '--max-iters', 1, '--cfg-options', f'load_from={work / "iter_40.pth"}')
    assert [path.read_bytes() for path in work.glob('before_*/iter_40.pth')] == [tiny.checkpoint.read_bytes()]
    assert newest_iteration(work) == 1 and config.read_text() == tiny.config.read_text()


def test_a_non_finite_loss_names_the_iteration_and_scenes(cli, tiny, tmp_path, monkeypatch):
    calls, forward = [], MaskedCrossEntropyLoss.forward
    monkeypatch.setattr(
        MaskedCrossEntropyLoss,
        'forward',
        lambda *args, **kwargs: calls.append(1) or forward(*args, **kwargs) / (len(calls) < 5),
    )
    printed = cli.fails(
        'train', tiny.config, '--work-dir', tmp_path, '--cfg-options', 'default_hooks.checkpoint.interval=1'
    )
    assert 'not finite at iteration 3, on the scenes train' in printed and newest_iteration(tmp_path) == 2
