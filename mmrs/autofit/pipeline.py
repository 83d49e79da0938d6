"""A fit's output folder and its steps: prepare, plan, train and score. :func:`mmrs.fit` runs them in order."""

import filecmp
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mmengine.config import Config

from ..checkpoints.format import list_checkpoints
from ..common.config import load_config, nested_dicts, set_data_root
from ..common.device.compute import Compute
from ..common.errors import InputError, format_list
from ..common.files import check_overwrite, write_text
from ..common.shell import format_command
from ..datasets.manifest import Manifest
from ..engine.launch import run_stage
from ..evaluation.report import METRICS_FILE, REPORT_FILE
from ..prepare.folder import plan_folder
from ..prepare.options import FolderOptions
from ..prepare.pipeline import prepare_and_report
from ..prepare.report.overview import check_overview_path
from ..sources.records import content_key
from .base_config import read_manifest
from .config_writer import format_portable_config
from .planner import FitRequest, make_plan
from .record import FitRecord, is_whole_result, record_dataset, record_plan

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
        return all(map(is_whole_result, self.result_files))

    def _files_to_replace(self) -> list[Path]:
        return [*self.result_files, *list_checkpoints(self.path), self.config_file]

    def check_writable(self, overwrite: bool) -> None:
        """Raise if, without ``overwrite``, the fit would replace files that no earlier fit wrote."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f'--out {self.path} is a file. Give a folder.')
        if not self.has_plan:
            for path in self._files_to_replace():
                check_overwrite(path, overwrite)

    def check_same_request(self, request: FitRequest, manifest: Manifest) -> None:
        """Raise if the folder's plan was made for other arguments or data, or its results for another plan."""
        stored, record = load_config(self.config_file).get('fit', {}), FitRecord.load(self.path)
        names = {**(requested := request.to_cfg(manifest)), **stored}
        changed = [name for name in names if not _is_same_setting(name, stored.get(name), requested.get(name))]
        if not changed and len({record.dataset, record_dataset(manifest)} - {None}) > 1:
            changed = ['dataset']
        if changed:
            raise InputError(
                f'{self.path} holds a fit that was started with different settings: {format_list(changed)}. '
                'Repeat the original arguments to resume it, choose another --out, or pass --overwrite to start again.'
            )
        if record.plan and (self.model_file.exists() or list_checkpoints(self.path)):
            plan = record_plan(self.config_file)
            if edited := [name for name in {**record.plan, **plan} if record.plan.get(name) != plan.get(name)]:
                command = format_command(('mmrs', 'train', self.config_file, '--work-dir', 'OTHER_FOLDER'))
                raise InputError(
                    f'{self.config_file} has been edited since its training ended: {format_list(edited)}. Undo that, '
                    f'pass --overwrite for a new plan, or train the edited one with: {command}'
                )
        if record.model and is_whole_result(self.model_file) and record.model != content_key(self.model_file):
            raise InputError(
                f'{self.model_file} is not the model that this fit made. Move it away, or pass --overwrite to start '
                'again.'
            )

    def prepare(self, folder_options: dict[str, Any], request: FitRequest, overwrite: bool) -> None:
        """Prepare images and labels as ``mmrs prepare folder`` does, unless an earlier fit was made from others."""

        def check(manifest: Manifest) -> None:
            if self.has_plan and not overwrite:
                self.check_same_request(request, manifest)

        check_overview_path(request.data_dir, overwrite)
        options = FolderOptions(**folder_options, seed=request.seed, out=request.data_dir)
        prepare_and_report(plan_folder(options), request.data_dir, overwrite=overwrite, check=check)

    def plan(self, request: FitRequest, compute: Compute, deadline: float) -> None:
        """Write ``config.py`` for a fit that ends by ``deadline``, a value of ``time.monotonic``.

        An earlier fit's files are deleted only once the new plan is made.
        """
        text = _HEADER + format_portable_config(make_plan(request, compute, deadline), self.path)
        for path in self._files_to_replace():
            path.unlink(missing_ok=True)
        FitRecord(record_dataset(read_manifest(request.data_dir))).save(self.path)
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
        config, plan = self._load_config(request, device), record_plan(self.config_file)
        config.resume = bool(list_checkpoints(self.path))
        if precision:
            config.env_cfg.precision = precision
        run_stage(config, 'train')
        replace(FitRecord.load(self.path), plan=plan, model=None).save(self.path)
        for path in self.result_files[1:]:  # scores of other weights
            path.unlink(missing_ok=True)
        return list_checkpoints(self.path)[0]

    def record_model(self) -> None:
        replace(FitRecord.load(self.path), model=content_key(self.model_file)).save(self.path)

    @property
    def needs_only_scores(self) -> bool:
        """Whether the model is whole, and no checkpoint is left to make it from again."""
        return is_whole_result(self.model_file) and not list_checkpoints(self.path)

    def score(self, request: FitRequest, checkpoint: Path, device: str | None) -> None:
        """Evaluate a checkpoint, and write the metrics and the report."""
        config = self._load_config(request, device)
        config.load_from = str(checkpoint)
        run_stage(config, 'test')
