"""Planning ``mmrs reproduce``: selecting the experiments, finding their data, and describing a dry run."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from mmengine.config import Config

from ...checkpoints.builder import build_model, build_without_weights, trust_config
from ...checkpoints.card import ModelCard
from ...common.config import DATALOADERS, apply_options, nested_dicts, propagate_data_root, wrap_config_errors
from ...common.errors import InputError, format_list, logger, plural, raise_problems
from ...common.shell import format_command
from ...datasets.catalog import require_dataset
from ...datasets.facts import BENCHMARKS, DUBAI
from ...datasets.manifest import IMAGES, MANIFEST, Manifest
from ...engine.memory import GIB, estimate_training_memory
from ...sources.cache_key import cache_key
from ..complexity import count_model_macs, count_parameters
from .jobs import Experiment, Job
from .paper_tables import RecipeChanges, experiment_name, load_named, row_config
from .preflight import TableError, check_columns, check_data, check_schedule, describe_unused_settings, rehearse
from .tables_file import Paper, Row, Table, choose_tables

_DEFAULT_DATA_ROOT = Path('data')
_PASSES_PER_STEP = 3  # a training step costs about three forward passes


@dataclass(frozen=True)
class ReproduceRequest:
    """The flags of ``mmrs reproduce`` that say what to run."""

    paper: Paper
    out: Path
    tables: Sequence[str] = ()
    rows: Sequence[str] = ()
    seeds: int = 1
    data_root: Path | None = None
    nano: bool = False
    max_iters: int | None = None
    from_scratch: bool = False
    cfg_options: Sequence[str] = ()
    train_flags: Sequence[str] = ()
    dry_run: bool = False  # in a dry run, missing data is only a warning

    def includes(self, row: Row) -> bool:
        return not self.rows or row.name.lower() in (name.lower() for name in self.rows)


@dataclass
class PlannedTable:
    """A table, and the experiment behind each of its rows."""

    table: Table
    experiments: dict[str, Experiment] = field(default_factory=dict)  # keyed by row name, without quoted-only rows


@dataclass
class RunPlan:
    """The tables that a request selects, and the jobs that they need."""

    request: ReproduceRequest
    tables: list[PlannedTable]

    def experiments(self) -> list[Experiment]:
        """Return the experiments to train, each once."""
        by_folder = {}
        for planned in self.tables:
            for row in planned.table.implemented_rows:
                if planned.table.kind != 'cost' and self.request.includes(row):
                    by_folder[planned.experiments[row.name].folder] = planned.experiments[row.name]
        return list(by_folder.values())

    def jobs(self) -> list[Job]:
        """Return the jobs in order of seed, so that every row has a result before any gets a second seed."""
        flags, experiments = tuple(self.request.train_flags), self.experiments()
        return [Job(experiment, seed, flags) for seed in range(self.request.seeds) for experiment in experiments]


def _load_nano_manifest(root: Path, dry_run: bool) -> Manifest:
    try:
        require_dataset(root, DUBAI if root == _DEFAULT_DATA_ROOT / DUBAI.name else None)
    except InputError as error:
        if not dry_run:
            raise
        logger.warning(f'{error}\nThe estimates below assume three bands and five classes.')
        manifest = Manifest(DUBAI.name, list(DUBAI.classes), [], list(DUBAI.bands), splits={'train': [], 'val': []})
        manifest.band_mean, manifest.band_std = [0.0] * 3, [1.0] * 3
        return manifest
    if not (root / MANIFEST).is_file():
        raise InputError(f'{root} has no {MANIFEST}, which --nano needs. Run `mmrs prepare` on the data.')
    manifest = Manifest.load(root)
    if 'train' not in manifest.splits:
        raise InputError(f'{root} has no training scenes. Run `mmrs prepare` on data that has some.')
    if 'val' not in manifest.splits:
        logger.warning(f'{root} has no val scenes, so the rows are scored on the training scenes.')
    return manifest


def _is_dataset(folder: Path) -> bool:
    return (folder / MANIFEST).is_file() or (folder / IMAGES).is_dir()


def _filter_by_dataset(tables: list[Table], root: Path) -> list[Table]:
    """Return the tables that can run when --data-root is a single dataset, not the parent of several."""
    needed = dict.fromkeys(table.dataset for table in tables if table.kind != 'cost')
    if not (root / MANIFEST).is_file():
        if len(needed) > 1:
            raise InputError(
                f'{root} has no {MANIFEST} to say which of {format_list(needed)} it holds. '
                'Give its parent folder as --data-root.'
            )
        return tables
    name = Manifest.load(root).name
    if own := [table for table in tables if not table.is_benchmark and table.kind != 'cost']:
        if len(datasets := dict.fromkeys(table.dataset for table in own)) > 1:
            raise InputError(
                f'--data-root {root} is one dataset, but these tables are on {format_list(datasets)}. '
                'Give the folder that holds them, or choose a --table.'
            )
        return [table for table in tables if table.kind == 'cost' or table.dataset in (name, *datasets)]
    if needed and name not in needed:
        raise InputError(
            f'{root} holds the dataset {name!r}, but these tables are on {format_list(needed)}. '
            'With --nano, their rows run on any dataset. At full size, they need a table whose config is for this one, '
            'as `mmrs config` writes it.'
        )
    return [table for table in tables if table.kind == 'cost' or table.dataset == name]


def _select_tables(request: ReproduceRequest) -> list[Table]:
    tables = choose_tables(request.paper, request.tables)
    rows = {row.name.lower(): row for table in tables for row in table.rows}
    for name in request.rows:
        if name.lower() not in rows:
            raise InputError(
                f'There is no row {name!r}. The rows are: {format_list((row.name for row in rows.values()), 99)}.'
            )
        if rows[name.lower()].quoted_only:
            raise InputError(
                f'{name} is not implemented in mmrs, so its row is only quoted from the paper. Choose another --row.'
            )
    tables = [table for table in tables if any(map(request.includes, table.implemented_rows))]
    if not tables:
        raise InputError(f'Every row of {request.paper.title} is only quoted, so there is nothing to run. Add a row.')
    if request.nano:  # all rows use one dataset, so tables that differ only in their dataset are duplicates
        first_of_number: dict[str, Table] = {}
        for table in tables:
            first_of_number.setdefault(table.number, table)
        return list(first_of_number.values())
    if request.data_root and _is_dataset(request.data_root):
        return _filter_by_dataset(tables, request.data_root)
    return tables


def _own_data_root(paper: Paper, table: Table) -> Path:
    return Path(load_named(paper, table.config).test_dataloader.dataset.data_root)


def _move_data(config: Config, root: Path) -> None:
    """Put ``root`` in place of the tested dataset's folder. A config that trains on another folder keeps that."""
    dataloaders = [config.get(name) for name in DATALOADERS]
    propagate_data_root(config, dataloaders)
    tested = config.test_dataloader.dataset.data_root
    for settings in nested_dicts(dataloaders):
        if settings.get('data_root') == tested:
            settings['data_root'] = str(root)
    config.data_root = config.default_data_root = str(root)


