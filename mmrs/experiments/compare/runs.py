"""Loading the folders that ``mmrs test`` and ``mmrs evaluate`` write, and grouping the seeds of each experiment."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...checkpoints.format import Checkpoint, list_checkpoints
from ...common.errors import InputError, first_line, logger
from ...common.files import PathLike
from ...common.portable_paths import moved_path
from ...common.safe_load import parse_config_text
from ...common.shell import format_command
from ...evaluation.prediction_files import Previews
from ...evaluation.report import METRICS_FILE
from ...evaluation.results import SUMMARY_METRICS
from ...matching.classes import ClassMatch

_SEED_SUFFIX = re.compile(r'[-_.]?seed[-_=]?(\d+)$', re.IGNORECASE)
# Runs are seeds of one experiment if their configs agree in _RECIPE_KEYS, ignoring any nested _MACHINE_KEYS.
_RECIPE_KEYS = ('model', 'optim_wrapper', 'param_scheduler', 'train_dataloader', 'total_batch_size')
_MACHINE_KEYS = ('data_root', 'num_workers', 'persistent_workers', 'pin_memory', 'mirrors')


@dataclass
class Run:
    """A folder with a ``metrics.json``, and what is known of the model that was scored."""

    folder: Path
    metrics: dict[str, Any]
    seed: int | None = None
    checkpoint: Path | None = None
    config: dict[str, Any] = field(default_factory=dict)  # empty for predictions from another tool
    recipe: list[Any] | None = None  # the settings that all seeds of an experiment share; None without a checkpoint
    class_lut: np.ndarray | None = None  # from the class indices of its previews to those of ``metrics``, if reordered

    @property
    def path_without_seed(self) -> Path:
        """The folder's path without its seed suffix: x for both x_seed1 and x/seed1."""
        folder = self.folder.resolve()
        return folder.parent / _SEED_SUFFIX.sub('', folder.name)

    @property
    def classes(self) -> list[str]:
        return list(self.metrics['protocols'][self.metrics['protocol']]['classes'])

    def reorder_classes(self, names: Sequence[str], order: Sequence[int]) -> None:
        """Give the scores other class names. ``order`` has the present index of each."""
        renamed = {self.classes[index]: name for name, index in zip(names, order, strict=True)}
        for scores in self.metrics['protocols'].values():
            by_class = list(scores['classes'].values())
            scores['classes'] = {name: by_class[index] for name, index in zip(names, order, strict=True)}
            if 'confusion_matrix' in scores:
                scores['confusion_matrix'] = np.array(scores['confusion_matrix'])[np.ix_(order, order)].tolist()
            if 'unpredicted' in scores:
                scores['unpredicted'] = [scores['unpredicted'][index] for index in order]
            for scene, counts in scores.get('scene_counts', {}).items():
                scores['scene_counts'][scene] = np.array(counts)[:, list(order)].tolist()
        if objects := self.metrics.get('objects'):
            objects['classes'] = {renamed[name]: values for name, values in objects['classes'].items()}
        lut = ClassMatch(np.argsort(order).tolist()).lut
        self.class_lut = lut if self.class_lut is None else lut[self.class_lut]

    def recorded_data_roots(self) -> list[Path]:
        """Return the dataset's paths in the run's previews and in its config."""
        previews = Previews.find(self.folder)
        configured = self.config.get('test_dataloader', {}).get('dataset', {}).get('data_root')
        return [self.locate(root) for root in (previews and previews.data_root, configured) if root]

    def locate(self, path: PathLike) -> Path:
        """Return where a path that the run recorded is now, since it may have moved along with the run."""
        origin = self.config.get('dumped_in')
        if not isinstance(origin, str) or Path(path).exists():
            return Path(path)
        is_timestamped = (self.folder / 'vis_data').is_dir()
        return Path(moved_path(str(path), origin, self.folder.absolute().parent if is_timestamped else self.folder))


@dataclass
class Entry:
    """A row of a comparison: the seeds of one experiment."""

    name: str
    runs: list[Run]


def read_metrics(folder: Path) -> dict[str, Any]:
    path = folder / METRICS_FILE
    try:
        metrics = json.loads(path.read_bytes())
        missing = {'dataset', 'split', 'partial', 'partial_reason', 'synthetic', 'scenes', 'source'} - set(metrics)
        missing |= {*SUMMARY_METRICS, 'classes', 'labels'} - set(metrics['protocols'][metrics['protocol']])
        if missing:
            raise KeyError(min(missing))
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f'{path} is damaged or not from mmrs ({type(error).__name__}: {first_line(error)}). '
            'Score the run again, with `mmrs test` or `mmrs evaluate`.'
        ) from error
    return metrics


def _read_test_config(folder: Path, checkpoint_name: str) -> dict[str, Any]:
    """Return the config that mmengine dumped when the checkpoint was tested. It is parsed as data, never run."""
    timestamped = sorted(folder.glob('*/vis_data/config.py'), reverse=True)
    for path in (*folder.glob('vis_data/config.py'), *timestamped, *sorted(folder.glob('*.py'))):
        try:
            config = parse_config_text(path.read_text(encoding='utf-8'), path)
        except (InputError, UnicodeError):  # a user's config, not one that mmengine dumped
            continue
        if Path(str(config.get('load_from'))).name == checkpoint_name:
            return config
    return {}


def _drop_machine_keys(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _drop_machine_keys(item) for key, item in value.items() if key not in _MACHINE_KEYS}
    return value


