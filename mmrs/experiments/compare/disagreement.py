"""Finding the places where the entries' predictions differ most."""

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
from ...datasets.facts import FACTS
from ...datasets.scene import Scene
from ...evaluation.prediction_files import PREVIEW_SIDE, Previews
from ...geo.raster import fill_nodata
from ...inference.backends.torch_backend import TorchBackend
from ...visualization.pictures import resize_labels, thumbnail_size
from .comparison import Comparison
from .runs import Run
from .significance import known_mean

PLACES = 4
_SIDE = 256  # of a place, in a preview's pixels
_MAX_SCENES = 48  # that are searched
_MAX_TO_PREDICT = 8  # of those, where a network has to run again


@dataclass
class Disagreement:
    """A square of a scene, and each entry's prediction of it."""

    scene: Scene
    top: int  # in the preview's pixels, as is ``size``
    left: int
    size: tuple[int, int]
    predictions: dict[str, np.ndarray]

    @property
    def window(self) -> Window:
        """In the scene's own pixels."""
        scale = self.scene.height / _preview_size(self.scene)[0]
        window = Window(*(round(length * scale) for length in (self.left, self.top, self.size[1], self.size[0])))
        return window.intersection(Window(0, 0, self.scene.width, self.scene.height))

    @property
    def disputed(self) -> float:
        """The share of its pixels on which some entries disagree."""
        return float(np.mean(_disagreement(list(self.predictions.values())) > 0))

    def crop(self, whole: np.ndarray) -> np.ndarray:
        """Out of a picture of the scene at the preview's size."""
        return whole[self.top : self.top + self.size[0], self.left : self.left + self.size[1]].copy()

    def labels(self, kind: str) -> np.ndarray:
        with self.scene.label_reader(kind) as read:
            return resize_labels(read(self.window), self.size)


def _preview_size(scene: Scene) -> tuple[int, int]:
    return thumbnail_size(scene.height, scene.width, PREVIEW_SIDE)


def _disagreement(predictions: Sequence[np.ndarray]) -> np.ndarray:
    """For each pixel, how many predictions are outside the largest group that agrees."""
    stacked = np.stack(predictions)
    largest = np.max([np.sum(stacked == each, 0, np.uint8) for each in stacked], 0)
    return len(stacked) - largest


def _data_roots(run: Run) -> list[Path]:
    previews = Previews.find(run.folder)
    configured = run.config.get('test_dataloader', {}).get('dataset', {}).get('data_root')
    return [Path(root) for root in (previews and previews.data_root, configured) if root]


def find_catalog(comparison: Comparison, data_root: Path | None) -> Catalog | None:
    """The scored scenes: at ``data_root``, or else where a run says that they were."""
    metrics = comparison.metrics
    roots = [data_root] if data_root else [root for run in comparison.runs for root in _data_roots(run)]
    for root in dict.fromkeys(roots):
        try:
            catalog = load_catalog(root, Selection(metrics['split']), FACTS.get(metrics['dataset']), comparison.classes)
            scenes = [scene for scene in catalog.scenes if scene.id in metrics['scenes']]
            has_labels = all(comparison.protocol.labels in scene.labels for scene in scenes)
            if len(scenes) < len(comparison.scenes) or catalog.manifest.classes != comparison.classes or not has_labels:
                raise InputError(f'{root} does not hold the scenes and labels that were scored. Correct --data-root.')
            return replace(catalog, scenes=scenes)
        except InputError:
            if data_root:
                raise
    return None


def _likely_scenes(comparison: Comparison, catalog: Catalog, count: int) -> list[Scene]:
    """Those whose scores differ most among the entries."""
    if not comparison.has_scene_scores:
        return catalog.scenes[:count]
    scores = np.nan_to_num([known_mean(comparison.scene_miou(entry), 0) for entry in comparison.entries])
    ranges = dict(zip(comparison.scenes, np.ptp(scores, axis=0), strict=True))
    return sorted(catalog.scenes, key=lambda scene: -ranges[scene.id])[:count]


def _most_disputed_place(scene: Scene, previews: dict[str, Previews], kind: str) -> Disagreement:
    """Among the labelled pixels. The middle, where there are not two previews to go by."""
    height, width = _preview_size(scene)
    size = min(_SIDE, height), min(_SIDE, width)
    predictions = {name: resize_labels(each.read(scene.id), (height, width)) for name, each in previews.items()}
    top, left = (height - size[0]) // 2, (width - size[1]) // 2
    if len(predictions) > 1:
        is_labelled = resize_labels(scene.read_labels(kind), (height, width)) != IGNORE
        disputes = (_disagreement(list(predictions.values())) * is_labelled).astype(np.float32)
        sums = cv2.boxFilter(disputes, -1, size[::-1], anchor=(0, 0), normalize=False)
        sums = sums[: height - size[0] + 1, : width - size[1] + 1]
        top, left = divmod(int(sums.argmax()), sums.shape[1])
    place = Disagreement(scene, top, left, size, {})
    place.predictions = {name: place.crop(prediction) for name, prediction in predictions.items()}
    return place


def _predict_places(
    name: str, checkpoint: Path, places: Sequence[Disagreement], catalog: Catalog, compute: Compute
) -> None:
    """Each in one pass, padded to the network's window. That is near what the test predicted, but not the same."""
    segmentor, card, _ = restore_segmentor(Checkpoint.read(checkpoint), None)
    if not set(card.bands) <= set(catalog.manifest.bands):
        raise InputError(f'{checkpoint} takes other bands than the data has')
    order = [catalog.manifest.bands.index(band) for band in card.bands]
    engine = TorchBackend(segmentor.to(compute.device), card, compute)
    for place in places:
        with place.scene.imagery() as imagery:
            pixels, valid = imagery.read(place.window)
        height, width = valid.shape
        margins = (0, -height % card.window[0]), (0, -width % card.window[1]), (0, 0)
        image = np.pad(fill_nodata(pixels[order], valid, card.mean), margins, 'symmetric')
        with torch.inference_mode():
            probabilities = engine(torch.from_numpy(image).to(compute.device)[None].permute(0, 3, 1, 2))
        labels = probabilities[0, :, :height, :width].argmax(0).byte().cpu().numpy()
        place.predictions[name] = resize_labels(labels, place.size)


def find_disagreements(comparison: Comparison, catalog: Catalog, compute: Compute) -> list[Disagreement]:
    """From each entry's first run: from its previews, or else its checkpoint. Empty unless two have either."""
    previews, checkpoints = {}, {}
    for entry in comparison.entries:
        run = entry.runs[0]
        found = Previews.find(run.folder)
        if found and 'scene_counts' in comparison.table_of(run) and set(found.members) == set(comparison.scenes):
            previews[entry.name] = found
        elif run.checkpoint:
            checkpoints[entry.name] = run.checkpoint
    if len(previews) + len(checkpoints) < 2:
        return []
    scenes = _likely_scenes(comparison, catalog, _MAX_TO_PREDICT if checkpoints else _MAX_SCENES)
    places = [_most_disputed_place(scene, previews, comparison.protocol.labels) for scene in scenes]
    for name, checkpoint in checkpoints.items():
        try:
            _predict_places(name, checkpoint, places, catalog, compute)
        except InputError as error:
            logger.warning(f'The page shows no predictions of {name}: {first_line(error)}.')
    places = [place for place in places if len(place.predictions) > 1]
    return sorted(places, key=lambda place: -place.disputed)[:PLACES]
