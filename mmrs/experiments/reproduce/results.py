"""Writing a paper's table with our results beside the published ones."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from mmengine.model import revert_sync_batchnorm
from torch import Tensor, nn

from ...checkpoints.builder import build_model
from ...checkpoints.card import ModelCard
from ...common.config import config_folder, drop_pretrained
from ...common.device.compute import Compute
from ...common.errors import InputError
from ...datasets.scene import Scene
from ...evaluation.results import HEADLINE_METRICS, SUMMARY_METRICS
from ..compare.comparison import Comparison, compare, mean_std_json
from ..compare.costs import Costs, measure_costs, try_measure
from ..compare.figures import Figures, draw_figures
from ..compare.outputs import write_outputs
from ..compare.report import (
    build_main_table,
    class_column,
    cost_columns,
    cost_note,
    difference_columns,
    make_cells,
    mean_column,
    share_window,
)
from ..compare.runs import Entry, Run, read_metrics
from ..compare.tables import Column, Document, MainTable, Sheet
from ..places import PlaceChoice
from .jobs import Experiment, find_scored_jobs
from .preflight import load_catalogs
from .selection import PlannedTable, ReproduceRequest
from .tables_file import Row, Table

_BIBLIOGRAPHY = 'papers.bib'  # in the configs' folder
# For each cost column in tables.yaml: its title, and a function that gives our value in that title's unit.
# The papers' MACs and FLOPs leave out attention's matrix products.
COST_COLUMNS: dict[str, tuple[str, Callable[[Costs], float | None]]] = {
    'parameters': ('parameters (M)', lambda costs: costs.parameters / 1e6),
    'GMAC': ('GMAC in layers', lambda costs: costs.layer_macs / 1e9),
    'GFLOP': ('GFLOP in layers', lambda costs: 2 * costs.layer_macs / 1e9),
    'images/s': ('images/s', lambda costs: costs.seconds and 1 / costs.seconds),
    'seconds': ('time (ms)', lambda costs: costs.seconds and costs.seconds * 1e3),
    'memory': ('memory (MB)', lambda costs: costs.memory and costs.memory / 1e6),
}


class _ConstantBackbone(nn.Module):
    """A stand-in for a backbone, with constant features, so that only the head is counted and timed."""

    def __init__(self, backbone: nn.Module, image: Tensor) -> None:
        super().__init__()
        with torch.no_grad():
            shapes = [x.shape for x in backbone.to('meta')(image.to('meta'))]
        for index, shape in enumerate(shapes):
            self.register_buffer(f'feats{index}', torch.rand(shape).contiguous(memory_format=torch.channels_last))

    def forward(self, image: Tensor) -> tuple[Tensor, ...]:
        return tuple(self.buffers())


def _measure_experiment(experiment: Experiment, head_only: bool, compute: Compute) -> Costs:
    config = copy.deepcopy(experiment.config)
    drop_pretrained(config)
    config.model.auxiliary_head = None
    card, segmentor = ModelCard.from_config(config.model, {}), revert_sync_batchnorm(build_model(config.model))
    if head_only:
        segmentor.backbone = _ConstantBackbone(segmentor.backbone, torch.empty(1, len(card.bands), *card.window))
    return measure_costs(segmentor, card, compute)


def _choose_format(figures: Sequence[float]) -> str:
    """Return a format with as many decimals as the paper printed. YAML drops trailing zeros, so ask every figure."""
    return f'.{max((len(f"{figure:f}".rstrip("0").partition(".")[2]) for figure in figures), default=0)}f'


def _quoted_score_format(table: Table) -> str:
    return _choose_format([value for row in table.rows for key, value in row.quoted.items() if key not in COST_COLUMNS])


def _quoted_columns(table: Table, key: str, title: str) -> list[Column]:
    """Return the column of the paper's figures for ``key``, or no column if it has none. They are never in bold."""
    scale = 1e3 if key == 'seconds' else 1.0  # times are shown in ms
    cells = [scale * row.quoted[key] if key in row.quoted else None for row in table.rows]
    figures = [cell for cell in cells if cell is not None]
    format_spec = _choose_format(figures) if key in COST_COLUMNS else _quoted_score_format(table)
    return [Column(f'{title}, quoted', cells, format_spec)] if figures else []


