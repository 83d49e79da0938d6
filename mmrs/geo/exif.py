"""Turning photos upright, as viewers and labelling tools show them. GDAL reads them as they are stored."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from PIL.TiffImagePlugin import TiffImageFile
from rasterio.io import DatasetReader, MemoryFile

from .pixel_grid import PixelGrid
from .raster import open_raster, read_errors, read_palette

_ORIENTATION_TAG = 274
# By EXIF orientation: whether to mirror left and right, and then the quarter turns anticlockwise.
_TURNS = {2: (True, 0), 3: (False, 2), 4: (True, 2), 5: (True, 1), 6: (False, 3), 7: (True, 3), 8: (False, 1)}


def read_orientation(raster: DatasetReader, path: Path) -> int | None:
    """The EXIF orientation, if it asks for a turn. A georeference is of the stored pixels, and so overrules it."""
    orientation = raster.tags().get('EXIF_Orientation', '')
    grid = PixelGrid.of(raster)
    if grid.has_transform or grid.gcps or grid.rpcs:
        return None
    if raster.driver == 'GTiff':
        with suppress(SyntaxError, OSError, ValueError), TiffImageFile(path) as picture:  # Pillow knows few kinds
            orientation = str(picture.tag_v2.get(_ORIENTATION_TAG))
    return int(orientation) if orientation.isdecimal() and int(orientation) in _TURNS else None


def swaps_sides(orientation: int | None) -> bool:
    return orientation is not None and _TURNS[orientation][1] % 2 == 1


@contextmanager
def apply_orientation(raster: DatasetReader, path: Path) -> Iterator[DatasetReader]:
    """The raster itself, or a turned copy in memory."""
    orientation = read_orientation(raster, path)
    if orientation is None:
        yield raster
        return
    mirrored, quarters = _TURNS[orientation]
    with read_errors(path):
        pixels = raster.read()
    pixels = np.rot90(pixels[:, :, ::-1] if mirrored else pixels, quarters, axes=(1, 2))
    count, height, width = pixels.shape
    with MemoryFile() as memory:
        with memory.open('GTiff', width, height, count, dtype=pixels.dtype, nodata=raster.nodata) as copy:
            if read_palette(raster) is None:
                copy.colorinterp = raster.colorinterp
            else:
                copy.write_colormap(1, raster.colormap(1))
            copy.write(pixels)
        with open_raster(memory.name, path) as turned:
            yield turned