def _find_data_root(request: ReproduceRequest, config: Config) -> Path:
    propagate_data_root(config, config.test_dataloader)
    root = Path(config.test_dataloader.dataset.data_root)
    if request.data_root:
        return request.data_root if _is_dataset(request.data_root) else request.data_root / root.name
    return root


def _find_nano_root(request: ReproduceRequest, tables: Sequence[Table]) -> Path:
    """Return --data-root, or else the dataset of a table with a user's own config, or else Dubai's folder."""
    own = [_own_data_root(request.paper, table) for table in tables if table.config in request.paper.own_configs]
    return request.data_root or next(filter(_is_dataset, own), _DEFAULT_DATA_ROOT / DUBAI.name)


def _identify_dataset(manifest: Manifest | None) -> str | None:
    """Return a key for a user's dataset, which stays the same if it is prepared again or elsewhere."""
    if manifest is None or manifest.name in BENCHMARKS:
        return None
    scenes = {split: [(entry.id, entry.class_counts) for entry in manifest.splits[split]] for split in manifest.splits}
    return cache_key((manifest.classes, manifest.bands, sorted(scenes.items())), 16)


@contextmanager
def _blame_row(paper: Paper, table: Table, row: Row) -> Iterator[None]:
    """Say which row of a user's file an error is about."""
    try:
        with wrap_config_errors('Its config'):
            yield
    except InputError as error:
        message = str(error).rpartition(f'{InputError.__name__}: ')[2]
        raise InputError(f'{paper.title}, table {table.number}, row {row.name!r}: {message}') from error


