import json
import os
import shlex
import signal
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from mmrs.cli import main
from mmrs.common.device import compute
from mmrs.datasets.facts import VAIHINGEN
from mmrs.experiments.reproduce import jobs

from ..helpers import blocky_labels, write_raster

posix_only = pytest.mark.skipif(sys.platform == 'win32', reason='needs bash, signals and file locks')
SMALL = ('--max-iters', 2, '--cfg-options', 'train_cfg.val_begin=9', 'train_dataloader.batch_size=2')

# A stub of mmrs that logs its arguments and writes empty outputs.
# STUB_FAILS makes it fail in matching folders, and STUB_STOPS makes it send SIGTERM to its parent.
STUB = """
import json, os, pathlib, signal, sys, time
argv = sys.argv[1:]
folder = pathlib.Path(argv[argv.index('--work-dir') + 1])
with open(os.environ['STUB_CALLS'], 'a') as calls:
    print(json.dumps(argv), file=calls)
if os.environ.get('STUB_FAILS', '?') in str(folder):
    sys.exit('error: out of GPU memory')
if 'STUB_STOPS' in os.environ:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit((folder / 'iter_1.pth').touch() or 143))
    os.kill(os.getppid(), signal.SIGTERM)
    time.sleep(60)
for name in ['iter_2.pth'] if argv[0] == 'train' else ['metrics.json', 'report.html']:
    (folder / name).touch()
"""


@pytest.fixture
def calls(monkeypatch, tmp_path):
    """Stub out mmrs and the table writing. Return a function that pops the commands that have run so far."""
    record = tmp_path / 'calls'
    monkeypatch.setattr(jobs, 'MMRS', (sys.executable, '-S', '-c', STUB))
    monkeypatch.setattr(jobs, '_POLL_SECONDS', 0.01)
    monkeypatch.setattr('mmrs.cli.reproduce._write_tables', lambda *_: [])
    monkeypatch.setenv('STUB_CALLS', str(record))

    def take():
        lines = record.read_text().splitlines() if record.exists() else []
        record.write_text('')
        return [json.loads(line) for line in lines]

    return take


@pytest.fixture
def in_process(monkeypatch):
    """Run the real commands in this process, since a new process takes seconds to import torch."""

    def start(argv, **_):
        status = main(argv[len(jobs.MMRS) :])
        return SimpleNamespace(poll=lambda: status, wait=lambda: status)

    monkeypatch.setattr(jobs, 'subprocess', SimpleNamespace(Popen=start, DEVNULL=None))


@pytest.fixture
def table6(tiny, tmp_path):
    """The command that reproduces SCSM's table 6, which has two rows."""
    return 'reproduce', 'scsm', '--table', 6, '--nano', '--data-root', tiny.data, '--out', tmp_path / "it's out", *SMALL


def flag_value(argv, flag):
    return argv[argv.index(flag) + 1]


def test_nano_rows_are_trained_tested_and_reported(cli, in_process, table6, tmp_path):
    out = tmp_path / "it's out"
    printed = cli(
        *table6, 'model.test_cfg.crop_size=(64,64)', 'model.test_cfg.stride=(64,64)', '--row', 'identical angles'
    )
    assert "not comparable with the paper's" in printed and 'not run' in printed
    identical, different = json.loads((out / 'scsm-table-6-nano.json').read_bytes())['rows']
    metrics = json.loads((out / 'runs/scsm_nano+identical_angles=True/seed0/metrics.json').read_bytes())
    assert (identical['mIoU']['mean'], identical['quoted']['mIoU']) == (metrics['mIoU'], 53.4)
    assert identical['costs']['parameters'] > 0 and different['runs'] == []
    for suffix in ('html', 'md', 'tex'):
        assert 'not comparable with the paper' in (out / f'scsm-table-6-nano.{suffix}').read_text(encoding='utf-8')
    assert '| scsm_nano+identical_angles=True |' in cli(
        'compare', *(out / 'runs').iterdir(), '--out', out, '--no-costs'
    )


