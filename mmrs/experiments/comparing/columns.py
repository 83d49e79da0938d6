"""A comparison's figures as columns. ``entries`` has a None for a row with no runs."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from ...evaluation.results import HEADLINE
from .comparison import Comparison
from .costs import Costs
from .runs import Entry
from .sheets import Cell, Column, Document, Sheet

Item = TypeVar('Item')


def cells(items: Sequence[Item | None], cell_of: Callable[[Item], Cell]) -> list[Cell]:
    return [None if item is None else cell_of(item) for item in items]


def mean_column(comparison: Comparison, entries: Sequence[Entry | None], key: str) -> Column:
    return Column(key, cells(entries, lambda entry: comparison.mean_score(entry, key)))


def class_column(comparison: Comparison, entries: Sequence[Entry | None], name: str, key: str = 'IoU') -> Column:
    return Column(name, cells(entries, lambda entry: comparison.class_score(entry, name, key)))


def lead_columns(comparison: Comparison, entries: Sequence[Entry | None]) -> list[Column]:
    leads = [comparison.lead(entry) if entry else None for entry in entries]
    if not any(leads):
        return []
    verdicts = cells(leads, lambda lead: lead.verdict)
    for number, entry in enumerate(entries):
        if entry is comparison.reference:
            verdicts[number] = 'reference'
    return [
        Column('lead' if comparison.has_counts else 'lead by scene', cells(leads, lambda lead: lead.points), '+.2f'),
        Column('over scenes', cells(leads, lambda lead: lead.over_scenes), '+.2f'),
        Column('over seeds', cells(leads, lambda lead: lead.over_seeds), '+.2f'),
        Column('verdict', verdicts),
    ]


def cost_columns(costs: Sequence[Costs | None]) -> list[Column]:
    return [
        Column('window', cells(costs, lambda each: f'{each.window[0]} x {each.window[1]}')),
        Column('parameters (M)', cells(costs, lambda each: each.parameters / 1e6)),
        Column('GFLOP', cells(costs, lambda each: each.flops / 1e9)),
        Column('time (ms)', cells(costs, lambda each: each.seconds * 1e3), '.1f'),
        Column('memory (MB)', cells(costs, lambda each: each.memory / 1e6), '.1f'),
    ]


def cost_note(hardware: str) -> str:
    return (
        f'Costs are of predicting one window, without any auxiliary head. Time (a median) and peak memory were '
        f'measured on {hardware}, and other work on the machine lengthens the time. GFLOP includes attention.'
    )


def comparison_document(comparison: Comparison) -> Document:
    entries = comparison.entries
    scores = [
        Column('seeds', [len(entry.runs) for entry in entries]),
        *(mean_column(comparison, entries, key) for key in HEADLINE),
        *lead_columns(comparison, entries),
    ]
    by_class = [class_column(comparison, entries, name) for name in comparison.classes]
    sheets, notes = [Sheet('Scores', scores), Sheet('IoU by class', by_class, 'IoU ')], comparison.method()
    if any(comparison.costs.values()):
        sheets.append(Sheet('Costs', cost_columns([comparison.costs[entry.name] for entry in entries])))
        notes.append(cost_note(comparison.hardware))
    title = f'Comparison on {comparison.metrics["dataset"]}, {comparison.metrics["split"]}'
    return Document(title, [entry.name for entry in entries], sheets, comparison.caveats(), notes)
