"""A comparison's tables: the columns of its scores, differences and costs."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from ...evaluation.object_report import TITLES
from ...evaluation.results import HEADLINE_METRICS
from .comparison import Comparison
from .costs import Costs
from .runs import Entry
from .significance import Difference
from .tables import Cell, Column, Document, MainTable, Sheet

Item = TypeVar('Item')


def make_cells(items: Sequence[Item | None], to_cell: Callable[[Item], Cell]) -> list[Cell]:
    """Convert each item to a cell. None, as for a row without runs, gives an empty cell."""
    return [None if item is None else to_cell(item) for item in items]


def mean_column(comparison: Comparison, entries: Sequence[Entry | None], key: str) -> Column:
    return Column(key, make_cells(entries, lambda entry: comparison.mean_score(entry, key)), best=max)


def class_column(comparison: Comparison, entries: Sequence[Entry | None], name: str, key: str = 'IoU') -> Column:
    return Column(name, make_cells(entries, lambda entry: comparison.class_score(entry, name, key)), best=max)


def build_main_table(names: Sequence[str], by_class: Sequence[Column], means: Sequence[Column], key: str) -> MainTable:
    """Return the table of a paper, from the columns of the classes' ``key`` and those of the means."""
    title = f'{key} by class, and the means'
    return MainTable(title, [*by_class, *means], row_names=list(names), class_metric=key, num_classes=len(by_class))


def difference_columns(comparison: Comparison, entries: Sequence[Entry | None]) -> list[Column]:
    """Return the columns of each entry's difference from the reference, or none if no difference is tested."""
    title = 'difference' if comparison.has_scene_counts else 'difference by scene'
    return _tabulate_differences(comparison, entries, comparison.difference, title)


def _tabulate_differences(
    comparison: Comparison, entries: Sequence[Entry | None], subtract: Callable[[Entry], Difference | None], title: str
) -> list[Column]:
    differences = [subtract(entry) if entry else None for entry in entries]
    if not any(differences):
        return []
    verdicts = make_cells(differences, lambda difference: difference.verdict)
    for index, entry in enumerate(entries):
        if entry is comparison.reference:
            verdicts[index] = 'reference'
    return [
        Column(title, make_cells(differences, lambda difference: difference.points), '+.2f'),
        Column('over scenes', make_cells(differences, lambda difference: difference.over_scenes), '+.2f'),
        Column('over seeds', make_cells(differences, lambda difference: difference.over_seeds), '+.2f'),
        Column('verdict', verdicts),
    ]


def share_window(costs: Sequence[Costs | None]) -> bool:
    """Return whether all the costs are for windows of one size. If not, only the parameters can be ranked."""
    return len({tuple(cost.window) for cost in costs if cost}) < 2


def cost_columns(costs: Sequence[Costs | None]) -> list[Column]:
    best = min if share_window(costs) else None
    return [
        Column('window', make_cells(costs, lambda cost: f'{cost.window[0]} x {cost.window[1]}')),
        Column('parameters (M)', make_cells(costs, lambda cost: cost.parameters / 1e6), best=min),
        Column('GFLOP', make_cells(costs, lambda cost: cost.flops / 1e9), best=best),
        Column('time (ms)', make_cells(costs, lambda cost: cost.seconds and cost.seconds * 1e3), '.1f', best),
        Column('memory (MB)', make_cells(costs, lambda cost: cost.memory and cost.memory / 1e6), '.1f', best),
    ]


def cost_note(hardware: str, costs: Sequence[Costs | None]) -> str:
    note = (
        'Costs are for predicting one window, without any auxiliary head. Time (a median) and peak memory were '
        f'measured on {hardware}; the time depends on the load on the machine. GFLOP includes attention.'
    )
    return note if share_window(costs) else f'{note} The windows differ in size, so only the parameters are ranked.'


def _build_object_sheet(comparison: Comparison) -> Sheet:
    entries = comparison.entries

    def list_scores(key: str) -> list[Cell]:
        return [comparison.object_score(entry, key) for entry in entries]

    scores = [Column(title.removeprefix('object '), list_scores(key), best=max) for key, title in TITLES.items()]
    counts = [Column(key, list_scores(key), '.0f') for key in ('predicted', 'labelled')]
    differences = _tabulate_differences(comparison, entries, comparison.object_difference, 'difference in F1')
    return Sheet('Objects', [*scores, *counts, *differences], 'object ', is_printed=True)


def build_document(comparison: Comparison) -> Document:
    entries, names = comparison.entries, [entry.name for entry in comparison.entries]
    means = [mean_column(comparison, entries, key) for key in HEADLINE_METRICS]
    by_class = [class_column(comparison, entries, name) for name in comparison.classes]
    scores = [Column('seeds', [len(entry.runs) for entry in entries]), *means, *difference_columns(comparison, entries)]
    sheets = [Sheet('Scores', scores), Sheet('IoU by class', by_class, 'IoU ', csv_only=True)]
    if comparison.has_objects:
        sheets.insert(1, _build_object_sheet(comparison))
    notes = comparison.method_notes()
    if any(comparison.costs.values()):
        costs = [comparison.costs[name] for name in names]
        sheets.append(Sheet('Costs', cost_columns(costs)))
        notes.append(cost_note(comparison.hardware, costs))
    title = f'Comparison on {comparison.dataset_name} ({comparison.metrics["split"]} split)'
    return Document(title, names, sheets, comparison.caveats(), notes, build_main_table(names, by_class, means, 'IoU'))