def test_a_failed_row_is_skipped_and_only_it_is_tried_again(cli, calls, table6, monkeypatch):
    monkeypatch.setenv('STUB_FAILS', 'identical')
    printed = cli.fails(*table6, '--seeds', 2)
    assert 'identical_angles=True, seed 1: out of GPU memory' in printed
    ran = [(argv[0], flag_value(argv, '--cfg-options')) for argv in calls()]
    assert ran == [(command, f'randomness.seed={seed}') for seed in (0, 1) for command in ('train', 'train', 'test')]
    monkeypatch.delenv('STUB_FAILS')
    assert 'Finished already: 2 of 4 runs' in cli(*table6, '--seeds', 2)
    assert ['identical' in argv[1] for argv in calls()] == [True] * 4
    cli(*table6, '--seeds', 2)
    assert calls() == []
    assert 'different settings for' in cli.fails(*table6, '--max-iters', 3)


def test_rows_that_tables_share_run_once(cli, calls, table6):
    cli(*table6, '--table', 10)
    assert sum(argv[0] == 'train' for argv in calls()) == 2 + 3 - 1


@posix_only
def test_a_signal_reaches_the_run_which_later_resumes(cli, calls, table6, monkeypatch):
    monkeypatch.setenv('STUB_STOPS', '1')
    with pytest.raises(SystemExit) as stop:
        cli(*table6)
    assert stop.value.code == 128 + signal.SIGTERM and len(calls()) == 1
    monkeypatch.delenv('STUB_STOPS')
    cli(*table6)
    assert ['--resume' in argv for argv in calls() if argv[0] == 'train'] == [True, False]


@posix_only
def test_a_run_that_another_process_holds_is_left_until_that_ends(cli, calls, table6, tmp_path, monkeypatch):
    import fcntl

    folder = tmp_path / "it's out/runs/scsm_nano+identical_angles=True/seed0"
    folder.mkdir(parents=True)
    with (folder / 'commands.log').open('ab') as log:
        fcntl.flock(log, fcntl.LOCK_EX)

        def finish_after_the_other_row(seconds):
            if (folder.parents[1] / 'scsm_nano/seed0/report.html').exists():
                for name in ('metrics.json', 'report.html'):
                    (folder / name).touch()
                log.close()

        monkeypatch.setattr(jobs, 'time', SimpleNamespace(sleep=finish_after_the_other_row, monotonic=float))
        assert 'Another process is running' in cli(*table6)
    assert ['identical' in argv[1] for argv in calls()] == [False, False]


def test_rows_are_shared_among_the_gpus(cli, calls, table6, monkeypatch):
    monkeypatch.setattr(compute, 'gpu_count', lambda: 2)
    cli(*table6, '--amp')
    ran = {(argv[0], 'identical' in argv[1], flag_value(argv, '--device'), '--amp' in argv) for argv in calls()}
    assert ran == {
        ('train', True, 'cuda:0', True),
        ('test', True, 'cuda:0', False),
        ('train', False, 'cuda:1', True),
        ('test', False, 'cuda:1', False),
    }
    assert 'torch finds 2 GPUs' in cli.fails(*table6, '--device', 'cuda:2')


@posix_only
def test_the_slurm_array_runs_each_job_once(cli, calls, table6, tmp_path):
    assert 'sbatch' in cli(*table6, '--seeds', 2, '--slurm') and calls() == []
    script = tmp_path / "it's out/scsm.sbatch"
    assert '#SBATCH --array=0-3\n' in script.read_text()
    for task in (0, 1, 2, 3, 3):
        subprocess.run(['bash', script], env={**os.environ, 'SLURM_ARRAY_TASK_ID': str(task)}, check=True)
    assert len({(argv[0], flag_value(argv, '--work-dir')) for argv in calls()}) == 8
    assert 'Finished already: 4 of 4 runs' in cli(*table6, '--seeds', 2, '--slurm')


