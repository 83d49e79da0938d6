"""Matching predicted objects to labelled ones, and the scores that follow: object F1, PQ, Boundary IoU and counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from ..common.limits import IGNORE

BOUNDARY_WIDTH = 3  # the d of Boundary IoU, in pixels
OBJECT_METRICS = ('F1', 'PQ', 'boundary_IoU')
# What is added up over scenes, for each class. The bands are those of Boundary IoU, in pixels.
TALLIES = ('matched', 'labelled', 'predicted', 'merged', 'IoU_sum', 'band_intersection', 'band_union')


@dataclass
class ObjectMatch:
    """How a scene's objects of one class pair up. The arrays hold ids."""

    tallies: list[float]  # as in TALLIES
    merged: np.ndarray  # predictions that cover most of each of several labels
    missed: np.ndarray  # the other labels without a match
    false: np.ndarray  # the other predictions without a match


def find_inner_bands(ids: np.ndarray, width: int) -> np.ndarray:
    """Return the pixels of each object that are within ``width`` of its outside, also diagonally.

    The border of the array is no edge, since an object goes on there.
    """
    values: np.ndarray = ids.astype(np.float32 if ids.max() < 2**24 else np.float64)
    square = np.ones((2 * width + 1,) * 2, np.uint8)
    return (ids > 0) & (cv2.erode(values, square) != cv2.dilate(values, square))


def _count(values: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Return how often each of the sorted ``ids`` is among the values."""
    return np.bincount(np.searchsorted(ids, values), minlength=len(ids))


def match_objects(
    labels: np.ndarray, label_ids: np.ndarray, prediction: np.ndarray, predicted_ids: np.ndarray, classes: Sequence[int]
) -> dict[int, ObjectMatch]:
    """Match a scene's objects, for each of these class indices.

    A prediction and a label of one class match if their IoU is over 0.5, so neither can match twice. Ignored pixels
    count in no area, and a prediction without a match that lies mostly on them is left out.
    """
    is_scored, matches = labels != IGNORE, {}
    label_bands, predicted_bands = (find_inner_bands(ids, BOUNDARY_WIDTH) for ids in (label_ids, predicted_ids))
    for index in classes:
        is_true, is_found = (labels == index) & (label_ids > 0), (prediction == index) & (predicted_ids > 0)
        true, true_areas = np.unique(label_ids[is_true], return_counts=True)
        found, whole_areas = np.unique(predicted_ids[is_found], return_counts=True)
        found_areas = whole_areas - _count(predicted_ids[is_found & ~is_scored], found)
        both = is_true & is_found
        pairs, common = np.unique(label_ids[both].astype(np.int64) << 32 | predicted_ids[both], return_counts=True)
        rows, columns = np.searchsorted(true, pairs >> 32), np.searchsorted(found, pairs & 0xFFFFFFFF)
        iou = common / (true_areas[rows] + found_areas[columns] - common)
        is_match, is_covered = iou > 0.5, 2 * common > true_areas[rows]
        is_counted = 2 * found_areas >= whole_areas
        is_counted[columns[is_match]] = True
        is_merger = np.bincount(columns[is_covered], minlength=len(found)) > 1
        swallowed = np.setdiff1d(rows[is_covered & is_merger[columns]], rows[is_match])
        true_band, found_band = label_bands & is_true, predicted_bands & is_found & is_scored
        counts = np.count_nonzero(is_match), len(true), np.count_nonzero(is_counted), len(swallowed)
        bands = np.count_nonzero(true_band & found_band), np.count_nonzero(true_band | found_band)
        matches[index] = ObjectMatch(
            [*np.array(counts).tolist(), float(iou[is_match].sum()), *np.array(bands).tolist()],
            merged=found[is_merger],
            missed=np.delete(true, np.concatenate((rows[is_match], swallowed))),
            false=np.setdiff1d(found[is_counted & ~is_merger], found[columns[is_match]]),
        )
    return matches


def object_f1(tallies: np.ndarray) -> np.ndarray:
    """Convert (..., TALLIES) to F1 in percent. It is NaN where nothing is labelled or predicted."""
    total = tallies[..., 1] + tallies[..., 2]
    return np.where(total > 0, 200 * tallies[..., 0] / np.maximum(total, 1), np.nan)


def _score_class(tallies: np.ndarray) -> dict[str, Any]:
    matched, labelled, predicted, merged, iou_sum, band_intersection, band_union = tallies.tolist()
    fractions = {
        'F1': (2 * matched, labelled + predicted),
        'PQ': (2 * iou_sum, labelled + predicted),
        'boundary_IoU': (band_intersection, band_union),
        'precision': (matched, predicted),
        'recall': (matched, labelled),
    }
    counts = {'labelled': labelled, 'predicted': predicted, 'matched': matched, 'merged': merged}
    counts.update(missed=labelled - matched, false=predicted - matched)
    return {
        **{
            key: 100 * part / max(whole, 1) if labelled + predicted else None
            for key, (part, whole) in fractions.items()
        },
        **{key: round(count) for key, count in counts.items()},
    }


def summarise_objects(by_scene: Mapping[str, Mapping[int, Sequence[float]]], names: Sequence[str]) -> dict[str, Any]:
    """Return ``objects`` of ``metrics.json``, from each scene's tallies by class index.

    The scores are means over the classes that are labelled or predicted, and the counts are sums.
    """
    indices = sorted(set.intersection(*map(set, by_scene.values())))
    classes = {
        names[index]: _score_class(np.sum([tallies[index] for tallies in by_scene.values()], 0)) for index in indices
    }
    present = [values for values in classes.values() if values['F1'] is not None]
    return {
        **{key: float(np.mean([values[key] for values in present])) if present else None for key in OBJECT_METRICS},
        **{key: sum(values[key] for values in classes.values()) for key in ('labelled', 'predicted')},
        'boundary_width': BOUNDARY_WIDTH,
        'classes': classes,
        'scene_counts': {scene: [list(tallies[index][:3]) for index in indices] for scene, tallies in by_scene.items()},
    }
