"""Running jobs on local devices or as a Slurm array. A job trains and tests one experiment with one seed.

Each command runs in its own process, so a failure does not affect the other jobs.
"""

import copy
import os
import pprint
import shlex
import subprocess
import sys
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from mmengine.config import Config

from ...checkpoints.format import list_checkpoints, to_plain_data
from ...common.concurrency import Interrupted, signal_handler
from ...common.config import DATALOADERS, nested_dicts
from ...common.errors import InputError, format_list
from ...common.files import write_text
from ...common.portable_paths import Expression, anchor_path, expand_anchors, quote, replace_paths
from ...common.safe_load import parse_config_text
from ...common.shell import format_command
from ...evaluation.prediction_files import SUBMISSION_FILE
from ...evaluation.report import METRICS_FILE, REPORT_FILE

Command = list[str]  # the arguments of ``mmrs``
# -m would put the current directory first on a job's path, where a file could hide a module of the row's own.
_SAFE_PATH = ['-P'] if sys.version_info >= (3, 11) and not {'', os.getcwd()} & set(sys.path) else []
MMRS = (sys.executable, *_SAFE_PATH, '-m', 'mmrs')
_POLL_SECONDS = 0.2
_LOG_ENCODING = 'utf-8'  # Python would print to a file in the system's code page
_SBATCH_HEAD = """#!/bin/bash
# Written by `mmrs reproduce --slurm`. Give sbatch the partition and the time limit.
# A task that is run again skips what it has finished, and resumes its training.
#SBATCH --job-name=mmrs-{name}
#SBATCH --array=0-{last}
#SBATCH --gres=gpu:1
#SBATCH --cpus-per-task=8
#SBATCH --mem=32G
#SBATCH --requeue
set -e
cd {folder}
export PYTHONIOENCODING={encoding}
{environment}
# Slurm ends a task as soon as this script ends, so at the time limit it waits for training to save.
stop() {{
  trap '' TERM INT
  kill -TERM $(jobs -p) 2>/dev/null || true
  wait
  exit "$1"
}}
trap 'stop 143' TERM
trap 'stop 130' INT
mmrs() {{
  {mmrs} "$@" &
  wait $!
}}

case "$SLURM_ARRAY_TASK_ID" in
"""
_SBATCH_TAIL = """*)
  echo "There is no task '$SLURM_ARRAY_TASK_ID'. Start this script with sbatch." >&2
  exit 1
  ;;
esac
"""


