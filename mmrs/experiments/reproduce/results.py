"""A paper's table with our figures beside the quoted ones."""

import copy
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from mmengine.model import revert_sync_batchnorm
from torch import Tensor, nn

from ...checkpoints.builder import build_model
from ...checkpoints.card import ModelCard
from ...common.config import drop_pretrained
from ...common.device.compute import Compute
from ...evaluation.results import MEANS
from ..compare.comparison import Comparison, compare, spread_json
from ..compare.costs import Costs, measure, unless_it_fails
from ..compare.report import (
    cells,
    class_column,
    cost_columns,
    cost_note,
    lead_columns,
    mean_column,
    picture_sections,
    write_outputs,
)
from ..compare.runs import Entry, Run, read_metrics
from ..compare.tables import Column, Document, Sheet
from .jobs import Experiment, scored_jobs
from .paper_tables import Row, Table
from .selection import PlannedTable, ReproduceRequest

# The papers' columns of costs: a title, and our figure in their unit. They count the layers alone.
COST_COLUMNS: dict[str, tuple[str, Callable[[Costs], float]]] = {
    'parameters': ('parameters (M)', lambda costs: costs.parameters / 1e6),
    'GMAC': ('GMAC in layers', lambda costs: costs.layer_macs / 1e9),
    'GFLOP': ('GFLOP in layers', lambda costs: 2 * costs.layer_macs / 1e9),
    'images/s': ('images a second', lambda costs: 1 / costs.seconds),
    'seconds': ('time (ms)', lambda costs: costs.seconds * 1e3),
    'memory': ('memory (MB)', lambda costs: costs.memory / 1e6),
}


class _FixedMaps(nn.Module):
    """Stands in for a backbone, so that only the head is counted and timed."""

    def __init__(self, backbone: nn.Module, image: Tensor) -> None:
        super().__init__()
        with torch.no_grad():
            shapes = [x.shape for x in backbone.to('meta')(image.to('meta'))]
        for number, shape in enumerate(shapes):
            self.register_buffer(f'map{number}', torch.rand(shape).contiguous(memory_format=torch.channels_last))

    def forward(self, image: Tensor) -> tuple[Tensor, ...]:
        return tuple(self.buffers())


def _network_costs(experiment: Experiment, head_only: bool, compute: Compute) -> Costs:
    config = copy.deepcopy(experiment.config)
    drop_pretrained(config)
    config.model.auxiliary_head = None
    card, segmentor = ModelCard.from_config(config.model, {}), revert_sync_batchnorm(build_model(config.model))
    if head_only:
        segmentor.backbone = _FixedMaps(segmentor.backbone, torch.empty(1, len(card.bands), *card.window))
    return measure(segmentor, card, compute)


def _quoted_column(table: Table, key: str, title: str) -> Column:
    scale = 1e3 if key == 'seconds' else 1.0
    return Column(
        f'{title}, quoted', [scale * row.quoted[key] if key in row.quoted else None for row in table.rows], 'g'
    )


def _seeds_cell(row: Row, entry: Entry | None) -> int | str:
    if entry:
        return len(entry.runs)
    return 'quoted only' if row.quoted_only else 'not run'


