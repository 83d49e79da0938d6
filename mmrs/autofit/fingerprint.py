"""What the rules need to know of a dataset. Only its training split is read."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rasterio.windows import Window

from ..common.errors import InputError
from ..datasets.catalog import Selection, load_catalog
from ..datasets.class_locations import ClassLocations
from ..datasets.manifest import Manifest
from ..datasets.scene import Scene
from ..geo.raster import limit_gdal_cache

_WINDOWS_A_CLASS = 24
_SIDE = 256


@dataclass(frozen=True)
class Fingerprint:
    manifest: Manifest
    class_pixels: np.ndarray
    class_widths: np.ndarray  # in pixels; NaN for a class that has none
    scene_side: int  # the shorter side of the scene that holds the median labelled pixel
    scene_pixels: int

    @property
    def labelled_pixels(self) -> int:
        return int(self.class_pixels.sum())

    @property
    def shares(self) -> np.ndarray:
        return self.class_pixels / self.class_pixels.sum()

    @property
    def thinnest(self) -> int:
        """The number of that class."""
        return int(np.nanargmin(self.class_widths))

    @property
    def bytes_in_memory(self) -> int:
        """Of the pixels, their labels and their validity."""
        return self.scene_pixels * (len(self.manifest.bands) * np.dtype(self.manifest.dtype).itemsize + 2)


def area_and_outline(mask: np.ndarray) -> tuple[int, int]:
    """In pixels and in pixel edges. The window's own border is no outline."""
    edges = np.count_nonzero(mask[1:] != mask[:-1]) + np.count_nonzero(mask[:, 1:] != mask[:, :-1])
    return int(np.count_nonzero(mask)), int(edges)


def _class_width(number: int, scenes: list[Scene], places: ClassLocations) -> float:
    """Twice the area over the outline: the width of a road, or half the side of a square."""
    counts = np.array([scene.class_counts[number] if scene.class_counts else 0 for scene in scenes], float)
    if not counts.any():
        return np.nan
    generator, totals = np.random.default_rng(number), np.zeros(2)
    for index in generator.choice(len(scenes), _WINDOWS_A_CLASS, p=counts / counts.sum()):
        scene, found = scenes[index], places.of(scenes[index])
        _, row, column = generator.choice(found[found[:, 0] == number]).tolist()
        around = Window(column - _SIDE // 2, row - _SIDE // 2, _SIDE, _SIDE)
        with scene.label_reader() as read:
            totals += area_and_outline(read(around.intersection(Window(0, 0, scene.width, scene.height))) == number)
    return min(2 * totals[0] / max(totals[1], 1), _SIDE)


def take_fingerprint(data_dir: Path) -> Fingerprint:
    catalog = load_catalog(data_dir, Selection('train'))
    scenes, manifest, places = catalog.scenes, catalog.manifest, ClassLocations(data_dir)
    counts = np.array([scene.class_counts or [0] * len(manifest.classes) for scene in scenes])
    if not counts.any():
        raise InputError(f'The training scenes of {data_dir} have no labels. Prepare them with their labels.')
    with limit_gdal_cache():
        widths = [_class_width(number, scenes, places) for number in range(len(manifest.classes))]
    sides = np.array([min(scene.height, scene.width) for scene in scenes])
    order = sides.argsort()
    median = order[np.searchsorted(counts.sum(1)[order].cumsum(), counts.sum() / 2)]
    pixels = sum(scene.height * scene.width for scene in scenes)
    return Fingerprint(manifest, counts.sum(0), np.array(widths), int(sides[median]), pixels)