def _drop_neutral_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Drop, in place, what changes no result: where things are, and parts that have changed since the first release."""
    for key in ('custom_imports', 'import_paths', 'work_dir', 'visualizer', 'test_pipeline', 'tta_pipeline'):
        settings.pop(key, None)
    for key in ('train_pipeline', 'crop_size'):  # variables, of which the dataloader has the copy that counts
        settings.pop(key, None)
    for key in ('safe_load', 'curves'):
        settings.get('default_hooks', {}).pop(key, None)
    for part in nested_dicts([settings.get('val_dataloader'), settings.get('test_dataloader')]):
        part.pop('pipeline', None)  # the scene loops read the files themselves
    for part in nested_dicts(settings):
        for key in ('data_root', 'default_data_root', *(['mirrors'] if 'checkpoint' in part else [])):
            part.pop(key, None)
    if (backbone := settings.get('model', {}).get('backbone') or {}).get('in_channels') == 3:
        del backbone['in_channels']  # the default
    return settings


def _escape_templates(value: Any) -> Any:
    """Keep mmengine from taking a ``{{ }}`` in a class name or a path for a template."""
    if isinstance(value, dict):
        return {key: _escape_templates(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(_escape_templates, value))
    return Expression(quote(value)) if isinstance(value, str) and '{{' in value else value


@dataclass(frozen=True)
class Experiment:
    """The config, data and folder that the seeds of a row share."""

    folder: Path
    config: Config
    data_root: Path
    tta: bool = False
    writes_submission: bool = False  # whether it also predicts LoveDA's test split, for its test server
    dataset_key: str | None = None  # tells a user's datasets apart, wherever they are

    @property
    def config_file(self) -> Path:
        return self.folder / 'config.py'

    @property
    def has_one_dataset(self) -> bool:
        datasets = nested_dicts([self.config.get(name) for name in DATALOADERS])
        return {settings['data_root'] for settings in datasets if 'data_root' in settings} == {str(self.data_root)}

    def settings(self) -> dict[str, Any]:
        """Return the config as the plain data that a job will read."""
        settings = {key: value for key, value in to_plain_data(self.config.to_dict()).items() if key.isidentifier()}
        return {**settings, 'dataset_key': self.dataset_key} if self.dataset_key else settings

    def is_same_as(self, other: 'Experiment') -> bool:
        return _drop_neutral_settings(self.settings()) == _drop_neutral_settings(other.settings())

    def _read_stored(self, requested: dict[str, Any]) -> dict[str, Any]:
        """Parse the folder's config. A file of weights that is no longer there is known by its name."""
        stored = parse_config_text(self.config_file.read_text('utf-8'), self.config_file)
        expand_anchors(stored, self.folder)
        by_name: dict[str, str] = {}
        replace_paths(copy.deepcopy(requested), lambda path: by_name.setdefault(Path(path).name, path))

        def follow(path: str) -> str:
            is_gone = os.path.isabs(path) and not os.path.exists(path)
            return by_name.get(Path(path).name, path) if is_gone else path

        replace_paths(stored, follow)
        return stored

    def check_same_settings(self) -> None:
        """Raise if the folder has runs with a different config, which must not be resumed or averaged with new ones."""
        has_runs = any(self.folder.glob('seed*/*.pth')) or any(self.folder.glob(f'seed*/{METRICS_FILE}'))
        if not has_runs or not self.config_file.is_file():
            return
        requested = _drop_neutral_settings(self.settings())
        stored = _drop_neutral_settings(self._read_stored(requested))
        if not (self.dataset_key and 'dataset_key' in stored):  # an earlier release wrote none, or the data is missing
            stored['dataset_key'] = requested['dataset_key'] = None
        if changed := [key for key in {**stored, **requested} if stored.get(key) != requested.get(key)]:
            raise InputError(
                f'{self.folder} holds runs with different settings for {format_list(changed)}. Repeat the configs, the '
                'flags and the data that those runs were started with, delete that folder, or give another --out.'
            )

    def write_config(self) -> None:
        """Write the whole config, with no base, so that it stays a record of the run. Its paths are relative to it."""
        settings = self.settings()
        for part in nested_dicts(settings):
            for key in {'data_root', 'default_data_root'} & set(part):
                part[key] = part[key] and os.path.abspath(part[key])
        replace_paths(settings, lambda path: anchor_path(path, self.folder))
        text = ''.join(
            f'{key} = {pprint.pformat(value, sort_dicts=False)}\n' for key, value in _escape_templates(settings).items()
        )
        if not self.config_file.is_file() or self.config_file.read_text('utf-8') != text:
            write_text(self.config_file, text)


@dataclass(frozen=True)
class Step:
    """An ``mmrs`` command that a job runs, and the file that it writes."""

    command: Command
    output: Path  # the last file that it writes, which marks the step as done