def _add_training_info(run: Run, path: Path) -> None:
    """Add a run's seed and recipe from its checkpoint, since the test's config lacks the training overrides."""
    try:
        checkpoint = Checkpoint.read(path)
        train_config = checkpoint.config
    except InputError as error:
        logger.warning(f'{first_line(error)}. The scores are compared without this checkpoint.')
        return
    run.checkpoint, run.config = path, run.config or train_config
    if isinstance(checkpoint.meta.get('seed'), int):
        run.seed = checkpoint.meta['seed']
        settings = [_drop_machine_keys(train_config.get(key)) for key in _RECIPE_KEYS]
        test_settings = [run.metrics['source'].get('tta'), run.config.get('model')]
        run.recipe = [*settings, checkpoint.meta.get('iter'), *test_settings]


def _find_checkpoint(run: Run, name: str) -> Path | None:
    """Return the tested checkpoint, if it still exists.

    If it was in the work folder, look in ``folder`` and not at the recorded path: the folder may have moved, and
    another run may have taken its place.
    """
    folder, load_from = run.folder, run.config.get('load_from')
    if load_from and Path(load_from).resolve().parent != Path(run.config.get('work_dir', '')).resolve():
        candidates = [run.locate(load_from)]
    else:
        candidates = [folder / name, folder.parent / name]  # a timestamped folder is inside its work folder
    return next((path for path in candidates if path.is_file()), None)


def load_run(folder: Path) -> Run:
    seed_match = _SEED_SUFFIX.search(folder.resolve().name)
    run = Run(folder, read_metrics(folder), int(seed_match[1]) if seed_match else None)
    if name := run.metrics['source'].get('checkpoint'):
        run.config = _read_test_config(folder, name)
        if checkpoint := _find_checkpoint(run, name):
            _add_training_info(run, checkpoint)
    return run


def _find_run_folders(path: Path) -> list[Path]:
    """Return the folder itself if it has a ``metrics.json``, or else its subfolders seed0, seed1 and so on."""
    if path.name == METRICS_FILE and path.is_file():
        return [path.parent]
    if not path.is_dir():
        raise InputError(f'{path} is not a folder. Give the work folders of runs, or the --out of `mmrs evaluate`.')
    if (path / METRICS_FILE).is_file():
        return [path]
    scored = sorted(file.parent for file in path.glob(f'*/{METRICS_FILE}'))
    if seeds := [folder for folder in scored if _SEED_SUFFIX.fullmatch(folder.name)]:
        return seeds
    remedy = 'Give folders that `mmrs test` or `mmrs evaluate` wrote.'
    if checkpoints := list_checkpoints(path):
        command = format_command(['mmrs', 'test', 'CONFIG', checkpoints[0], '--work-dir', path])
        remedy = f'That needs SceneTestLoop and SceneMetric in the config. Score it first: {command}'
    raise InputError(f'{path} has no {METRICS_FILE}. {remedy}')


def _is_another_seed(run: Run, others: Sequence[Run]) -> bool:
    """Return whether ``run`` is a new seed of the same experiment, judged by recipe, or else by folder name."""
    if run.seed is None or any(other.seed in (None, run.seed) for other in others):
        return False
    if run.recipe and others[0].recipe:
        return run.recipe == others[0].recipe
    return run.path_without_seed == others[0].path_without_seed


def _distinct_names(paths: Sequence[Path], taken: Sequence[str]) -> list[str]:
    """Name each path by its shortest unique tail. A name that is repeated or in ``taken`` gets a number."""
    names: list[str] = []
    for path in paths:
        others = [other for other in paths if other != path]
        depth = 1
        while any(other.parts[-depth:] == path.parts[-depth:] for other in others):
            depth += 1
        name = plain_name = '/'.join(path.parts[-depth:])
        copies = 1
        while name in names or name in taken:
            copies += 1
            name = f'{plain_name} ({copies})'
        names.append(name)
    return names


def _add_named(entries: list[Entry], name: str, run: Run) -> None:
    entry = next((entry for entry in entries if entry.name == name), None)
    if entry is None:
        entries.append(Entry(name, [run]))
    elif any(run.metrics['protocols'] == other.metrics['protocols'] for other in entry.runs):
        raise InputError(
            f'{run.folder} has the same scores as another run of {name!r}, so it is not another seed. Leave it out.'
        )
    else:
        entry.runs.append(run)


def _add_unnamed(entries: list[Entry], run: Run) -> None:
    entry = next((entry for entry in entries if not entry.name and _is_another_seed(run, entry.runs)), None)
    if entry is None:
        entries.append(Entry('', [run]))
    else:
        entry.runs.append(run)


def find_entries(arguments: Sequence[str]) -> list[Entry]:
    """Load each FOLDER or NAME=FOLDER, and group runs with the same name or the same recipe as seeds."""
    entries: list[Entry] = []
    for argument in arguments:
        name, path = '', argument
        if '=' in argument and not Path(argument).exists():
            name, _, path = argument.partition('=')
        for run in map(load_run, _find_run_folders(Path(path))):
            if name:
                _add_named(entries, name, run)
            else:
                _add_unnamed(entries, run)
    unnamed = [entry for entry in entries if not entry.name]
    names = _distinct_names([entry.runs[0].path_without_seed for entry in unnamed], [entry.name for entry in entries])
    for entry, name in zip(unnamed, names, strict=True):
        entry.name = name
    return entries
