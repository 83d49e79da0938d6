"""Scoring the earlier and the improved model side by side, on the new and the earlier validation data."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mmengine.config import Config

from ..checkpoints.builder import restore_segmentor
from ..checkpoints.format import Checkpoint
from ..common.device.compute import choose_compute
from ..datasets.scene import Scene
from ..evaluation.confusion import confusion_matrix, scores
from ..geo.raster import limit_gdal_cache
from ..inference.backends.torch_backend import TorchBackend
from ..inference.tiling.sliding_window import SlidingWindow, default_batch_size
from .improvement import load_converted_catalog


def _score(model: Path, groups: Sequence[Sequence[Scene]], classes: Sequence[str], device: str | None) -> list[Any]:
    """Return a model's scores on each group of scenes. Its classes are the first of ``classes``."""
    compute, (segmentor, card, _) = choose_compute(device), restore_segmentor(Checkpoint.read(model), None)
    backend = TorchBackend(segmentor.to(compute.device), card, compute)
    batch_size = default_batch_size(compute.device, card.window)
    sliding = SlidingWindow(
        backend, len(card.classes), card.window, card.overlap, card.mean, compute.device, batch_size
    )

    def count(scene: Scene) -> np.ndarray:
        with scene.imagery() as imagery:
            return confusion_matrix(scene.read_labels(), sliding.labels(imagery), len(classes))

    with limit_gdal_cache():
        return [scores(np.sum([count(scene) for scene in scenes], 0), classes) for scenes in groups]


def compare_models(config: Config, before: Path, after: Path, device: str | None) -> list[dict[str, Any]]:
    """Return ``before_and_after`` of ``metrics.json``: both models' scores on the new data, and on the earlier."""
    settings = config.to_dict()
    datasets = {'new': [settings['test_dataloader']['dataset']], 'earlier': settings['earlier_val']}
    groups = {
        name: [scene for dataset in members for scene in load_converted_catalog(dataset).scenes]
        for name, members in datasets.items()
        if members
    }
    results = (_score(model, list(groups.values()), config.target.classes, device) for model in (before, after))
    return [
        {'data': name, 'scenes': len(scenes), 'before': old, 'after': new}
        for (name, scenes), old, new in zip(groups.items(), *results, strict=True)
    ]