@dataclass(frozen=True)
class Job:
    """An experiment with one seed."""

    experiment: Experiment
    seed: int
    train_flags: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return f'{self.experiment.folder.name}, seed {self.seed}'

    @property
    def folder(self) -> Path:
        return self.experiment.folder / f'seed{self.seed}'

    @property
    def log_file(self) -> Path:
        return self.folder / 'commands.log'

    @property
    def is_scored(self) -> bool:
        return all((self.folder / name).is_file() for name in (METRICS_FILE, REPORT_FILE))

    def pending_steps(self, may_restart: bool = False) -> list[Step]:
        """Return the steps that are still to run, in order.

        ``may_restart`` adds ``--resume`` before there is a checkpoint, for a Slurm task that may be requeued.
        """
        experiment = self.experiment
        config = str(experiment.config_file)
        data = ['--data-root', str(experiment.data_root)] if experiment.has_one_dataset else []
        run_flags = ['--work-dir', str(self.folder), *data, '--cfg-options', f'randomness.seed={self.seed}']
        # Test the last checkpoint, since choosing the best on the scored split would inflate the scores.
        checkpoint = self.folder / f'iter_{experiment.config.train_cfg.max_iters}.pth'
        test = ['test', config, str(checkpoint)]
        if experiment.tta:
            test.append('--tta')

        steps = []
        if not self.is_scored:
            # Train even if the last checkpoint exists: should it be damaged, training resumes from the one before.
            train = ['train', config, *self.train_flags]
            if list_checkpoints(self.folder) or (may_restart and not experiment.config.get('load_from')):
                train.append('--resume')
            steps += [Step([*train, *run_flags], checkpoint), Step([*test, *run_flags], self.folder / REPORT_FILE)]
        server_dir = self.folder / 'test_server'
        submission = server_dir / 'predictions_test' / SUBMISSION_FILE
        if experiment.writes_submission and not submission.is_file() and (steps or checkpoint.is_file()):
            flags = ['--split', 'test', '--overwrite', '--work-dir', str(server_dir), *data]
            steps.append(Step([*test, *flags], submission))
        return steps


def find_scored_jobs(experiment: Experiment) -> list[Job]:
    """Return the finished jobs of every seed on disk, so that a smaller --seeds drops no run from a table."""
    suffixes = [folder.name.removeprefix('seed') for folder in experiment.folder.glob('seed*')]
    jobs = [Job(experiment, seed) for seed in sorted({int(suffix) for suffix in suffixes if suffix.isdecimal()})]
    return [job for job in jobs if job.is_scored]


