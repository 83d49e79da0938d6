"""The dataset fingerprint: the statistics of the training split on which the plan's rules depend."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rasterio.windows import Window

from ..common.errors import InputError
from ..datasets.catalog import Catalog, Selection, load_catalog
from ..datasets.class_locations import ClassLocations
from ..datasets.manifest import Manifest
from ..datasets.scene import Scene
from ..geo.raster import limit_gdal_cache

# The windows that are sampled to estimate a class's width.
_WINDOWS_PER_CLASS = 24
_WINDOW_SIZE = 256


@dataclass(frozen=True)
class Fingerprint:
    """The statistics of a dataset's training split."""

    manifest: Manifest
    class_pixels: np.ndarray  # the pixel count of each class
    class_widths: np.ndarray  # the typical width of each class's objects, in pixels; NaN if it has no labels
    scene_side: int  # the median of the scenes' shorter sides, weighted by their labelled pixels
    scene_pixels: int  # the total over all scenes, labelled or not

    @property
    def labelled_pixels(self) -> int:
        return int(self.class_pixels.sum())

    @property
    def class_fractions(self) -> np.ndarray:
        return self.class_pixels / self.class_pixels.sum()

    @property
    def thinnest_class(self) -> int:
        """The index of the class with the smallest width."""
        return int(np.nanargmin(self.class_widths))

    @property
    def object_side(self) -> float:
        """The root of the mean area of an object, in the class whose objects are smallest. Infinite without objects."""
        counts = {index: self.manifest.count_objects('train', index) for index in self.manifest.objects}
        return (
            min((self.class_pixels[index] / count for index, count in counts.items() if count), default=np.inf) ** 0.5
        )

    @property
    def bytes_in_memory(self) -> int:
        """The size of the scenes' pixels, labels, valid masks and object ids."""
        others = 4 if self.manifest.objects else 2
        return self.scene_pixels * (len(self.manifest.bands) * np.dtype(self.manifest.dtype).itemsize + others)


def _measure_area_and_perimeter(mask: np.ndarray) -> tuple[int, int]:
    """Return a mask's area in pixels and its perimeter in pixel edges, without the window's own border."""
    edges = np.count_nonzero(mask[1:] != mask[:-1]) + np.count_nonzero(mask[:, 1:] != mask[:, :-1])
    return int(np.count_nonzero(mask)), int(edges)


def _estimate_class_width(class_index: int, scenes: list[Scene], locations: ClassLocations) -> float:
    """Return 2 * area / perimeter in sampled windows: the width of a road, or half the side of a square."""
    counts = np.array([scene.class_counts[class_index] if scene.class_counts else 0 for scene in scenes], float)
    if not counts.any():
        return np.nan
    generator, totals = np.random.default_rng(class_index), np.zeros(2)
    for index in generator.choice(len(scenes), _WINDOWS_PER_CLASS, p=counts / counts.sum()):
        scene, points = scenes[index], locations.for_scene(scenes[index])
        _, row, column = generator.choice(points[points[:, 0] == class_index]).tolist()
        window = Window(column - _WINDOW_SIZE // 2, row - _WINDOW_SIZE // 2, _WINDOW_SIZE, _WINDOW_SIZE)
        with scene.label_reader() as read:
            totals += _measure_area_and_perimeter(
                read(window.intersection(Window(0, 0, scene.width, scene.height))) == class_index
            )
    return min(2 * totals[0] / max(totals[1], 1), _WINDOW_SIZE)


def extract_fingerprint(data_dir: Path) -> Fingerprint:
    return measure_fingerprint(load_catalog(data_dir, Selection('train')), data_dir)


def measure_fingerprint(catalog: Catalog, data_dir: Path) -> Fingerprint:
    scenes, manifest, locations = catalog.scenes, catalog.manifest, ClassLocations(data_dir)
    counts = np.array([scene.class_counts or [0] * len(manifest.classes) for scene in scenes])
    if not counts.any():
        raise InputError(f'The training scenes of {data_dir} have no labels. Prepare them with their labels.')
    with limit_gdal_cache():
        widths = [_estimate_class_width(class_index, scenes, locations) for class_index in range(len(manifest.classes))]
    sides = np.array([min(scene.height, scene.width) for scene in scenes])
    order = sides.argsort()
    median = order[np.searchsorted(counts.sum(1)[order].cumsum(), counts.sum() / 2)]
    pixels = sum(scene.height * scene.width for scene in scenes)
    return Fingerprint(manifest, counts.sum(0), np.array(widths), int(sides[median]), pixels)
