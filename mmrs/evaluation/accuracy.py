"""A confusion matrix as an accuracy assessment: user's and producer's accuracy, areas, and an empty map's score."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ..visualization import html
from .confusion import count_class_pixels, scores

Rows = list[list[str]]  # the header first

SQUARE_METRES_PER_HECTARE = 10_000
_MAX_MATRIX_CLASSES = 40
_NEAR_EMPTY = 1  # points of OA
DEFINITIONS = (
    "User's accuracy (precision) is how much of what the map calls a class is that class. Producer's accuracy (recall) "
    'is how much of a class the map finds. The overstatement sets the mapped amount against the reference; a minus '
    'means too little. IoU is the area that both give a class, over the area that either does.'
)


def to_percent(part: float, whole: float) -> float | None:
    return float(100 * part / whole) if whole else None


def summarise_accuracy(
    matrix: np.ndarray, square_metres: np.ndarray | None, names: Sequence[str], out_of_mean: Collection[int] = ()
) -> dict[str, Any]:
    """Return ``empty_map`` and ``accuracy`` of ``metrics.json``. ``square_metres`` is the same matrix in areas."""
    correct, labelled, predicted = count_class_pixels(matrix)
    empty, sizes = np.zeros_like(matrix), matrix if square_metres is None else square_metres
    empty[:, labelled.argmax()] = labelled
    baseline, classes = scores(empty, names, out_of_mean), {}
    for index, name in enumerate(names):
        mapped, true = sizes[:, index].sum(), sizes[index].sum()
        classes[name] = {
            'users_accuracy': to_percent(correct[index], predicted[index]),
            'producers_accuracy': to_percent(correct[index], labelled[index]),
            'mapped_hectares': None if square_metres is None else float(mapped / SQUARE_METRES_PER_HECTARE),
            'reference_hectares': None if square_metres is None else float(true / SQUARE_METRES_PER_HECTARE),
            'overstatement': to_percent(mapped - true, true),
        }
    return {
        'empty_map': {'class': names[labelled.argmax()], 'OA': baseline['OA'], 'mIoU': baseline['mIoU']},
        'accuracy': classes,
    }


def format_percent(value: float | None, sign: str = '') -> str:
    return '-' if value is None else f'{value:{sign},.1f}'


def format_hectares(value: float | None, largest: float) -> str:
    """Format an area with as many decimals as give the ``largest`` of its table four digits."""
    decimals = int(np.clip(3 - np.floor(np.log10(max(largest, 1e-9))), 0, 6))
    return '-' if value is None else f'{value:,.{decimals}f}'


def describe_empty_map(metrics: Mapping[str, Any]) -> str:
    """Say what a map of only the commonest class would score, and whether this one is any better."""
    empty = metrics['empty_map']
    if empty['OA'] is None:
        return ''
    text = f'An empty map, all {empty["class"]}, would have an OA of {empty["OA"]:.2f}'
    text += '.' if empty['mIoU'] is None else f' and an mIoU of {empty["mIoU"]:.2f}.'
    return text + " So this map's OA says little: judge it by its classes." * (
        metrics['OA'] < empty['OA'] + _NEAR_EMPTY
    )


def accuracy_rows(metrics: Mapping[str, Any]) -> Rows:
    """Return each class's accuracies, its areas if they are known, and by how much the map overstates it."""
    classes = metrics['accuracy']
    keys = [key for key in ('mapped_hectares', 'reference_hectares') if any(each[key] for each in classes.values())]
    largest = max((each[key] for each in classes.values() for key in keys), default=0)
    rows = [
        [
            name,
            *(format_percent(values[key]) for key in ('users_accuracy', 'producers_accuracy')),
            *(format_hectares(values[key], largest) for key in keys),
            format_percent(values['overstatement'], '+'),
        ]
        for name, values in classes.items()
    ]
    areas = (key.replace('_hectares', ', ha') for key in keys)
    return [['class', "user's accuracy, %", "producer's accuracy, %", *areas, 'overstated by, %'], *rows]


def matrix_rows(protocol: Mapping[str, Any]) -> Rows:
    """Return the confusion matrix in counts, with a row for each class of the map, as in remote sensing."""
    names, counts = list(protocol['classes']), np.array(protocol['confusion_matrix']).T
    if any(protocol['unpredicted']):
        names, counts = [*names, 'not mapped'], np.vstack((counts, protocol['unpredicted']))
    rows = zip([*names, 'total'], [*counts.tolist(), counts.sum(0).tolist()], strict=True)
    header = ['map \\ reference', *protocol['classes'], 'total']
    return [header, *([name, *(f'{count:,}' for count in (*row, sum(row)))] for name, row in rows)]


def render_accuracy(metrics: Mapping[str, Any]) -> list[str]:
    return [
        html.heading('Accuracy and area by class'),
        html.table(accuracy_rows(metrics)),
        html.remark(DEFINITIONS),
    ]


def render_matrix(protocol: Mapping[str, Any], unit: str) -> list[str]:
    """Render the matrix in counts of ``unit``, unless there are too many classes for a page."""
    if len(protocol['classes']) > _MAX_MATRIX_CLASSES:
        return [html.remark('metrics.json has the matrix in counts.')]
    diagonal = [(index, index) for index in range(1, len(protocol['classes']) + 1)]
    return [
        html.remark(f'In {unit}. Each row is a class of the map, and each column a class of the reference.'),
        html.table(matrix_rows(protocol), diagonal),
    ]
