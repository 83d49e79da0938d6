"""Cropping the entries' predictions: at the places that the user chose, or else where they differ most."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import cv2
import numpy as np
import torch
from rasterio.windows import Window

from ...checkpoints.builder import restore_segmentor
from ...checkpoints.format import Checkpoint
from ...common.device.compute import Compute
from ...common.errors import InputError, logger
from ...common.limits import IGNORE
from ...datasets.catalog import Catalog, Selection, load_catalog
from ...datasets.facts import BENCHMARKS
from ...datasets.scene import Scene
from ...engine.checkpoint_match import DataDescription, match_checkpoint
from ...evaluation.prediction_files import Previews
from ...geo.raster import fill_nodata
from ...inference.backends.torch_backend import TorchBackend
from ...visualization.pictures import read_picture, resize_labels, thumbnail_size
from ..places import Place, PlaceChoice, centred_window
from .comparison import Comparison
from .significance import nanmean

_MAX_CROPS_SHOWN = 4
_SEARCH_SIDE = 2048  # a larger scene is reduced to this, to search it
_CROP_SIDE = 256  # the default, in the pixels of the reduced scene
_MAX_PICTURE_SIDE = 2048  # a larger crop is reduced to this
_MAX_SCENES_SEARCHED = 48
_MAX_SCENES_PREDICTED = 8  # fewer are searched if a run has no previews, since its network must predict them


@dataclass
class Disagreement:
    """A crop of a scene, and each entry's prediction of it."""

    scene: Scene
    window: Window
    predictions: dict[str, np.ndarray] = field(default_factory=dict)  # keyed by entry name, each of ``size``
    reduced: list[str] = field(default_factory=list)  # the entries whose predictions were saved coarser than ``size``

    @classmethod
    def around(cls, scene: Scene, row: int, column: int, side: int | None) -> 'Disagreement':
        return cls(scene, centred_window(row, column, side or _default_side(scene), scene.height, scene.width))

    @property
    def top(self) -> int:
        return self.window.row_off

    @property
    def left(self) -> int:
        return self.window.col_off

    @property
    def size(self) -> tuple[int, int]:
        """The height and width of the crop's pictures."""
        return thumbnail_size(self.window.height, self.window.width, _MAX_PICTURE_SIDE)

    @property
    def place(self) -> Place:
        return Place.of_window(self.scene, self.window)

    @property
    def disputed_fraction(self) -> float:
        """The fraction of the pixels on which some entries disagree."""
        return float(np.mean(_count_dissent(list(self.predictions.values())) > 0))

    def extract(self, labels: np.ndarray) -> np.ndarray:
        """Cut the crop out of a label raster of the whole scene, at any resolution, by nearest neighbour."""
        starts, lengths = (self.top, self.left), (self.window.height, self.window.width)
        scales = np.divide(labels.shape, (self.scene.height, self.scene.width))
        rows, columns = (
            ((start + np.floor((np.arange(count) + 0.5) * length / count) + 0.5) * scale).astype(int)
            for start, length, count, scale in zip(starts, lengths, self.size, scales, strict=True)
        )
        return labels[np.ix_(rows, columns)]

    def add_previews(self, previews: dict[str, Previews]) -> None:
        """Add each entry's saved prediction, at the best resolution that it has."""
        for name, each in previews.items():
            labels = each.read(self.scene.id)
            self.predictions[name] = self.extract(labels)
            if len(labels) * self.window.height < self.size[0] * self.scene.height:
                self.reduced.append(name)

    def read_image(self) -> np.ndarray:
        with self.scene.imagery() as imagery:
            return read_picture(imagery, self.window, self.size)

    def read_labels(self, label_kind: str) -> np.ndarray:
        with self.scene.label_reader(label_kind) as read:
            return resize_labels(read(self.window), self.size)


def _reduction(scene: Scene) -> float:
    """Return how many of the scene's pixels lie along one pixel of the search."""
    return max(1, max(scene.height, scene.width) / _SEARCH_SIDE)


def _default_side(scene: Scene) -> int:
    return round(_CROP_SIDE * _reduction(scene))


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
    """Return the ``count`` scenes whose scores differ most among the entries, or a single entry's few worst."""
    if not comparison.has_scene_scores:
        return catalog.scenes[:count]
    scores = np.array([nanmean(comparison.scene_miou(entry), 0) for entry in comparison.entries])
    if len(scores) == 1:  # compare it with a perfect score
        scores, count = np.array([scores[0], np.full_like(scores[0], 100)]), _MAX_CROPS_SHOWN
    ranges = dict(zip(comparison.scenes, np.nan_to_num(np.ptp(scores, axis=0)), strict=True))
    return sorted(catalog.scenes, key=lambda scene: -ranges[scene.id])[:count]


