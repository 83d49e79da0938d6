"""Counting a scene's labels before anything is written, in order to split by them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from rasterio.windows import Window

from ..common.limits import IGNORE
from ..geo.measure import value_counts
from ..geo.pixel_grid import PixelGrid
from ..geo.raster import strips_of
from .plan import SceneSource


def labelled_strips(scene: SceneSource, window: Window) -> Iterator[tuple[Window, np.ndarray]]:
    """The strips that hold labels, as they will be written. The image is read only if it may lack data."""
    with scene.image.open() as imagery, scene.labels['full'].open(imagery.grid, str(scene.image)) as read:
        for strip in strips_of(window):
            labels = read(strip, Counter())
            if labels.min() != IGNORE and imagery.may_lack_data:
                labels[~imagery.read(strip)[1]] = IGNORE
            if labels.min() != IGNORE:
                yield strip, labels


@dataclass
class CountedScene:
    source: SceneSource
    grid: PixelGrid
    counts: np.ndarray  # by class
    extent: Window  # that holds all its labels

    @classmethod
    def of(cls, source: SceneSource, grid: PixelGrid, classes: int) -> 'CountedScene':
        counts = np.zeros(classes, np.int64)
        rows, columns = np.zeros(grid.height, bool), np.zeros(grid.width, bool)
        for strip, labels in labelled_strips(source, grid.whole):
            counts += value_counts(labels)[:classes]
            rows[strip.toslices()[0]] = labels.min(1) != IGNORE
            columns |= labels.min(0) != IGNORE
        if not counts.any():
            return cls(source, grid, counts, grid.whole)
        (top, bottom), (left, right) = (np.flatnonzero(axis)[[0, -1]].tolist() for axis in (rows, columns))
        return cls(source, grid, counts, Window(left, top, right + 1 - left, bottom + 1 - top))
