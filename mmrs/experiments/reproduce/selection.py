"""Planning ``mmrs reproduce``: selecting the experiments, finding their data, and describing a dry run."""

import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from mmengine.config import Config

from ...checkpoints.builder import build_without_weights
from ...checkpoints.card import ModelCard
from ...common.config import wrap_config_errors
from ...common.errors import InputError, format_list, logger, plural
from ...datasets.catalog import Catalog, Selection, load_catalog, require_dataset
from ...datasets.facts import BENCHMARKS, DUBAI
from ...datasets.manifest import IMAGES, MANIFEST, Manifest
from ...engine.memory import GIB, estimate_training_memory
from ...evaluation.protocols import list_protocols
from ..complexity import count_model_macs, count_parameters
from .jobs import Experiment, Job
from .paper_tables import Paper, RecipeChanges, Row, Table, choose_tables, experiment_name, row_config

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


def _load_split(root: Path, table: Table, config: Config, loader: str) -> Catalog:
    dataset = config[loader].dataset
    selection = Selection(dataset.split, dataset.get('scenes'), bands=dataset.get('bands'))
    return load_catalog(root, selection, BENCHMARKS[table.dataset])


def _check_data(root: Path, table: Table, config: Config) -> None:
    """Check a table's training and test data now, so that a problem does not surface after days of training."""
    _load_split(root, table, config, 'train_dataloader')
    tested = _load_split(root, table, config, 'test_dataloader')
    if table.protocol not in [protocol.name for protocol in list_protocols(table.dataset, tested.scenes[0].labels)]:
        logger.warning(
            f"{root} lacks the labels for {table.protocol}, so table {table.number} will not be under the paper's "
            'protocol. Prepare both the full and the eroded labels.'
        )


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
    if needed and name not in needed:
        raise InputError(
            f'{root} holds the dataset {name!r}, but these tables are on {format_list(needed)}. '
            'With --nano, their rows run on any dataset.'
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
    if request.nano:  # all rows use one dataset, so tables that differ only in their dataset are duplicates
        first_of_number: dict[str, Table] = {}
        for table in tables:
            first_of_number.setdefault(table.number, table)
        return list(first_of_number.values())
    if request.data_root and _is_dataset(request.data_root):
        return _filter_by_dataset(tables, request.data_root)
    return tables


def _paper_data_root(request: ReproduceRequest, config: Config) -> Path:
    if request.data_root and _is_dataset(request.data_root):
        return request.data_root
    return (request.data_root or _DEFAULT_DATA_ROOT) / Path(config.data_root).name


def _plan_table(request: ReproduceRequest, table: Table, recipe_changes: RecipeChanges, root: Path) -> PlannedTable:
    paper, planned = request.paper, PlannedTable(table)
    has_test_split = (root / IMAGES / 'test').is_dir()
    writes_submission = table.dataset == 'loveda' and has_test_split and not request.nano
    for row in table.implemented_rows:
        folder = request.out / 'runs' / experiment_name(paper, table, row, request.nano)
        config = row_config(paper, table, row, recipe_changes)
        planned.experiments[row.name] = Experiment(
            folder, config, root, paper.tta and not request.nano, writes_submission
        )
        if table.kind != 'cost':
            planned.experiments[row.name].check_same_settings()
    return planned


def plan_runs(request: ReproduceRequest) -> RunPlan:
    """Plan the requested tables. Warn of and skip those whose data is missing, and raise if no run is left."""
    tables = _select_tables(request)
    nano_root = request.data_root or _DEFAULT_DATA_ROOT / DUBAI.name
    nano_data = _load_nano_manifest(nano_root, request.dry_run) if request.nano else None
    recipe_changes = RecipeChanges(nano_data, request.max_iters, request.from_scratch, request.cfg_options)
    plan = RunPlan(request, [])
    tables_by_problem: dict[str, list[str]] = {}
    for table in tables:
        config = row_config(request.paper, table, Row('unmodified'), recipe_changes)
        root = nano_root if request.nano else _paper_data_root(request, config)
        if table.kind != 'cost' and not request.nano:
            try:
                _check_data(root, table, config)
            except InputError as error:
                tables_by_problem.setdefault(str(error), []).append(table.number)
                if not request.dry_run:
                    continue
        plan.tables.append(_plan_table(request, table, recipe_changes, root))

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
    memory: int  # peak bytes


def _estimate_training(config: Config, precision: str, accumulate: int) -> _TrainingEstimate:
    card, batch = ModelCard.from_config(config.model, {}), config.train_dataloader.batch_size
    model = build_without_weights(config.model)
    macs = count_model_macs(model, len(card.bands), card.window)
    flops = 2 * (macs.layers + macs.products)
    memory = estimate_training_memory(config, batch // accumulate, precision)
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
        yield f'# {", ".join(rows)}'
        yield (
            f'# {estimate.parameters / 1e6:.2f} M parameters, {_format_flops(estimate.crop_flops)} per crop, '
            f'{_format_flops(estimate.run_flops)} to train, about {estimate.memory / GIB:.1f} GiB of memory '
            f'in {precision}'
        )
        for job in (job for job in jobs if job.experiment.folder == experiment.folder):
            if not job.pending_steps():
                yield f'# seed {job.seed} is finished'
                continue
            to_run += 1
            total_flops += estimate.run_flops
            max_memory = max(max_memory, estimate.memory)
            yield from (f'mmrs {shlex.join(step.command)}' for step in job.pending_steps())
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