def _has_quotes(table: Table) -> bool:
    return any(row.quoted for row in table.rows)


def _add_quoted_rows(main: MainTable, table: Table, entries: Sequence[Entry | None]) -> MainTable:
    """Return the main table with the paper's rows below ours. A row that has not run is left to its quoted one."""
    quoted = [row for row in table.rows if any(column.title in row.quoted for column in main.columns)]
    kept = [index for index, row in enumerate(table.rows) if entries[index] or row not in quoted]
    names = [*(main.row_names[index] for index in kept), *(f'{row.name} (quoted)' for row in quoted)]
    format_spec, columns = _quoted_score_format(table), []
    for column in main.columns:
        # As text, the paper's figures keep their own decimals and do not compete with ours for the bold.
        figures = [row.quoted.get(column.title) for row in quoted]
        texts = make_cells(figures, lambda figure: f'{figure:{format_spec}}')
        columns.append(replace(column, cells=[*(column.cells[index] for index in kept), *texts]))
    return replace(main, columns=columns, row_names=names, first_quoted=len(kept) if quoted else None)


def _seeds_cell(row: Row, entry: Entry | None) -> int | str:
    if entry:
        return len(entry.runs)
    return 'quoted only' if row.quoted_only else 'not run'


def _load_test_scenes(planned: PlannedTable) -> list[Scene]:
    """Return the scenes that a table's rows are scored on, whether or not they have run."""
    if planned.table.kind == 'cost':
        return []
    experiment = next(iter(planned.experiments.values()))
    return load_catalogs(experiment.config.test_dataloader)[0].scenes


def check_places(tables: Sequence[PlannedTable], choice: PlaceChoice) -> None:
    """Raise unless each chosen place is in some table's scenes, so that a mistake does not surface after training."""
    if not choice.places:
        return
    if not (scenes := [scene for planned in tables for scene in _load_test_scenes(planned)]):
        raise InputError('A table of costs shows no predictions. Leave out --at, or choose a --table of scores.')
    choice.check(scenes)


