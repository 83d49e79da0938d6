"""A fit's output folder and its steps: prepare, plan, train and score. :func:`mmrs.fit` runs them in order."""

import filecmp
import math
import os
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mmengine.config import Config

from ..checkpoints.format import list_checkpoints
from ..common.config import load_config, nested_dicts, set_data_root
from ..common.device.compute import Compute
from ..common.errors import InputError, format_list, logger, plural
from ..common.files import atomic_path, check_overwrite, write_text
from ..common.shell import format_command
from ..datasets.manifest import Manifest
from ..engine.launch import run_stage
from ..evaluation.report import METRICS_FILE, REPORT_FILE, list_regressions
from ..prepare.folder import plan_folder
from ..prepare.options import FolderOptions
from ..prepare.pipeline import prepare_and_report
from ..prepare.report.overview import check_overview_path
from ..sources.records import content_key
from .base_config import read_manifest
from .before_after import compare_models
from .config_writer import format_portable_config
from .conversion import find_remembered_bands
from .encoders import RELEASED_ENCODER
from .planner import FitRequest, make_plan
from .record import (
    EARLIER_MODEL_FILE,
    MODEL_FILE,
    PLAN_FILE,
    PLAN_HEADER,
    FitRecord,
    is_plan,
    is_whole_result,
    record_dataset,
    record_plan,
)

_MIN_STEPS = 300  # with fewer, the scores still rise fast and differ much from run to run


def _is_same_setting(name: str, stored: Any, requested: Any) -> bool:
    """Compare one of a fit's arguments. A file of weights may have been copied, or moved and so known only by name."""
    if name == 'encoder' and requested is None:  # earlier releases stored their default by its name
        return stored in (None, RELEASED_ENCODER)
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
        return self.path / PLAN_FILE

    @property
    def model_file(self) -> Path:
        return self.path / MODEL_FILE

    @property
    def result_files(self) -> list[Path]:
        return [self.model_file, self.path / METRICS_FILE, self.path / REPORT_FILE]

    @property
    def has_plan(self) -> bool:
        """Whether ``config.py`` exists and was written by ``mmrs fit``."""
        return is_plan(self.config_file)

    @property
    def is_finished(self) -> bool:
        return all(map(is_whole_result, self.result_files))

    def _files_to_replace(self, request: FitRequest) -> list[Path]:
        has_copy = request.earlier or (self.has_plan and EARLIER_MODEL_FILE.encode() in self.config_file.read_bytes())
        copies = [self.path / EARLIER_MODEL_FILE] if has_copy else []
        return [*self.result_files, *list_checkpoints(self.path), *copies, self.config_file]

    def check_writable(self, request: FitRequest, overwrite: bool) -> None:
        """Raise if the fit would replace what it starts from or, without ``overwrite``, files that no fit wrote."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f'--out {self.path} is a file. Give a folder.')
        if earlier := request.earlier:
            replaced = {path.resolve() for path in (*self._files_to_replace(request), self.path / 'data')}
            if own := [
                each for each in (earlier.path, *(data.root for data in earlier.data)) if each.resolve() in replaced
            ]:
                raise InputError(
                    f'A fit in {self.path} would replace {own[0]}, which it starts from. Give another --out.'
                )
        if not self.has_plan:
            for path in self._files_to_replace(request):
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
        if request.earlier:  # corrections cover a few places, and may all be of one class
            description = request.earlier.card.description
            folder_options = {'uncovered': 'ignore', 'stack': description and description.stack, **folder_options}
        options = FolderOptions(**folder_options, seed=request.seed, out=request.data_dir)
        plan = plan_folder(options, are_corrections=bool(request.earlier))
        if (
            request.earlier
            and not options.bands
            and (bands := find_remembered_bands(request.earlier.card, plan.manifest))
        ):
            plan = plan_folder(replace(options, bands=bands), are_corrections=True)
        prepare_and_report(plan, request.data_dir, overwrite=overwrite, check=check)

    def plan(self, request: FitRequest, compute: Compute, deadline: float) -> None:
        """Write ``config.py`` for a fit that ends by ``deadline``, a value of ``time.monotonic``.

        An earlier fit's files are deleted only once the new plan is made.
        """
        text = PLAN_HEADER + format_portable_config(make_plan(request, compute, deadline, self.path), self.path)
        for path in self._files_to_replace(request):
            path.unlink(missing_ok=True)
        FitRecord(record_dataset(read_manifest(request.data_dir))).save(self.path)
        write_text(self.config_file, text)
        self._copy_earlier_model(request)

    def _copy_earlier_model(self, request: FitRequest) -> None:
        """Keep the model that the plan starts from beside it, so that the folder can move."""
        copy = self.path / EARLIER_MODEL_FILE
        if request.earlier and not (copy.is_file() and content_key(copy) == request.earlier.key):
            with atomic_path(copy) as scratch:
                shutil.copyfile(request.earlier.path, scratch)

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
        self._copy_earlier_model(request)
        if precision:
            config.env_cfg.precision = precision
        run_stage(config, 'train')
        last = list_checkpoints(self.path)[0]
        replace(FitRecord.load(self.path), plan=plan, model=None, steps=int(last.stem.partition('_')[2])).save(
            self.path
        )
        for path in self.result_files[1:]:  # scores of other weights
            path.unlink(missing_ok=True)
        return last

    def forget_model(self) -> None:
        replace(FitRecord.load(self.path), model=None).save(self.path)

    def record_model(self) -> None:
        replace(FitRecord.load(self.path), model=content_key(self.model_file)).save(self.path)

    @property
    def needs_only_scores(self) -> bool:
        """Whether the model is whole, and no checkpoint is left to make it from again."""
        return is_whole_result(self.model_file) and not list_checkpoints(self.path)

    def score(self, request: FitRequest, checkpoint: Path, device: str | None) -> None:
        """Evaluate a checkpoint, and write the metrics and the report."""
        config = self._load_config(request, device)
        config.load_from, warnings = str(checkpoint), self._list_length_caveats(request)
        if request.earlier:
            comparison = compare_models(config, request.earlier.path, checkpoint, device)
            config.test_evaluator.before_and_after = comparison
            warnings += list_regressions(comparison)
        if warnings:
            config.test_evaluator.caveats = [*config.test_evaluator.get('caveats', ()), *warnings]
        run_stage(config, 'test')
        for warning in warnings:  # again, since the tables have scrolled past
            logger.warning(warning)

    def _list_length_caveats(self, request: FitRequest) -> list[str]:
        """Return a warning if the fit was too short to trust."""
        steps, needed = FitRecord.load(self.path).steps, _MIN_STEPS // (3 if request.earlier else 1)
        if steps is None or steps >= needed:
            return []
        minutes = load_config(self.config_file).train_cfg.get('minutes') or request.minutes
        return [
            f'This fit was too short to trust: it took {plural(steps, "step")}, and needs at least {needed}. On this '
            f'machine, that takes about --minutes {math.ceil(request.minutes + minutes * (needed / steps - 1))}.'
        ]
