"""Finding the crops in which the entries' predictions differ most."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np
import torch
from rasterio.windows import Window

from ...checkpoints.builder import restore_segmentor
from ...checkpoints.format import Checkpoint
from ...common.device.compute import Compute
from ...common.errors import InputError, first_line, logger
from ...common.limits import IGNORE
from ...datasets.catalog import Catalog, Selection, load_catalog
from ...datasets.facts import BENCHMARKS
from ...datasets.scene import Scene
from ...evaluation.prediction_files import PREVIEW_SIDE, Previews
from ...geo.raster import fill_nodata
from ...inference.backends.torch_backend import TorchBackend
from ...visualization.pictures import resize_labels, thumbnail_size
from .comparison import Comparison
from .significance import nanmean

_MAX_CROPS_SHOWN = 4
_CROP_SIDE = 256  # in a preview's pixels
_MAX_SCENES_SEARCHED = 48
_MAX_SCENES_PREDICTED = 8  # fewer are searched if a run has no previews, since its network must predict them


@dataclass
class Disagreement:
    """A crop of a scene, and each entry's prediction of it."""

    scene: Scene
    top: int  # top, left and size are in the preview's pixels
    left: int
    size: tuple[int, int]
    predictions: dict[str, np.ndarray]  # keyed by entry name

    @property
    def window(self) -> Window:
        """The crop's window, in the scene's own pixels."""
        scale = self.scene.height / _preview_size(self.scene)[0]
        window = Window(*(round(length * scale) for length in (self.left, self.top, self.size[1], self.size[0])))
        return window.intersection(Window(0, 0, self.scene.width, self.scene.height))

    @property
    def disputed_fraction(self) -> float:
        """The fraction of the pixels on which some entries disagree."""
        return float(np.mean(_count_dissent(list(self.predictions.values())) > 0))

    def extract(self, picture: np.ndarray) -> np.ndarray:
        """Cut the crop out of a picture of the whole scene at the preview's size."""
        return picture[self.top : self.top + self.size[0], self.left : self.left + self.size[1]].copy()

    def read_labels(self, label_kind: str) -> np.ndarray:
        with self.scene.label_reader(label_kind) as read:
            return resize_labels(read(self.window), self.size)


def _preview_size(scene: Scene) -> tuple[int, int]:
    return thumbnail_size(scene.height, scene.width, PREVIEW_SIDE)


def _count_dissent(predictions: Sequence[np.ndarray]) -> np.ndarray:
    """Count, for each pixel, the predictions that differ from the most common one."""
    stacked = np.stack(predictions)
    largest = np.max([np.sum(stacked == each, 0, np.uint8) for each in stacked], 0)
    return len(stacked) - largest


def find_catalog(comparison: Comparison) -> Catalog | None:
    """Load the scored scenes from the first of the comparison's data roots that has them, or return None.

    Raise instead if the root came from ``--data-root``.
    """
    metrics = comparison.metrics
    for root in comparison.data_roots:
        try:
            catalog = load_catalog(
                root, Selection(metrics['split']), BENCHMARKS.get(metrics['dataset']), comparison.classes
            )
            scenes = [scene for scene in catalog.scenes if scene.id in metrics['scenes']]
            has_labels = all(comparison.protocol.labels in scene.labels for scene in scenes)
            if len(scenes) < len(comparison.scenes) or catalog.manifest.classes != comparison.classes or not has_labels:
                raise InputError(f'{root} does not hold the scenes and labels that were scored. Correct --data-root.')
            return replace(catalog, scenes=scenes)
        except InputError:
            if comparison.data_root:
                raise
    return None


def _select_scenes(comparison: Comparison, catalog: Catalog, count: int) -> list[Scene]:
    """Return the ``count`` scenes whose scores differ most among the entries."""
    if not comparison.has_scene_scores:
        return catalog.scenes[:count]
    scores = np.nan_to_num([nanmean(comparison.scene_miou(entry), 0) for entry in comparison.entries])
    ranges = dict(zip(comparison.scenes, np.ptp(scores, axis=0), strict=True))
    return sorted(catalog.scenes, key=lambda scene: -ranges[scene.id])[:count]


