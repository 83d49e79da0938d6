"""``--confidence``: a map's confidence as one byte a pixel, and its least certain places."""

import heapq
import math
from collections.abc import Callable, Iterable

import numpy as np
import shapely
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ..common.limits import IGNORE
from ..geo.blocks import blocks
from ..geo.measure import measure_column_areas, value_counts
from ..geo.pixel_grid import PixelGrid
from ..geo.polygonize import Region
from .tiling.blender import Strip

_PERCENT_BY_BYTE = np.round(np.arange(256) * 100 / 255).astype(np.uint8)
_SIDE = 64  # of a place, in pixels: a few objects, which one person labels in a minute
_MAX_PLACES, _MAX_FRACTION = 100, 0.05


def confidence_percent(strip: Strip) -> np.ndarray:
    """Return the probability of a strip's labels in whole percent, with 255 for nodata."""
    assert strip.confidence is not None
    return np.where(strip.labels == IGNORE, np.uint8(IGNORE), _PERCENT_BY_BYTE[strip.confidence])


def find_least_certain(
    confidence: DatasetReader, read_labels: Callable[[Window], np.ndarray], windows: Iterable[Window]
) -> list[Region]:
    """Return the squares in which the model expects the most wrong pixels, the worst first.

    Each has its commonest class. ``windows`` cover the map's data, and start on multiples of a square's side.
    """
    worst: list[tuple[int, int, int, int, int]] = []  # a heap of (doubt, -top, -left, height, width)
    num_squares = 0
    for window in windows:
        percent = confidence.read(1, window=window)
        for square in blocks(window.height, window.width, _SIDE):
            values = percent[square.toslices()]
            if (values := values[values != IGNORE]).size:
                top, left = window.row_off + square.row_off, window.col_off + square.col_off
                entry = 100 * values.size - int(values.sum()), -top, -left, square.height, square.width
                (heapq.heappush if len(worst) < _MAX_PLACES else heapq.heappushpop)(worst, entry)
                num_squares += 1
    grid, regions = PixelGrid.of(confidence), []
    for doubt, top, left, height, width in heapq.nlargest(math.ceil(_MAX_FRACTION * num_squares), worst):
        if doubt:
            square = Window(-left, -top, width, height)
            counts = value_counts(read_labels(square))[:IGNORE]
            area, known = height * measure_column_areas(grid, square).sum(), counts.sum()
            totals = np.array([height * width, area, known - doubt / 100, known])
            regions.append(Region(int(counts.argmax()), totals, shapely.box(-left, -top, width - left, height - top)))
    return regions
