"""A fit's output folder and its steps: prepare, plan, train and score. :func:`mmrs.fit` runs them in order."""

import filecmp
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mmengine.config import Config

from ..checkpoints.format import list_checkpoints
from ..common.config import load_config, nested_dicts, set_data_root
from ..common.device.compute import Compute
from ..common.errors import InputError, format_list
from ..common.files import check_overwrite, write_text
from ..engine.launch import run_stage
from ..evaluation.report import METRICS_FILE, REPORT_FILE
from ..prepare.folder import plan_folder
from ..prepare.options import FolderOptions
from ..prepare.pipeline import prepare_and_report
from ..prepare.report.overview import check_overview_path
from .config_writer import format_portable_config
from .planner import FitRequest, make_plan

# A config.py is recognised as a plan by this line, so changing it would stop earlier fits from resuming.
_HEADER = '# The plan of `mmrs fit`. It is an ordinary config: you can edit it, and give it to `mmrs train`.\n'


def _is_same_setting(name: str, stored: Any, requested: Any) -> bool:
    """Compare one of a fit's arguments. A file of weights may have been copied, or moved and so known only by name."""
    if name != 'weights' or not all(isinstance(path, str) and os.path.isabs(path) for path in (stored, requested)):
        return stored == requested
    if not os.path.exists(stored):
        return Path(stored).name == Path(requested).name
    return os.path.samefile(stored, requested) or filecmp.cmp(stored, requested, shallow=False)


@dataclass(frozen=True)
class FitFolder:
    """A fit's output folder: an ordinary work folder, from which a later run can resume."""

    path: Path

    @property
    def config_file(self) -> Path:
        return self.path / 'config.py'

    @property
    def model_file(self) -> Path:
        return self.path / 'model.pth'

    @property
    def result_files(self) -> list[Path]:
        return [self.model_file, self.path / METRICS_FILE, self.path / REPORT_FILE]

    @property
    def has_plan(self) -> bool:
        """Whether ``config.py`` exists and was written by ``mmrs fit``."""
        return self.config_file.is_file() and self.config_file.read_text('utf-8-sig', 'replace').startswith(_HEADER)

    @property
    def is_finished(self) -> bool:
        return all(path.is_file() for path in self.result_files)

    def _files_to_replace(self) -> list[Path]:
        return [*self.result_files, *list_checkpoints(self.path), self.config_file]

    def check_writable(self, overwrite: bool) -> None:
        """Raise if, without ``overwrite``, the fit would replace files that no earlier fit wrote."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f'--out {self.path} is a file. Give a folder.')
        if not self.has_plan:
            for path in self._files_to_replace():
                check_overwrite(path, overwrite)

    def check_same_request(self, request: FitRequest) -> None:
        """Raise if the folder's plan was made for other arguments."""
        stored = load_config(self.config_file).get('fit', {})
        names = {**(requested := request.to_cfg()), **stored}
        if changed := [name for name in names if not _is_same_setting(name, stored.get(name), requested.get(name))]:
            raise InputError(
                f'{self.path} holds a fit that was started with different settings: {format_list(changed)}. '
                'Repeat the original arguments to resume it, choose another --out, or pass --overwrite to start again.'
            )

    def prepare(self, folder_options: dict[str, Any], seed: int, overwrite: bool) -> Path:
        """Prepare images and labels as ``mmrs prepare folder`` does, and return the dataset's folder."""
        data_dir = self.path / 'data'
        check_overview_path(data_dir, overwrite)
        options = FolderOptions(**folder_options, seed=seed, out=data_dir)
        prepare_and_report(plan_folder(options), data_dir, overwrite=overwrite)
        return data_dir

    def plan(self, request: FitRequest, compute: Compute, deadline: float) -> None:
        """Write ``config.py`` for a fit that ends by ``deadline``, a value of ``time.monotonic``.

        An earlier fit's files are deleted only once the new plan is made.
        """
        text = _HEADER + format_portable_config(make_plan(request, compute, deadline), self.path)
        for path in self._files_to_replace():
            path.unlink(missing_ok=True)
        write_text(self.config_file, text)

    def _load_config(self, request: FitRequest, device: str | None) -> Config:
        """Load the plan, with the data and the weights at the request's paths, since either may have moved."""
        config = load_config(self.config_file)
        set_data_root(config, os.path.abspath(request.data_dir))
        for settings in nested_dicts(config.model):
            if config.fit.weights and settings.get('checkpoint') == config.fit.weights:
                settings['checkpoint'] = request.to_cfg()['weights']
        config.work_dir, config.dumped_in = str(self.path), os.path.abspath(self.path)
        if device:
            config.env_cfg.device = device
        return config

    def train(self, request: FitRequest, device: str | None, precision: str | None) -> Path:
        """Train, resuming if there is a checkpoint, and return the last checkpoint."""
        config = self._load_config(request, device)
        config.resume = bool(list_checkpoints(self.path))
        if precision:
            config.env_cfg.precision = precision
        run_stage(config, 'train')
        return list_checkpoints(self.path)[0]

    def score(self, request: FitRequest, checkpoint: Path, device: str | None) -> None:
        """Evaluate a checkpoint, and write the metrics and the report."""
        config = self._load_config(request, device)
        config.load_from = str(checkpoint)
        run_stage(config, 'test')
