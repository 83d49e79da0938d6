"""The score tables and caveats, for the terminal and the report alike."""

from typing import Any

from prettytable import PrettyTable

from .quoted import QUOTED
from .results import MEANS

Rows = list[list[str]]  # the header first
_PER_CLASS = ('IoU', 'F1', 'precision', 'recall')


def figure(value: float | None) -> str:
    return '-' if value is None else f'{value:.2f}'


def caveats(metrics: dict[str, Any]) -> list[str]:
    notes = []
    if metrics['synthetic']:
        notes.append('The data is synthetic, so these scores say nothing about real imagery.')
    if metrics['partial']:
        notes.append(f'Partial: {metrics["partial_reason"]}. These scores do not compare with published ones.')
    if 'train' in metrics['split']:
        notes.append('These are the training scenes, so the scores overstate the accuracy on new imagery.')
    elif metrics.get('used_for_choices'):
        notes.append('Settings or a checkpoint were chosen by the scores on this split, so they are optimistic.')
    elif 'used_for_choices' in metrics:
        notes.append('Nothing was chosen by this split: not the plan, not the length of training, not the checkpoint.')
    return notes


def protocol_rows(metrics: dict[str, Any]) -> Rows:
    rows = [[name, *(figure(table[key]) for key in MEANS)] for name, table in metrics['protocols'].items()]
    return [['protocol', *MEANS], *rows]


def class_rows(table: dict[str, Any]) -> Rows:
    def remark(values: dict[str, Any]) -> str:
        if values['in_mean']:
            return ''
        return 'absent' if values['IoU'] is None else 'not in the mean'

    rows = [
        [name, *(figure(values[key]) for key in _PER_CLASS), remark(values)]
        for name, values in table['classes'].items()
    ]
    return [['class', *_PER_CLASS, 'note'], *rows]


def quoted_rows(metrics: dict[str, Any]) -> Rows:
    """Empty unless the whole real split was scored under a protocol that a paper used."""
    if metrics['partial'] or metrics['synthetic']:
        return []
    rows = []
    for quote in QUOTED:
        ours = metrics['protocols'].get(quote.protocol)
        if ours and (quote.dataset, quote.split) == (metrics['dataset'], metrics['split']):
            figures = map(figure, (quote.miou, quote.mf1, quote.oa, ours['mIoU']))
            rows.append([f'{quote.network}, {quote.source}', quote.protocol, *figures])
    header = ['paper', 'protocol', 'quoted mIoU', 'quoted mF1', 'quoted OA', 'mIoU here']
    return [header, *rows] if rows else []


def quoted_notes(metrics: dict[str, Any]) -> list[str]:
    return [quote.note for quote in QUOTED if quote.note and quote.dataset == metrics['dataset']]


def as_text(metrics: dict[str, Any]) -> str:
    parts = [f'{metrics["dataset"]}, {metrics["split"]}, {len(metrics["scenes"])} scenes, under {metrics["protocol"]}:']
    for header, *rows in (class_rows(metrics['protocols'][metrics['protocol']]), protocol_rows(metrics)):
        table = PrettyTable(header, align='r')
        table.align[header[0]] = 'l'
        table.add_rows(rows)
        parts.append(table.get_string())
    return '\n'.join([*parts, *caveats(metrics)])