def _try_lock(log: BinaryIO) -> bool:
    """Lock a job's log, or return False if another process is running the job.

    Child processes inherit the lock, so it stays held if one of them outlives a killed ``mmrs reproduce``.
    """
    if sys.platform != 'win32':
        import fcntl

        try:
            fcntl.flock(log, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:  # a file system without locks
            pass
    return True


def _describe_failure(job: Job, status: int) -> str:
    """Return one line on why a job failed: the signal, or else the last error, or else the last line of output."""
    if status < 0:
        return f'killed by signal {-status}'
    output = job.log_file.read_text(_LOG_ENCODING, 'replace').rpartition('\n$ mmrs ')[2]
    lines = output.strip().splitlines()[1:] or [f'exit status {status}']
    errors = [line.removeprefix('error: ') for line in lines if line.startswith('error: ')]
    return (errors or lines)[-1][:300]


class _RunningJob:
    """A started job, whose commands run one after another."""

    def __init__(self, job: Job, log: BinaryIO, device: str | None) -> None:
        self.job, self.log, self.start_time = job, log, time.monotonic()
        flags = ['--device', device] if device else []
        self.commands: deque[Command] = deque([*step.command, *flags] for step in job.pending_steps())
        self.process: subprocess.Popen[bytes] | None = None

    def advance(self) -> int | None:
        """Start the next command once the last has succeeded. Return the job's exit status, or None while it runs."""
        status = self.process.poll() if self.process else 0
        if status != 0 or not self.commands:
            return status
        command = self.commands.popleft()
        self.log.write(f'\n$ mmrs {format_command(command)}\n'.encode(errors='replace'))
        self.process = subprocess.Popen(
            [*MMRS, *command],
            stdin=subprocess.DEVNULL,
            stdout=self.log,
            stderr=self.log,
            env={**os.environ, 'PYTHONIOENCODING': _LOG_ENCODING},
        )
        return None

    def request_stop(self) -> None:
        """Send SIGTERM, on which training saves a checkpoint and exits."""
        # On Windows, terminate() would kill the process outright, and the console has already sent it the Ctrl-C.
        if self.process and sys.platform != 'win32':
            with suppress(ProcessLookupError):
                self.process.terminate()

    def close(self) -> None:
        if self.process:
            self.process.wait()
        self.log.close()


class _Scheduler:
    """A queue of jobs, which runs one at a time on each device."""

    def __init__(self, jobs: Sequence[Job], devices: Sequence[str | None]) -> None:
        self.waiting, self.devices, self.total = deque(jobs), devices, len(jobs)
        self.running: dict[int, _RunningJob] = {}  # keyed by slot: an index into devices
        self.locked_elsewhere: set[str] = set()  # the names of jobs already reported as running in another process
        self.failures: list[str] = []
        self.signum = 0  # the signal that was received, if any

    def handle_signal(self, signum: int, frame: Any) -> None:
        self.signum = signum

    def start_next(self, slot: int) -> None:
        job, device = self.waiting.popleft(), self.devices[slot]
        job.folder.mkdir(parents=True, exist_ok=True)
        log = job.log_file.open('ab', buffering=0)
        if not _try_lock(log):
            log.close()
            self.waiting.append(job)
            if job.name not in self.locked_elsewhere:
                self.locked_elsewhere.add(job.name)
                print(f'Another process is running {job.name}. Coming back to it later.', flush=True)
            return
        running = self.running[slot] = _RunningJob(job, log, device)
        if running.commands:
            verb = 'Resuming' if '--resume' in running.commands[0] else 'Starting'
            on_device = f' on {device}' if device else ''
            print(f'[{self.total - len(self.waiting)}/{self.total}] {verb} {job.name}{on_device}', flush=True)

    def finish(self, slot: int, status: int) -> None:
        running = self.running.pop(slot)
        running.close()
        job, minutes = running.job, (time.monotonic() - running.start_time) / 60
        if status:
            self.failures.append(f'{job.name}: {_describe_failure(job, status)} (see {job.log_file})')
            print(f'Failed: {self.failures[-1]}', flush=True)
        else:
            print(f'Finished {job.name} in {minutes:.1f} min', flush=True)

    def run(self) -> None:
        while (self.waiting or self.running) and not self.signum:
            for slot in range(len(self.devices)):
                if slot not in self.running and self.waiting:
                    self.start_next(slot)
                if slot in self.running and (status := self.running[slot].advance()) is not None:
                    self.finish(slot, status)
            time.sleep(_POLL_SECONDS)

    def stop(self) -> None:
        for running in self.running.values():
            running.request_stop()
        for running in self.running.values():
            running.close()


def run_jobs(jobs: Sequence[Job], devices: Sequence[str | None]) -> list[str]:
    """Run the jobs, and return a line for each that failed. On Ctrl-C or SIGTERM, running jobs save and stop."""
    scheduler = _Scheduler(jobs, devices)
    with signal_handler(scheduler.handle_signal):
        try:
            scheduler.run()
        finally:
            scheduler.stop()
    if scheduler.signum:
        print('Stopped. Run the same command to resume.', flush=True)
        raise Interrupted(scheduler.signum)
    return scheduler.failures


def _format_task(index: int, job: Job) -> str:
    lines = [f'mkdir -p {shlex.quote(str(job.folder))}', f'exec >> {shlex.quote(str(job.log_file))} 2>&1']
    for step in job.pending_steps(may_restart=True):
        lines.append(f'[ -e {shlex.quote(str(step.output))} ] || mmrs {shlex.join(step.command)}')
    return f'{index})  # {job.name}\n' + ''.join(f'  {line}\n' for line in (*lines, ';;'))


def format_slurm_array(name: str, jobs: Sequence[Job]) -> str:
    """Return a Slurm array script, with one task and one GPU per job."""
    path = os.environ.get('PYTHONPATH')  # sbatch may be run without it
    head = _SBATCH_HEAD.format(
        name=name,
        last=len(jobs) - 1,
        folder=shlex.quote(str(Path.cwd())),
        mmrs=shlex.join(MMRS),
        encoding=_LOG_ENCODING,
        environment=f'export PYTHONPATH={shlex.quote(path)}\n' if path else '',
    )
    return head + ''.join(_format_task(index, job) for index, job in enumerate(jobs)) + _SBATCH_TAIL
