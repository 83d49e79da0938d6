"""Aggregating the scenes' confusion matrices into the content of ``metrics.json``."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..common.errors import InputError
from ..datasets.catalog import Catalog
from ..datasets.scene import Scene
from ..geo.objects import split_array
from .accuracy import summarise_accuracy
from .confusion import confusion_matrix, count_class_pixels, scores
from .object_report import ObjectExample, find_examples
from .objects import match_objects, summarise_objects
from .prediction_files import encode_preview
from .protocols import list_protocols

HEADLINE_METRICS = ('mIoU', 'mF1', 'OA')
SUMMARY_METRICS = (*HEADLINE_METRICS, 'mAcc', 'FWIoU')
# What a hook may monitor: our names, and those of mmseg's IoUMetric.
MONITORED_METRICS = (*SUMMARY_METRICS, 'aAcc', 'mDice', 'mFscore', 'mPrecision', 'mRecall', 'object_F1', 'PQ')


@dataclass
class SceneResult:
    """A scene's confusion matrices, and a preview of its prediction."""

    id: str
    matrices: dict[str, np.ndarray]  # keyed by label kind: 'full' or 'eroded'
    preview: bytes = b''  # the downsized prediction, as a PNG
    object_tallies: dict[int, list[float]] = field(default_factory=dict)  # by class index
    object_examples: list[ObjectExample] = field(default_factory=list)
    has_own_objects: bool = False  # or else, the prediction's connected regions were scored
    square_metres: np.ndarray | None = None  # the matrix of the full labels in areas, where pixels differ in size


def score_scene(
    scene: Scene, prediction: np.ndarray, with_preview: bool = True, object_ids: np.ndarray | None = None
) -> SceneResult:
    """Score a prediction. Without ``object_ids``, its objects are its connected regions."""
    matrices = {
        kind: confusion_matrix(scene.scoring_labels(kind), prediction, scene.num_classes) for kind in scene.labels
    }
    result = SceneResult(scene.id, matrices, encode_preview(prediction) if with_preview else b'')
    if scene.object_classes:
        ids = split_array(prediction, None, scene.object_classes)[1] if object_ids is None else object_ids
        label_ids = scene.read_objects()
        matches = match_objects(scene.read_labels(), label_ids, prediction, ids, scene.object_classes)
        result.object_tallies = {index: match.tallies for index, match in matches.items()}
        result.object_examples = find_examples(matches, label_ids, ids) if with_preview else []
        result.has_own_objects = object_ids is not None
    return result


def monitored_scores(metrics: dict[str, Any]) -> dict[str, float | None]:
    """Return each of ``MONITORED_METRICS`` under the headline protocol, from the content of ``metrics.json``."""
    headline = metrics['protocols'][metrics['protocol']]
    precisions = [values['precision'] for values in headline['classes'].values() if values['in_mean']]
    return {
        **{key: headline[key] for key in SUMMARY_METRICS},
        'aAcc': headline['OA'],
        'mDice': headline['mF1'],
        'mFscore': headline['mF1'],
        'mPrecision': float(np.mean(precisions)) if precisions else None,
        'mRecall': headline['mAcc'],
        'object_F1': metrics.get('objects', {}).get('F1'),
        'PQ': metrics.get('objects', {}).get('PQ'),
    }


def _summarise_objects(results: Sequence[SceneResult], classes: Sequence[str]) -> dict[str, Any]:
    if not all(result.object_tallies for result in results):
        return {}
    objects = summarise_objects({result.id: result.object_tallies for result in results}, classes)
    return {'objects': {'from_regions': not all(result.has_own_objects for result in results), **objects}}


def _sum_areas(catalog: Catalog, results: Sequence[SceneResult], kind: str) -> np.ndarray | None:
    """Return the confusion matrix in square metres, or None unless the size of every scene's pixels is known."""
    manifest = catalog.manifest
    resolutions = {entry.id: entry.resolution for entry in (*manifest.entries, *manifest.splits.get(catalog.split, ()))}
    areas = []
    for result in results:
        resolution = resolutions.get(result.id) if resolutions else manifest.resolution
        if result.square_metres is None and not resolution:
            return None
        areas.append(result.matrices[kind] * resolution**2 if resolution else result.square_metres)
    return np.sum(np.array(areas), 0)


def summarise_results(catalog: Catalog, results: Sequence[SceneResult]) -> dict[str, Any]:
    """Return the content of ``metrics.json``: the overall scores under every protocol, and the per-scene scores."""
    manifest = catalog.manifest
    kinds = set.intersection(*(set(result.matrices) for result in results))
    if not kinds:
        raise InputError(
            f'Some scenes of the {catalog.split} split have only eroded labels, and others only full labels. '
            'Run `mmrs prepare` again with the same kind of labels for every scene.'
        )
    protocols = list_protocols(manifest.name, kinds)
    by_protocol = {}
    for protocol in protocols:
        matrix = np.sum([result.matrices[protocol.labels] for result in results], 0)
        by_protocol[protocol.name] = {
            'description': protocol.description,
            'labels': protocol.labels,
            **scores(matrix, manifest.classes, protocol.out_of_mean, protocol.ignored),
            'confusion_matrix': matrix[:, :-1].tolist(),
            'unpredicted': matrix[:, -1].tolist(),
            'scene_counts': {
                result.id: count_class_pixels(result.matrices[protocol.labels], protocol.ignored).tolist()
                for result in results
            },
        }
    headline = protocols[0]
    matrix = np.sum([result.matrices[headline.labels] for result in results], 0)
    areas = _sum_areas(catalog, results, headline.labels)
    by_scene = {
        result.id: scores(result.matrices[headline.labels], manifest.classes, headline.out_of_mean)
        for result in results
    }
    return {
        **{key: by_protocol[headline.name][key] for key in HEADLINE_METRICS},
        'protocol': headline.name,
        'dataset': manifest.name,
        'split': catalog.split,
        'partial': catalog.partial_reason is not None,
        'partial_reason': catalog.partial_reason,
        'synthetic': manifest.synthetic,
        **({'trained_on': True} if catalog.is_trained_on else {}),
        **({'caveats': catalog.caveats} if catalog.caveats else {}),
        **summarise_accuracy(matrix, areas, manifest.classes, headline.out_of_mean),
        **_summarise_objects(results, manifest.classes),
        'protocols': by_protocol,
        'scenes': {scene: {key: values[key] for key in HEADLINE_METRICS} for scene, values in by_scene.items()},
    }
