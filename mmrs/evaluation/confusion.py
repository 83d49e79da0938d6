"""The confusion matrix, and every score that comes from it."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ..common.errors import InputError
from ..common.limits import IGNORE

_CHUNK = 1 << 20


def confusion_matrix(labels: np.ndarray, predictions: np.ndarray, classes: int) -> np.ndarray:
    """(classes, classes + 1) int64 counts: a row a label, a column a prediction.

    Pixels labelled 255 are left out. The last column counts labelled pixels predicted as 255, which are errors.
    """
    if labels.shape != predictions.shape:
        raise InputError(f'Labels of shape {labels.shape} cannot be scored against predictions of {predictions.shape}.')
    for name, values in (('labels', labels), ('predictions', predictions)):
        if values.dtype != np.uint8 and values.size and not 0 <= values.min() <= values.max() <= IGNORE:
            raise InputError(f'The {name} hold values outside 0 to {IGNORE}.')
    labels, predictions = labels.ravel(), predictions.ravel()
    pairs = np.zeros(256 * 256, np.int64)
    for start in range(0, labels.size, _CHUNK):
        chunk = slice(start, start + _CHUNK)
        pairs += np.bincount(
            labels[chunk].astype(np.intp) * 256 + predictions[chunk].astype(np.intp), minlength=pairs.size
        )
    table = pairs.reshape(256, 256)
    for name, totals in (('labels', table.sum(1)), ('predictions', table.sum(0))):
        if totals[classes:IGNORE].any():
            value = classes + np.flatnonzero(totals[classes:IGNORE])[0]
            raise InputError(f'The {name} hold the value {value}, but the {classes} classes are 0 to {classes - 1}.')
    return table[:classes, [*range(classes), IGNORE]]


def class_counts(matrix: np.ndarray, ignored: Collection[int] = ()) -> np.ndarray:
    """(3, classes): each class's hits, labelled pixels and predicted pixels. Every score follows from these.

    An ignored class has none of any.
    """
    matrix = np.array(matrix, np.int64)
    matrix[list(ignored)] = 0
    counts = np.stack([matrix.diagonal(), matrix.sum(1), matrix.sum(0)[: len(matrix)]])
    counts[:, list(ignored)] = 0
    return counts


def class_iou(counts: np.ndarray) -> np.ndarray:
    """(..., 3, classes) counts to (..., classes) IoUs in percent. NaN for a class neither labelled nor predicted."""
    hits, labelled, predicted = np.moveaxis(counts, -2, 0)
    union = labelled + predicted - hits
    return np.where(union > 0, _percent(hits, union), np.nan)


def _percent(part: Any, whole: Any) -> Any:
    return 100 * part / np.maximum(whole, 1)


def scores(
    matrix: np.ndarray, names: Sequence[str], out_of_mean: Collection[int] = (), ignored: Collection[int] = ()
) -> dict[str, Any]:
    """Scores in percent. A class in neither labels nor predictions has None, and is in no mean.

    Args:
        out_of_mean: Classes left out of the means; their pixels still count, in OA and as others' errors.
        ignored: Classes whose labelled pixels are dropped too.
    """
    hits, labelled, predicted = class_counts(matrix, ignored)
    per_class = {
        'IoU': _percent(hits, labelled + predicted - hits),
        'F1': _percent(2 * hits, labelled + predicted),
        'precision': _percent(hits, predicted),
        'recall': _percent(hits, labelled),
    }
    seen = labelled + predicted > 0
    in_mean = seen & ~np.isin(np.arange(len(names)), list(out_of_mean))

    def mean(values: np.ndarray, weights: np.ndarray) -> float | None:
        return float(np.average(values, weights=weights)) if weights.any() else None

    return {
        'mIoU': mean(per_class['IoU'], in_mean),
        'mF1': mean(per_class['F1'], in_mean),
        'OA': mean(per_class['recall'], labelled),
        'mAcc': mean(per_class['recall'], in_mean & (labelled > 0)),
        'FWIoU': mean(per_class['IoU'], labelled * in_mean),
        'pixels': int(labelled.sum()),
        'classes': {
            name: {
                **{key: float(values[number]) if seen[number] else None for key, values in per_class.items()},
                'pixels': int(labelled[number]),
                'in_mean': bool(in_mean[number]),
            }
            for number, name in enumerate(names)
        },
    }
