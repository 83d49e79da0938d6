"""Aggregating the scenes' confusion matrices into the content of ``metrics.json``."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common.errors import InputError
from ..datasets.catalog import Catalog
from ..datasets.scene import Scene
from .confusion import confusion_matrix, count_class_pixels, scores
from .prediction_files import encode_preview
from .protocols import list_protocols

HEADLINE_METRICS = ('mIoU', 'mF1', 'OA')
SUMMARY_METRICS = (*HEADLINE_METRICS, 'mAcc', 'FWIoU')
# What a hook may monitor: our names, and those of mmseg's IoUMetric.
MONITORED_METRICS = (*SUMMARY_METRICS, 'aAcc', 'mDice', 'mFscore', 'mPrecision', 'mRecall')


@dataclass
class SceneResult:
    """A scene's confusion matrices, and a preview of its prediction."""

    id: str
    matrices: dict[str, np.ndarray]  # keyed by label kind: 'full' or 'eroded'
    preview: bytes = b''  # the downsized prediction, as a PNG


def score_scene(scene: Scene, prediction: np.ndarray, with_preview: bool = True) -> SceneResult:
    matrices = {
        kind: confusion_matrix(scene.scoring_labels(kind), prediction, scene.num_classes) for kind in scene.labels
    }
    return SceneResult(scene.id, matrices, encode_preview(prediction) if with_preview else b'')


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
    }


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
        'protocols': by_protocol,
        'scenes': {scene: {key: values[key] for key in HEADLINE_METRICS} for scene, values in by_scene.items()},
    }