def _find_most_disputed_crop(scene: Scene, previews: dict[str, Previews], label_kind: str) -> Disagreement:
    """Find the crop with the most disagreement on labelled pixels. With under two previews, take the centre."""
    height, width = _preview_size(scene)
    size = min(_CROP_SIDE, height), min(_CROP_SIDE, width)
    predictions = {name: resize_labels(each.read(scene.id), (height, width)) for name, each in previews.items()}
    top, left = (height - size[0]) // 2, (width - size[1]) // 2
    if len(predictions) > 1:
        is_labelled = resize_labels(scene.read_labels(label_kind), (height, width)) != IGNORE
        disputes = (_count_dissent(list(predictions.values())) * is_labelled).astype(np.float32)
        sums = cv2.boxFilter(disputes, -1, size[::-1], anchor=(0, 0), normalize=False)
        sums = sums[: height - size[0] + 1, : width - size[1] + 1]
        top, left = divmod(int(sums.argmax()), sums.shape[1])
    crop = Disagreement(scene, top, left, size, {})
    crop.predictions = {name: crop.extract(prediction) for name, prediction in predictions.items()}
    return crop


def _predict_crops(
    name: str, checkpoint: Path, crops: Sequence[Disagreement], catalog: Catalog, compute: Compute
) -> None:
    """Add a checkpoint's prediction to each crop, from one forward pass on the padded crop.

    The test used sliding windows over the whole scene, so its prediction may differ slightly.
    """
    segmentor, card, _ = restore_segmentor(Checkpoint.read(checkpoint), None)
    if not set(card.bands) <= set(catalog.manifest.bands):
        raise InputError(f'{checkpoint} needs bands that the dataset lacks')
    order = [catalog.manifest.bands.index(band) for band in card.bands]
    backend = TorchBackend(segmentor.to(compute.device), card, compute)
    for crop in crops:
        with crop.scene.imagery() as imagery:
            pixels, valid = imagery.read(crop.window)
        height, width = valid.shape
        padding = (0, -height % card.window[0]), (0, -width % card.window[1]), (0, 0)
        image = np.pad(fill_nodata(pixels[order], valid, card.mean), padding, 'symmetric')
        with torch.inference_mode():
            probabilities = backend(torch.from_numpy(image).to(compute.device)[None].permute(0, 3, 1, 2))
        labels = probabilities[0, :, :height, :width].argmax(0).byte().cpu().numpy()
        crop.predictions[name] = resize_labels(labels, crop.size)


def find_disagreements(comparison: Comparison, catalog: Catalog, compute: Compute) -> list[Disagreement]:
    """Return the crops in which the entries' first runs differ most.

    Predictions come from a run's previews, or else from its checkpoint. At least two entries must have one or the
    other, or the result is empty.
    """
    previews, checkpoints = {}, {}
    for entry in comparison.entries:
        run = entry.runs[0]
        found = Previews.find(run.folder)
        if found and 'scene_counts' in comparison.protocol_scores(run) and set(found.members) == set(comparison.scenes):
            previews[entry.name] = found
        elif run.checkpoint:
            checkpoints[entry.name] = run.checkpoint
    if len(previews) + len(checkpoints) < 2:
        return []
    scenes = _select_scenes(comparison, catalog, _MAX_SCENES_PREDICTED if checkpoints else _MAX_SCENES_SEARCHED)
    crops = [_find_most_disputed_crop(scene, previews, comparison.protocol.labels) for scene in scenes]
    for name, checkpoint in checkpoints.items():
        try:
            _predict_crops(name, checkpoint, crops, catalog, compute)
        except InputError as error:
            logger.warning(f'The page shows no predictions of {name}: {first_line(error)}.')
    crops = [crop for crop in crops if len(crop.predictions) > 1]
    return sorted(crops, key=lambda crop: -crop.disputed_fraction)[:_MAX_CROPS_SHOWN]