def _find_most_disputed_crop(
    scene: Scene, previews: dict[str, Previews], label_kind: str, side: int | None
) -> Disagreement:
    """Find the crop with the most disagreement on labelled pixels.

    A single preview is compared with the labels. With none, take the centre.
    """
    shape, reduction = thumbnail_size(scene.height, scene.width, _SEARCH_SIDE), _reduction(scene)
    predictions = {name: resize_labels(each.read(scene.id), shape) for name, each in previews.items()}
    row, column = scene.height // 2, scene.width // 2
    if predictions:
        height, width = np.clip(round((side or _default_side(scene)) / reduction), 1, shape).tolist()
        labels = resize_labels(scene.read_labels(label_kind), shape)
        rasters = [*predictions.values()] if len(predictions) > 1 else [*predictions.values(), labels]
        disputes = (_count_dissent(rasters) * (labels != IGNORE)).astype(np.float32)
        sums = cv2.boxFilter(disputes, -1, (width, height), anchor=(0, 0), normalize=False)
        sums = sums[: shape[0] - height + 1, : shape[1] - width + 1]
        top, left = divmod(int(sums.argmax()), sums.shape[1])
        row, column = int((top + height / 2) * reduction), int((left + width / 2) * reduction)
    crop = Disagreement.around(scene, row, column, side)
    crop.predictions = {name: crop.extract(prediction) for name, prediction in predictions.items()}
    return crop


def _predict_crops(
    name: str, checkpoint: Path, crops: Sequence[Disagreement], catalog: Catalog, compute: Compute
) -> None:
    """Add a checkpoint's prediction to each crop, from one forward pass on the padded crop.

    The test used sliding windows over the whole scene, so its prediction may differ slightly.
    """
    loaded = Checkpoint.read(checkpoint)
    segmentor, card, _ = restore_segmentor(loaded, None)
    data = DataDescription.from_metainfo('the dataset', asdict(catalog.manifest))
    match = match_checkpoint(DataDescription.of_checkpoint(loaded), data)
    order = match.band_indices or list(range(len(data.bands)))
    if set(card.bands) <= set(data.bands) and not card.imagery:
        order = [catalog.manifest.bands.index(band) for band in card.bands]
    if len(order) != len(card.bands):
        raise InputError(f'{checkpoint} needs bands that the dataset lacks. Test it again to save its predictions.')
    backend = TorchBackend(segmentor.to(compute.device), card, compute)
    for crop in crops:
        with crop.scene.imagery() as imagery:
            pixels, valid = imagery.read(crop.window)
        height, width = valid.shape
        padding = (0, -height % card.window[0]), (0, -width % card.window[1]), (0, 0)
        pixels = match.conversion(pixels[order]) if match.conversion else pixels[order]
        image = np.pad(fill_nodata(pixels, valid, card.mean), padding, 'symmetric')
        with torch.inference_mode():
            probabilities = backend(torch.from_numpy(image).to(compute.device)[None].permute(0, 3, 1, 2))
        labels = probabilities[0, : len(card.classes), :height, :width].argmax(0).byte().cpu().numpy()
        crop.predictions[name] = resize_labels(match.relabel(labels), crop.size)


def _crop_places(choice: PlaceChoice, scenes: Sequence[Scene]) -> list[Disagreement]:
    choice.check(scenes)
    return [
        Disagreement.around(scene, place.row, place.column, place.side)
        for place in choice.places
        if (scene := place.find_scene(scenes))
    ]


def find_disagreements(
    comparison: Comparison, catalog: Catalog, compute: Compute, choice: PlaceChoice | None = None
) -> list[Disagreement]:
    """Return the crops of the entries' first runs at the chosen places, or else those in which they differ most.

    Predictions come from a run's previews, or else from its checkpoint. Without chosen places, the result is empty
    if no entry has either.
    """
    choice = choice or PlaceChoice()
    previews, checkpoints = {}, {}
    for entry in comparison.entries:
        run = entry.runs[0]
        found = Previews.find(run.folder, run.class_lut)
        if found and 'scene_counts' in comparison.protocol_scores(run) and set(found.members) == set(comparison.scenes):
            previews[entry.name] = found
        elif run.checkpoint:
            checkpoints[entry.name] = run.checkpoint
    if choice.places:
        crops = _crop_places(choice, catalog.scenes)
    else:
        scenes = _select_scenes(comparison, catalog, _MAX_SCENES_PREDICTED if checkpoints else _MAX_SCENES_SEARCHED)
        crops = [_find_most_disputed_crop(scene, previews, comparison.protocol.labels, choice.side) for scene in scenes]
    for name, checkpoint in checkpoints.items():
        try:
            _predict_crops(name, checkpoint, crops, catalog, compute)
        except InputError as error:
            logger.warning(f'The figures show no predictions of {name}: {error}')
    if not choice.places:
        crops = [crop for crop in crops if crop.predictions]
        crops = sorted(crops, key=lambda crop: -crop.disputed_fraction)[:_MAX_CROPS_SHOWN]
    for crop in crops:
        crop.add_previews(previews)
    return crops