def test_a_dry_run_needs_no_data_and_writes_nothing(cli, tmp_path):
    argv = '--table', 4, '--row', 'fcn', '--seeds', 2, '--data-root', tmp_path, '--out', tmp_path / 'out', '--dry-run'
    printed = cli('reproduce', 'ST-UNet', *argv)
    commands = [shlex.split(line) for line in printed.splitlines() if line.startswith('mmrs ')]
    assert [argv[1] for argv in commands] == ['train', 'test'] * 2 and commands[1][3].endswith('iter_172800.pth')
    assert '49.49 M parameters' in printed and 'PFLOP to train' in printed and 'GiB' in printed
    assert 'mmrs prepare potsdam' in printed and 'Quoted only in table IV: TransUNet' in printed
    assert list(tmp_path.iterdir()) == []


@pytest.fixture
def vaihingen(cli, tmp_path):
    """A synthetic Vaihingen: one of ST-UNet's training areas and one of its test areas, with full labels only."""
    for area in (1, 11):
        labels = blocky_labels(48, 48, classes=6, seed=area)
        colours = np.array(VAIHINGEN.palette, 'uint8')[labels].transpose(2, 0, 1)
        for folder in ('top', 'gts_for_participants'):
            write_raster(tmp_path / 'download' / folder / f'top_mosaic_09cm_area{area}.tif', colours)
    cli('prepare', 'vaihingen', tmp_path / 'download', '--out', tmp_path / 'data/vaihingen')
    return tmp_path / 'data'


def test_a_paper_size_row_is_scored_under_the_papers_protocol(cli, in_process, vaihingen, tmp_path):
    narrow = ['model.backbone.base_channels=8', 'model.backbone.norm_groups=2', 'model.backbone.depths=[1,1,1,1]']
    narrow += ['model.decode_head.in_channels=[8,32,64,128,256]', 'model.decode_head.channels=8']
    argv = '--table', 'III', 'IV', '--row', 'UNet', '--data-root', vaihingen, '--out', tmp_path, '--no-costs'
    printed = cli('reproduce', 'stunet', *argv, *SMALL, *narrow)
    assert 'Table IV cannot run' in printed and 'quoted only' in printed and 'The recipe was changed' in printed
    metrics = json.loads(next(tmp_path.glob('runs/*/seed0/metrics.json')).read_bytes())
    ours = metrics['protocols']['full_clutter_ignored']['mIoU']
    assert metrics['split'] == 'stunet_val' and ours != metrics['mIoU']
    assert f'| UNet | 1 | {ours:.2f} | 66.35 |' in (tmp_path / 'stunet-table-III-vaihingen.md').read_text('utf-8')


def test_a_table_of_costs_needs_no_training(cli, tiny, tmp_path):
    cli('reproduce', 'scsm', '--table', 7, '--row', 'SMG+SCA', '--nano', '--data-root', tiny.data, '--out', tmp_path)
    row = json.loads((tmp_path / 'scsm-table-7-nano.json').read_bytes())['rows'][-1]
    assert 70_000 < row['costs']['parameters'] < 90_000 and row['quoted']['parameters'] == 2.4  # the head alone
    assert not (tmp_path / 'runs').exists()


@pytest.mark.parametrize(
    ('argv', 'message'),
    [
        (['unet'], 'not one of the papers'),
        (['scsm', '--table', 12], 'It has: 1 (Comparison)'),
        (['scsm', '--table', 8, '--row', 'x'], 'The rows are: Base, Base+GA'),
        (['scsm', '--row', 'FarSeg'], 'only quoted'),
        (['scsm', '--table', 8], 'mmrs prepare loveda'),
        (['scsm', '--nano'], 'mmrs prepare dubai'),
    ],
)
def test_mistakes_are_explained_before_anything_runs(cli, tmp_path, monkeypatch, argv, message):
    monkeypatch.chdir(tmp_path)
    assert message in cli.fails('reproduce', *argv)
    assert list(tmp_path.iterdir()) == []


def test_own_data_needs_nano(cli, tiny, tmp_path):
    assert 'With --nano' in cli.fails('reproduce', 'ssdt', '--data-root', tiny.data, '--out', tmp_path)