def _plan_row(
    request: ReproduceRequest, table: Table, row: Row, changes: RecipeChanges, root: Path, manifest: Manifest | None
) -> Experiment:
    paper, is_included = request.paper, request.includes(row)
    config = row_config(paper, table, row, changes if is_included else replace(changes, allow_full_size=True))
    if any(re.match(r'(test_dataloader\.dataset\.)?data_root=', override) for override in row.overrides):
        raise InputError("A table's rows are scored on one dataset. Put a row on other data in a table of its own.")
    _move_data(config, root)
    writes_submission = table.dataset == 'loveda' and (root / IMAGES / 'test').is_dir() and not request.nano
    folder = request.out / 'runs' / experiment_name(paper, table, row, request.nano)
    tta = paper.tta and not request.nano
    experiment = Experiment(folder, config, root, tta, writes_submission, _identify_dataset(manifest))
    if is_included and (paper.own_configs or paper.imports):
        trust_config(config)  # for the table's pictures, which come from checkpoints
        if not request.nano and (message := describe_unused_settings(paper, table, row)):
            logger.warning(message)
    if table.kind != 'cost':
        check_schedule(config, tta)
        experiment.check_same_settings()
    return experiment


def _needs_rehearsal(request: ReproduceRequest, table: Table, row: Row, experiment: Experiment) -> bool:
    """Tell whether a row is about to be trained with settings of the user's. mmrs's tests rehearse the others."""
    paper = request.paper
    is_own = bool({row.model, table.config} & set(paper.own_configs) or (row.overrides and not paper.is_builtin))
    is_changed = is_own or (request.dry_run and bool(request.cfg_options))
    is_pending = not all(Job(experiment, seed).is_scored for seed in range(request.seeds))
    return is_changed and is_pending and table.kind != 'cost' and request.includes(row)


def _check_is_distinct(paper: Paper, planned: PlannedTable, row: Row, experiment: Experiment) -> None:
    """Raise if a row would repeat an earlier one under another name."""
    for earlier in planned.table.implemented_rows:
        if (other := planned.experiments.get(earlier.name)) is None:
            continue
        message = f'It is the same experiment as {earlier.name!r}.'
        if other.folder.name.lower() == experiment.folder.name.lower():
            raise InputError(f'{message} Give it a `model` or a `set`.')
        unused = [describe_unused_settings(paper, planned.table, each) for each in (row, earlier)]
        if any(unused) and experiment.is_same_as(other):
            raise InputError(f'{message} {unused[0] or unused[1]}')


def _plan_table(
    request: ReproduceRequest, table: Table, changes: RecipeChanges, root: Path, manifest: Manifest | None
) -> PlannedTable:
    """Plan a table's rows. The mistakes of all of them are reported together."""
    planned, problems = PlannedTable(table), []
    for row in table.implemented_rows:
        try:
            with _blame_row(request.paper, table, row):
                experiment = _plan_row(request, table, row, changes, root, manifest)
                _check_is_distinct(request.paper, planned, row, experiment)
                if _needs_rehearsal(request, table, row, experiment):
                    has_own_data = manifest and not request.nano and any('dataloader' in text for text in row.overrides)
                    rehearse(
                        Config(experiment.settings()),
                        check_data(table, experiment.config) if has_own_data else manifest,
                    )
            planned.experiments[row.name] = experiment
        except InputError as error:
            problems.append(str(error))
    if len(problems) == 1:
        raise InputError(problems[0])
    raise_problems(f'{plural(len(problems), "row")} cannot run:', problems, limit=8)
    return planned


def _check_shared_folders(plan: RunPlan) -> None:
    """Raise if rows of different tables would share a folder, and so one run, although they differ."""
    first: dict[str, tuple[str, Experiment]] = {}
    for planned in plan.tables:
        for name, experiment in planned.experiments.items():
            row = f'{name!r} of table {planned.table.number}'
            other_row, other = first.setdefault(experiment.folder.name.lower(), (row, experiment))
            if other is not experiment and planned.table.kind != 'cost' and not other.is_same_as(experiment):
                raise InputError(f'{row} and {other_row} differ, but would share {other.folder}. Rename a config.')


