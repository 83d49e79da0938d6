"""From each scene's confusion matrices to the content of ``metrics.json``."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common.errors import InputError
from ..datasets.catalog import Catalog
from ..datasets.scene import Scene
from .confusion import class_counts, confusion_matrix, scores
from .prediction_files import encode_preview
from .protocols import protocols_for

HEADLINE = ('mIoU', 'mF1', 'OA')
MEANS = (*HEADLINE, 'mAcc', 'FWIoU')


@dataclass
class SceneResult:
    id: str
    matrices: dict[str, np.ndarray]  # by kind of labels
    preview: bytes = b''  # of the prediction, as a PNG


def score_scene(scene: Scene, prediction: np.ndarray) -> SceneResult:
    matrices = {kind: confusion_matrix(scene.scoring_labels(kind), prediction, scene.classes) for kind in scene.labels}
    return SceneResult(scene.id, matrices, encode_preview(prediction))


def summarise(catalog: Catalog, results: Sequence[SceneResult]) -> dict[str, Any]:
    manifest = catalog.manifest
    kinds = set.intersection(*(set(result.matrices) for result in results))
    if not kinds:
        raise InputError(
            f'Some scenes of {catalog.split} have only eroded labels, others only full ones. Prepare both for all.'
        )
    protocols = protocols_for(manifest.name, kinds)
    tables = {}
    for protocol in protocols:
        matrix = np.sum([result.matrices[protocol.labels] for result in results], 0)
        tables[protocol.name] = {
            'description': protocol.description,
            'labels': protocol.labels,
            **scores(matrix, manifest.classes, protocol.out_of_mean, protocol.ignored),
            'confusion_matrix': matrix[:, :-1].tolist(),
            'unpredicted': matrix[:, -1].tolist(),
            'scene_counts': {
                result.id: class_counts(result.matrices[protocol.labels], protocol.ignored).tolist()
                for result in results
            },
        }
    headline = protocols[0]
    by_scene = {
        result.id: scores(result.matrices[headline.labels], manifest.classes, headline.out_of_mean)
        for result in results
    }
    return {
        **{key: tables[headline.name][key] for key in HEADLINE},
        'protocol': headline.name,
        'dataset': manifest.name,
        'split': catalog.split,
        'partial': catalog.partial is not None,
        'partial_reason': catalog.partial,
        'synthetic': manifest.synthetic,
        'protocols': tables,
        'scenes': {scene: {key: values[key] for key in HEADLINE} for scene, values in by_scene.items()},
    }