class TableWriter:
    """Writes a paper's tables from the runs that have finished, measuring each network's costs only once."""

    def __init__(
        self, request: ReproduceRequest, compute: Compute, with_costs: bool = True, places: PlaceChoice | None = None
    ) -> None:
        self.request, self.compute, self.with_costs = request, compute, with_costs
        self.places = places or PlaceChoice()
        self._costs: dict[Path, Costs | None] = {}

    def _measure_row(self, planned: PlannedTable, row: Row) -> Costs | None:
        experiment, head_only = planned.experiments[row.name], bool(planned.table.head_at)
        if experiment.folder not in self._costs:
            self._costs[experiment.folder] = try_measure(
                row.name, lambda: _measure_experiment(experiment, head_only, self.compute)
            )
        return self._costs[experiment.folder]

    def _load_entry(self, planned: PlannedTable, row: Row) -> Entry | None:
        if row.quoted_only or planned.table.kind == 'cost':
            return None
        runs = [
            Run(job.folder, read_metrics(job.folder), job.seed)
            for job in find_scored_jobs(planned.experiments[row.name])
        ]
        return Entry(row.name, runs) if runs else None

    def _compare(self, planned: PlannedTable, entries: Sequence[Entry]) -> Comparison:
        """Compare under the paper's protocol if the data allows, with the unmodified network's row as the reference."""
        table = planned.table
        has_protocol = all(table.protocol in run.metrics['protocols'] for entry in entries for run in entry.runs)
        unmodified = [row.name for row in table.implemented_rows if not (row.model or row.overrides or row.crop_size)]
        reference = next((entry.name for entry in entries if entry.name in unmodified), None)
        protocol = table.protocol if has_protocol and not self.request.nano else None
        return compare(entries, protocol, reference, planned.experiments[entries[0].name].data_root)

    def _under_oa_protocol(self, table: Table, comparison: Comparison) -> Comparison:
        """Return the comparison under the table's ``oa_protocol``, or unchanged if that does not apply."""
        if table.oa_protocol and comparison.protocol.name == table.protocol and not self.request.nano:
            return compare(comparison.entries, table.oa_protocol)
        return comparison

    def _caveats(self, table: Table, comparison: Comparison | None) -> list[str]:
        request, notes = self.request, []
        if request.nano and not _has_quotes(table):
            notes.append('These are small (--nano) networks, trained with the nano recipe.')
        elif request.nano:
            notes.append(
                'These are small (--nano) networks, trained with different settings and data. The results are not '
                "comparable with the paper's, which are shown only so that the rankings can be compared."
            )
        elif comparison and table.protocol not in (None, comparison.protocol.name):
            notes.append(
                f"The data lacks the labels for the paper's {table.protocol}, so the scores are not comparable."
            )
        elif comparison and table.quoted_split == 'test':
            notes.append(
                'The quoted scores are from the test server and ours are on val, so they are not comparable. If the '
                "test split is prepared, each run's test_server folder has the file to upload."
            )
        elif comparison and table.quoted_split:
            notes.append('The paper does not say which split it scored. Our scores are on val.')
        changes = list(request.cfg_options)
        if request.max_iters:
            changes.insert(0, f'--max-iters {request.max_iters}')
        if request.from_scratch:
            changes.append('no pretrained weights')
        if changes:
            notes.append(f'The recipe was changed for every row: {", ".join(changes)}.')
        return notes + (comparison.caveats() if comparison else [])

    def _add_scores(
        self, document: Document, table: Table, comparison: Comparison, entries: Sequence[Entry | None]
    ) -> None:
        """Add the main table to ``document``, and the sheets that have our scores beside the paper's."""
        is_nano = self.request.nano
        metric = 'IoU' if is_nano else table.per_class
        keys = [key for key in table.columns if key in SUMMARY_METRICS and not is_nano] or HEADLINE_METRICS
        for_oa = self._under_oa_protocol(table, comparison)
        means = {key: mean_column(for_oa if key == 'OA' else comparison, entries, key) for key in keys}
        classes = {name: class_column(comparison, entries, name, metric) for name in comparison.classes}
        main = build_main_table(document.row_names, list(classes.values()), list(means.values()), metric)
        # With --nano the paper's scores are from other data, so they stay out of the main table.
        document.main_table = main if is_nano else _add_quoted_rows(main, table, entries)

        scores, by_class = [Column('seeds', list(map(_seeds_cell, table.rows, entries)))], []
        for key in ['mIoU'] if is_nano else sorted(means, key=SUMMARY_METRICS.index):
            scores += [means[key], *_quoted_columns(table, key, key)]
        for name, column in classes.items():
            by_class += [column] if is_nano else [column, *_quoted_columns(table, name, name)]
        differences = difference_columns(comparison, entries)
        document.sheets.append(Sheet('Scores', scores + differences if is_nano else scores))
        if differences and not is_nano:
            document.sheets.append(Sheet('Differences', differences))
        document.sheets.append(Sheet(f'{metric} by class', by_class, f'{metric} ', csv_only=True))

    def _cost_sheet(self, table: Table, costs: Sequence[Costs | None]) -> Sheet:
        """Return the sheet of costs, with each of the paper's columns beside the one that we measured."""
        columns = cost_columns(costs)
        for key, (title, get_value) in COST_COLUMNS.items():
            if key in table.columns:
                if title not in (column.title for column in columns):
                    best = max if key == 'images/s' else min
                    columns.append(
                        Column(title, make_cells(costs, get_value), best=best if share_window(costs) else None)
                    )
                after = [column.title for column in columns].index(title) + 1
                columns[after:after] = _quoted_columns(table, key, title)
        return Sheet('Costs', columns)

    def _places_in(self, planned: PlannedTable) -> PlaceChoice:
        """Return the chosen places that are in this table's dataset. With none, they are chosen automatically."""
        scenes = _load_test_scenes(planned) if self.places.places else []
        return replace(self.places, places=tuple(place for place in self.places.places if place.find_scene(scenes)))

    def stem(self, table: Table) -> Path:
        """Return the path of a table's files, without a suffix."""
        data = 'nano' if self.request.nano else table.dataset
        parts = dict.fromkeys([self.request.paper.name, 'table', table.number, data])
        return self.request.out / '-'.join(parts)

    def write(self, planned: PlannedTable) -> Document | None:
        """Write a table's files and return its document, or None for a table of scores with no finished run."""
        table, paper = planned.table, self.request.paper
        entries = [self._load_entry(planned, row) for row in table.rows]
        finished = [entry for entry in entries if entry]
        comparison = self._compare(planned, finished) if finished else None
        if comparison is None and table.kind != 'cost':
            return None

        title = f'{paper.title}, table {table.number}' + (f': {table.title}' if table.title else '')
        document = Document(title, [row.name for row in table.rows], [], self._caveats(table, comparison))
        figures = Figures()
        if comparison:
            document.title += f', on {comparison.dataset_name}'
            self._add_scores(document, table, comparison, entries)
            document.notes += comparison.method_notes()
            figures = draw_figures(comparison, self.compute, self._places_in(planned))
        costs = self._add_costs(document, planned, entries)
        if comparison:
            comparison.costs = costs
        source = f"the paper's, on {table.dataset}" if paper.is_builtin else f'from {paper.path.name}'
        on_quotes = f'Quoted numbers are {source}. They were not measured here, and are never in bold. '
        if note := f'{on_quotes if _has_quotes(table) else ""}{table.note}'.strip():
            document.notes.append(note)
        if comparison and self._under_oa_protocol(table, comparison) is not comparison:
            document.notes.append(f"The paper's OA probably leaves clutter out, so ours is under {table.oa_protocol}.")
        data, bibliography = self._as_json(table, document, comparison, costs), config_folder() / _BIBLIOGRAPHY
        write_outputs(self.stem(table), document, data, figures, bibliography=bibliography.read_bytes())
        return document

    def _add_costs(
        self, document: Document, planned: PlannedTable, entries: Sequence[Entry | None]
    ) -> dict[str, Costs | None]:
        """Measure the rows' costs, add them to ``document``, and return them by row name."""
        table, costs = planned.table, {}
        for row, entry in zip(table.rows, entries, strict=True):
            if table.kind == 'cost':
                is_measured = not row.quoted_only and self.request.includes(row)
            else:
                is_measured = entry is not None and self.with_costs
            costs[row.name] = self._measure_row(planned, row) if is_measured else None
        if table.kind == 'cost' or any(costs.values()):
            document.sheets.append(self._cost_sheet(table, list(costs.values())))
            document.notes.append(cost_note(str(self.compute), list(costs.values())))
        return costs

    def _as_json(
        self, table: Table, document: Document, comparison: Comparison | None, costs: dict[str, Costs | None]
    ) -> dict[str, Any]:
        """Return the comparison's JSON, extended by every row of the paper and its quoted numbers."""
        data: dict[str, Any] = comparison.as_json() if comparison else {'rows': []}
        ours = {row['name']: row for row in data['rows']}
        if comparison:
            for_oa = self._under_oa_protocol(table, comparison)
            data['oa_protocol'] = for_oa.protocol.name
            for entry in comparison.entries:
                ours[entry.name]['OA'] = mean_std_json(for_oa.mean_score(entry, 'OA'))
        rows = []
        for row in table.rows:
            measured = costs[row.name]
            from_paper = {'name': row.name, 'quoted_only': row.quoted_only, 'quoted': row.quoted}
            rows.append({**from_paper, 'runs': [], **ours.get(row.name, {}), 'costs': measured and measured.as_json()})
        return {
            'paper': self.request.paper.title,
            'table': table.number,
            'nano': self.request.nano,
            **data,
            'hardware': str(self.compute),
            'caveats': document.caveats,
            'notes': document.notes,
            'rows': rows,
        }