def plan_runs(request: ReproduceRequest) -> RunPlan:
    """Plan the requested tables. Warn of and skip those whose data is missing, and raise if no run is left."""
    tables = _select_tables(request)
    nano_root = _find_nano_root(request, tables)
    nano_data = _load_nano_manifest(nano_root, request.dry_run) if request.nano else None
    changes = RecipeChanges(nano_data, request.max_iters, request.from_scratch, request.cfg_options)
    plan = RunPlan(request, [])
    tables_by_problem: dict[str, list[str]] = {}
    for table in tables:
        check_columns(table, None)
        root, manifest = nano_root, nano_data
        if not request.nano:
            config = load_named(request.paper, table.config)
            apply_options(config, request.cfg_options)
            root = _find_data_root(request, config)
            _move_data(config, root)
            try:
                manifest = None if table.kind == 'cost' else check_data(table, config)
            except TableError:
                raise
            except InputError as error:
                tables_by_problem.setdefault(str(error), []).append(table.number)
                if not request.dry_run:
                    continue
        plan.tables.append(_plan_table(request, table, changes, root, manifest))
    _check_shared_folders(plan)

    problems = [
        f'{"Table" if len(numbers) == 1 else "Tables"} {format_list(numbers, 20)} cannot run. {problem}'
        for problem, numbers in tables_by_problem.items()
    ]
    if problems and not plan.experiments():
        raise InputError('\n'.join(problems))
    for problem in problems:
        logger.warning(problem)
    return plan


@dataclass(frozen=True)
class _TrainingEstimate:
    """The estimated size, compute and memory of training one experiment."""

    parameters: int
    crop_flops: int  # one forward pass on one crop
    run_flops: int  # the whole training
    memory: int | None  # peak bytes, if the network can run on the meta device


def _estimate_training(config: Config, precision: str, accumulate: int) -> _TrainingEstimate:
    card, batch = ModelCard.from_config(config.model, {}), config.train_dataloader.batch_size
    memory = model = None
    with suppress(RuntimeError, TypeError):  # a user's module may read values, which the meta device lacks
        model = build_without_weights(config.model)
        memory = estimate_training_memory(config, batch // accumulate, precision)
    model = model or build_model(config.model)
    macs = count_model_macs(model, len(card.bands), card.window)
    flops = 2 * (macs.layers + macs.products)
    return _TrainingEstimate(
        count_parameters(model), flops, _PASSES_PER_STEP * flops * batch * config.train_cfg.max_iters, memory
    )


def _format_flops(count: float) -> str:
    for prefix, unit in (('E', 1e18), ('P', 1e15), ('T', 1e12)):
        if count >= unit:
            return f'{count / unit:.1f} {prefix}FLOP'
    return f'{count / 1e9:.2f} GFLOP'


def describe_dry_run(plan: RunPlan, precision: str, accumulate: int) -> Iterator[str]:
    """Yield a dry run's lines as they are computed. All but the commands are shell comments."""
    jobs = plan.jobs()
    to_run = total_flops = max_memory = 0
    for experiment in plan.experiments():
        rows = [
            f'{name} (table {planned.table.number})'
            for planned in plan.tables
            for name, other in planned.experiments.items()
            if other.folder == experiment.folder
        ]
        with wrap_config_errors(experiment.folder.name):
            estimate = _estimate_training(experiment.config, precision, accumulate)
        memory = (
            f'about {estimate.memory / GIB:.1f} GiB of memory in {precision}' if estimate.memory else 'memory unknown'
        )
        yield f'# {", ".join(rows)}'
        yield (
            f'# {estimate.parameters / 1e6:.2f} M parameters, {_format_flops(estimate.crop_flops)} per crop, '
            f'{_format_flops(estimate.run_flops)} to train, {memory}'
        )
        for job in (job for job in jobs if job.experiment.folder == experiment.folder):
            if not job.pending_steps():
                yield f'# seed {job.seed} is finished'
                continue
            to_run += 1
            total_flops += estimate.run_flops
            max_memory = max(max_memory, estimate.memory or 0)
            yield from (f'mmrs {format_command(step.command)}' for step in job.pending_steps())
        yield ''
    for planned in plan.tables:
        table = planned.table
        if table.kind == 'cost':
            networks = plural(len(planned.experiments), 'network')
            yield f'# Table {table.number} needs no training: it measures {networks}.'
        if quoted := [row.name for row in table.rows if row.quoted_only]:
            yield f'# Quoted only in table {table.number}: {", ".join(quoted)}'
    yield (
        f'# {to_run} of {plural(len(jobs), "run")} to do: {_format_flops(total_flops)}, and at most '
        f'{max_memory / GIB:.1f} GiB on a device. Nothing was written: each config.py appears only without --dry-run.'
    )
