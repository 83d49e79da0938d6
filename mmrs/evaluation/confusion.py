"""The confusion matrix, and the scores that are computed from it."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ..common.errors import InputError
from ..common.limits import IGNORE

_PIXELS_PER_CHUNK = 1 << 20


def confusion_matrix(labels: np.ndarray, predictions: np.ndarray, classes: int) -> np.ndarray:
    """Compute the confusion matrix: the pixel count for each pair of true and predicted class.

    Args:
        labels: Class indices from 0, of any shape. Pixels labelled 255 are left out.
        predictions: Class indices of the same shape, with 255 where nothing was predicted.
        classes: The number of classes.

    Returns:
        int64 counts of shape (classes, classes + 1), with one row per label and one column per prediction. The last
        column counts the labelled pixels that were predicted as 255, which count as errors. Matrices of several
        scenes can be summed.

    Raises:
        InputError: The shapes differ, or a value is neither a class index nor 255.

    Example:
        >>> import numpy as np
        >>> from mmrs.evaluation import confusion_matrix
        >>> labels = np.array([0, 0, 1, 1, 255])
        >>> predictions = np.array([0, 1, 1, 255, 0])
        >>> confusion_matrix(labels, predictions, classes=2).tolist()
        [[1, 1, 0], [0, 1, 1]]
    """
    if labels.shape != predictions.shape:
        raise InputError(f'Labels of shape {labels.shape} cannot be scored against predictions of {predictions.shape}.')
    for name, values in (('labels', labels), ('predictions', predictions)):
        if values.dtype != np.uint8 and values.size and not 0 <= values.min() <= values.max() <= IGNORE:
            raise InputError(f'The {name} hold values outside 0 to {IGNORE}.')
    labels, predictions = labels.ravel(), predictions.ravel()
    pairs = np.zeros(256 * 256, np.int64)
    for start in range(0, labels.size, _PIXELS_PER_CHUNK):
        chunk = slice(start, start + _PIXELS_PER_CHUNK)
        pairs += np.bincount(
            labels[chunk].astype(np.intp) * 256 + predictions[chunk].astype(np.intp), minlength=pairs.size
        )
    table = pairs.reshape(256, 256)
    for name, totals in (('labels', table.sum(1)), ('predictions', table.sum(0))):
        if totals[classes:IGNORE].any():
            value = classes + np.flatnonzero(totals[classes:IGNORE])[0]
            raise InputError(f'The {name} hold the value {value}, but the class indices are 0 to {classes - 1}.')
    return table[:classes, [*range(classes), IGNORE]]


def count_class_pixels(matrix: np.ndarray, ignored: Collection[int] = ()) -> np.ndarray:
    """Return each class's counts of correct (TP), labelled (TP + FN) and predicted (TP + FP) pixels, as (3, classes).

    Every score can be computed from these counts. An ignored class has zero for all three.
    """
    matrix = np.array(matrix, np.int64)
    matrix[list(ignored)] = 0
    counts = np.stack([matrix.diagonal(), matrix.sum(1), matrix.sum(0)[: len(matrix)]])
    counts[:, list(ignored)] = 0
    return counts


def class_iou(counts: np.ndarray) -> np.ndarray:
    """Convert counts (..., 3, classes) to IoUs in percent (..., classes).

    A class that is neither labelled nor predicted gets NaN.
    """
    correct, labelled, predicted = np.moveaxis(counts, -2, 0)
    union = labelled + predicted - correct
    return np.where(union > 0, _percent(correct, union), np.nan)


def _percent(part: Any, whole: Any) -> Any:
    return 100 * part / np.maximum(whole, 1)


def scores(
    matrix: np.ndarray, names: Sequence[str], out_of_mean: Collection[int] = (), ignored: Collection[int] = ()
) -> dict[str, Any]:
    """Compute mIoU, overall accuracy and the other segmentation metrics, in percent, from a confusion matrix.

    Args:
        matrix: The result of :func:`confusion_matrix`, or the sum of several.
        names: The class names, in the order of the matrix's rows.
        out_of_mean: Indices of classes to leave out of the means. Their pixels still count, in OA and as other
            classes' errors.
        ignored: Indices of classes to ignore entirely: pixels labelled as one of them count in no score.

    Returns:
        A dict of ``mIoU``, ``mF1``, ``OA``, ``mAcc``, ``FWIoU``, the number of scored ``pixels``, and ``classes``,
        which has the ``IoU``, ``F1``, ``precision``, ``recall``, ``pixels`` and ``in_mean`` of each class, by name. A
        class that is ignored, or is in neither the labels nor the predictions, scores None and is left out of the
        means. A mean over no classes is None.

    Example:
        >>> import numpy as np
        >>> from mmrs.evaluation import confusion_matrix, scores
        >>> matrix = confusion_matrix(np.array([0, 0, 0, 0, 1]), np.array([0, 0, 0, 1, 1]), classes=2)
        >>> result = scores(matrix, ['field', 'building'])
        >>> result['mIoU'], result['OA'], result['classes']['building']['IoU']
        (62.5, 80.0, 50.0)
    """
    correct, labelled, predicted = count_class_pixels(matrix, ignored)
    per_class = {
        'IoU': _percent(correct, labelled + predicted - correct),
        'F1': _percent(2 * correct, labelled + predicted),
        'precision': _percent(correct, predicted),
        'recall': _percent(correct, labelled),
    }
    present = labelled + predicted > 0
    in_mean = present & ~np.isin(np.arange(len(names)), list(out_of_mean))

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
                **{key: float(values[index]) if present[index] else None for key, values in per_class.items()},
                'pixels': int(labelled[index]),
                'in_mean': bool(in_mean[index]),
            }
            for index, name in enumerate(names)
        },
    }
