"""The pictures of a preview with ``--area``, for which only the blocks that the area touches are read."""

import numpy as np
from rasterio.io import DatasetReader
from rasterio.windows import Window, intersect

from ..geo.blocks import BLOCK
from ..geo.raster import Imagery
from ..sources.area import Area
from ..visualization.pictures import stretch, thumbnail_size


def read_area_thumbnails(
    imagery: Imagery, raster: DatasetReader, area: Area, max_side: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return an RGB picture of the imagery, and the values of its map, within the bounds of an area."""
    bounds = area.bounding_window
    size = thumbnail_size(bounds.height, bounds.width, max_side)
    pixels, valid = np.zeros((len(imagery.bands), *size), imagery.dtype), np.zeros(size, bool)
    labels = np.full(size, raster.nodata, raster.dtypes[0])

    def place(window: Window) -> tuple[slice, ...]:
        """Return where a window lies in the thumbnail. Even the smallest gets a pixel."""
        slices = []
        for (start, stop), (low, high), length in zip(window.toranges(), bounds.toranges(), size, strict=True):
            first, last = ((edge - low) * length // (high - low) for edge in (start, stop))
            slices.append(slice(first, max(last, first + 1)))
        return tuple(slices)

    for window in (block.intersection(bounds) for block in area.blocks(BLOCK) if intersect(block, bounds)):
        rows, columns = place(window)
        shape = valid[rows, columns].shape
        pixels[:, rows, columns], valid[rows, columns] = imagery.read(window, shape)
        labels[rows, columns] = raster.read(1, window=window, out_shape=shape)
    return stretch(pixels, valid, None, imagery.selected_bands), labels
