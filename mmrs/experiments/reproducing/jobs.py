"""An experiment with one seed: its folder, and the commands that it still needs."""

import pprint
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mmengine.config import Config

from ...checkpoints.format import numbered_checkpoints, plain
from ...common.config_text import parse_config_text
from ...common.errors import InputError, listing
from ...common.files import write_text
from ...evaluation.report import METRICS_FILE, REPORT_FILE

Command = list[str]  # the arguments of ``mmrs``


@dataclass(frozen=True)
class Experiment:
    """What the seeds of a row share."""

    folder: Path
    config: Config
    data_root: Path
    tta: bool = False
    submits: bool = False  # it also predicts LoveDA's test split, for the server

    @property
    def config_file(self) -> Path:
        return self.folder / 'config.py'

    def _settings(self) -> dict[str, Any]:
        return {key: value for key, value in plain(self.config.to_dict()).items() if key.isidentifier()}

    def refuse_other_settings(self) -> None:
        """Runs of two recipes must not be resumed or averaged as one."""
        has_work = any(self.folder.glob('seed*/*.pth')) or any(self.folder.glob(f'seed*/{METRICS_FILE}'))
        if not has_work or not self.config_file.is_file():
            return
        stored, wanted = parse_config_text(self.config_file.read_text('utf-8'), self.config_file), self._settings()
        if changed := [key for key in {**stored, **wanted} if stored.get(key) != wanted.get(key)]:
            raise InputError(
                f'{self.folder} holds runs with other settings for {listing(changed)}. '
                'Give the flags and the data that they were started with, or another --out.'
            )

    def write_config(self) -> None:
        lines = [f'{key} = {pprint.pformat(value, sort_dicts=False)}\n' for key, value in self._settings().items()]
        if not self.config_file.is_file() or self.config_file.read_text('utf-8') != ''.join(lines):
            write_text(self.config_file, ''.join(lines))


@dataclass(frozen=True)
class Step:
    command: Command
    product: Path  # the last file that it writes


@dataclass(frozen=True)
class Job:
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

    def steps(self, may_restart: bool = False) -> list[Step]:
        """Those that are still to run, in order. With ``may_restart``, the same ones can be run again after a kill."""
        experiment = self.experiment
        config, data = str(experiment.config_file), ['--data-root', str(experiment.data_root)]
        in_folder = ['--work-dir', str(self.folder), *data, '--cfg-options', f'randomness.seed={self.seed}']
        # The last checkpoint, since the best on the scored split would flatter.
        checkpoint = self.folder / f'iter_{experiment.config.train_cfg.max_iters}.pth'
        test = ['test', config, str(checkpoint)]
        if experiment.tta:
            test.append('--tta')

        steps = []
        if not self.is_scored:
            # Even with its last checkpoint there: if that is damaged, training goes on from the one before.
            train = ['train', config, *self.train_flags]
            if numbered_checkpoints(self.folder) or (may_restart and not experiment.config.get('load_from')):
                train.append('--resume')
            steps += [Step([*train, *in_folder], checkpoint), Step([*test, *in_folder], self.folder / REPORT_FILE)]
        server = self.folder / 'test_server'
        submission = server / 'predictions_test' / 'loveda_submission.zip'
        if experiment.submits and not submission.is_file() and (steps or checkpoint.is_file()):
            steps.append(Step([*test, '--split', 'test', '--overwrite', '--work-dir', str(server), *data], submission))
        return steps


def scored_jobs(experiment: Experiment) -> list[Job]:
    """Of every seed that is there, so that asking for fewer seeds later takes none out of a table."""
    numbers = [folder.name.removeprefix('seed') for folder in experiment.folder.glob('seed*')]
    jobs = [Job(experiment, seed) for seed in sorted({int(number) for number in numbers if number.isdecimal()})]
    return [job for job in jobs if job.is_scored]