class TableWriter:
    """Writes tables from whichever of their runs are finished. Each network is measured once."""

    def __init__(self, request: ReproduceRequest, compute: Compute, with_costs: bool = True) -> None:
        self.request, self.compute, self.with_costs = request, compute, with_costs
        self._costs: dict[Path, Costs | None] = {}

    def _costs_of(self, planned: PlannedTable, row: Row) -> Costs | None:
        experiment, head_only = planned.experiments[row.name], bool(planned.table.head_at)
        if experiment.folder not in self._costs:
            self._costs[experiment.folder] = unless_it_fails(
                row.name, lambda: _network_costs(experiment, head_only, self.compute)
            )
        return self._costs[experiment.folder]

    def _entry(self, planned: PlannedTable, row: Row) -> Entry | None:
        if row.quoted_only or planned.table.kind == 'cost':
            return None
        runs = [
            Run(job.folder, read_metrics(job.folder), job.seed) for job in scored_jobs(planned.experiments[row.name])
        ]
        return Entry(row.name, runs) if runs else None

    def _comparison(self, table: Table, entries: Sequence[Entry]) -> Comparison:
        """Under the paper's protocol where the data allows, and against the paper's own network where it has a row."""
        has_protocol = all(table.protocol in run.metrics['protocols'] for entry in entries for run in entry.runs)
        own = [row.name for row in table.implemented_rows if not (row.model or row.switches or row.crop_size)]
        reference = next((entry.name for entry in entries if entry.name in own), None)
        return compare(entries, table.protocol if has_protocol and not self.request.nano else None, reference)

    def _for_oa(self, table: Table, comparison: Comparison) -> Comparison:
        """The same runs under the protocol of the paper's OA."""
        if table.oa_protocol and comparison.protocol.name == table.protocol and not self.request.nano:
            return compare(comparison.entries, table.oa_protocol)
        return comparison

    def _caveats(self, table: Table, comparison: Comparison | None) -> list[str]:
        request, notes = self.request, []
        if request.nano:
            notes.append(
                'These are nano networks with a recipe and data of their own. Their figures do not compare with the '
                "paper's, which are shown only for the order of the rows."
            )
        elif comparison and comparison.protocol.name != table.protocol:
            notes.append(f"The data lacks the labels for the paper's {table.protocol}, so the figures do not compare.")
        elif comparison and table.quoted_split == 'test':
            notes.append(
                "The quoted figures are the test server's and ours are on val, so they do not compare. Where the test "
                "split is prepared, each run's test_server folder has the file to upload."
            )
        elif comparison and table.quoted_split:
            notes.append('The paper does not say which split it scored. Ours are on val.')
        changes = list(request.options)
        if request.max_iters:
            changes.insert(0, f'--max-iters {request.max_iters}')
        if request.from_scratch:
            changes.append('no pretrained weights')
        if changes:
            notes.append(f'The recipe was changed for every row: {", ".join(changes)}.')
        return notes + (comparison.caveats() if comparison else [])

    def _score_sheets(self, table: Table, comparison: Comparison, entries: Sequence[Entry | None]) -> list[Sheet]:
        scores = [Column('seeds', list(map(_seeds_cell, table.rows, entries)))]
        if self.request.nano:
            scores += [mean_column(comparison, entries, 'mIoU'), _quoted_column(table, 'mIoU', 'mIoU')]
            by_class = [class_column(comparison, entries, name) for name in comparison.classes]
            return [
                Sheet('Scores', scores + lead_columns(comparison, entries)),
                Sheet('IoU by class', by_class, 'IoU '),
            ]
        for key in (key for key in MEANS if key in table.columns):
            source = self._for_oa(table, comparison) if key == 'OA' else comparison
            scores += [mean_column(source, entries, key), _quoted_column(table, key, key)]
        by_class = []
        for name in comparison.classes:
            by_class.append(class_column(comparison, entries, name, table.per_class))
            if name in table.columns:
                by_class.append(_quoted_column(table, name, name))
        sheets = [Sheet('Scores', scores), Sheet(f'{table.per_class} by class', by_class, f'{table.per_class} ')]
        if leads := lead_columns(comparison, entries):
            sheets.insert(1, Sheet('Leads', leads))
        return sheets

    def _cost_sheet(self, table: Table, costs: Sequence[Costs | None]) -> Sheet:
        """Ours, with each that the paper quotes beside its counterpart."""
        columns = cost_columns(costs)
        for key, (title, figure_of) in COST_COLUMNS.items():
            if key in table.columns:
                if title not in (column.title for column in columns):
                    columns.append(Column(title, cells(costs, figure_of)))
                place = [column.title for column in columns].index(title)
                columns.insert(place + 1, _quoted_column(table, key, title))
        return Sheet('Costs', columns)

    def stem(self, table: Table) -> Path:
        data = 'nano' if self.request.nano else table.dataset
        parts = dict.fromkeys([self.request.paper.name, 'table', table.number, data])
        return self.request.out / '-'.join(parts)

    def write(self, planned: PlannedTable) -> Document | None:
        """None for a table of scores that has no finished run."""
        table, paper = planned.table, self.request.paper
        entries = [self._entry(planned, row) for row in table.rows]
        finished = [entry for entry in entries if entry]
        comparison = self._comparison(table, finished) if finished else None
        if comparison is None and table.kind != 'cost':
            return None

        title = f'{paper.title}, table {table.number}: {table.title}'
        document = Document(title, [row.name for row in table.rows], [], self._caveats(table, comparison))
        pictures: list[str] = []
        if comparison:
            document.title += f', on {comparison.metrics["dataset"]}'
            document.sheets += self._score_sheets(table, comparison, entries)
            document.notes += comparison.method()
            data_root = planned.experiments[finished[0].name].data_root
            pictures = picture_sections(comparison, data_root, self.compute)
        costs = self._add_costs(document, planned, entries)
        if comparison:
            comparison.costs = costs
        document.notes.append(f"Quoted figures are the paper's, on {table.dataset}. {table.note}".strip())
        if comparison and self._for_oa(table, comparison) is not comparison:
            document.notes.append(f"The paper's OA probably leaves clutter out, so ours is under {table.oa_protocol}.")
        write_outputs(self.stem(table), document, self._json(table, document, comparison, costs), pictures)
        return document

    def _add_costs(
        self, document: Document, planned: PlannedTable, entries: Sequence[Entry | None]
    ) -> dict[str, Costs | None]:
        table, costs = planned.table, {}
        for row, entry in zip(table.rows, entries, strict=True):
            if table.kind == 'cost':
                is_measured = not row.quoted_only and self.request.wants(row)
            else:
                is_measured = entry is not None and self.with_costs
            costs[row.name] = self._costs_of(planned, row) if is_measured else None
        if table.kind == 'cost' or any(costs.values()):
            document.sheets.append(self._cost_sheet(table, list(costs.values())))
            document.notes.append(cost_note(str(self.compute)))
        return costs

    def _json(
        self, table: Table, document: Document, comparison: Comparison | None, costs: dict[str, Costs | None]
    ) -> dict[str, Any]:
        """A comparison's, with every row of the paper and its quoted figures."""
        data: dict[str, Any] = comparison.as_json() if comparison else {'rows': []}
        ours = {row['name']: row for row in data['rows']}
        if comparison:
            for_oa = self._for_oa(table, comparison)
            data['oa_protocol'] = for_oa.protocol.name
            for entry in comparison.entries:
                ours[entry.name]['OA'] = spread_json(for_oa.mean_score(entry, 'OA'))
        rows = []
        for row in table.rows:
            measured = costs[row.name]
            manifest = {'name': row.name, 'quoted_only': row.quoted_only, 'quoted': row.quoted}
            rows.append({**manifest, 'runs': [], **ours.get(row.name, {}), 'costs': measured and measured.as_json()})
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
