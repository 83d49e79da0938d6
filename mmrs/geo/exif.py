"""Applying a photo's EXIF orientation, as viewers and labelling tools do. GDAL ignores it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from PIL.TiffImagePlugin import TiffImageFile
from rasterio.io import DatasetReader, MemoryFile

from .pixel_grid import PixelGrid
from .raster import open_raster, read_palette, wrap_read_errors

_ORIENTATION_TAG = 274
# By EXIF orientation: whether to mirror left and right, and then the quarter turns anticlockwise.
_ORIENTATIONS = {2: (True, 0), 3: (False, 2), 4: (True, 2), 5: (True, 1), 6: (False, 3), 7: (True, 3), 8: (False, 1)}


def read_orientation(raster: DatasetReader, path: Path) -> int | None:
    """Return the EXIF orientation, or None if the image needs no turning.

    A georeference describes the stored pixels, and so overrules the orientation.
    """
    orientation = raster.tags().get('EXIF_Orientation', '')
    grid = PixelGrid.of(raster)
    if grid.has_transform or grid.gcps or grid.rpcs:
        return None
    if raster.driver == 'GTiff':
        # GDAL does not report a TIFF's orientation tag. Pillow does, but it cannot open every TIFF.
        with suppress(SyntaxError, OSError, ValueError), TiffImageFile(path) as picture:
            orientation = str(picture.tag_v2.get(_ORIENTATION_TAG))
    return int(orientation) if orientation.isdecimal() and int(orientation) in _ORIENTATIONS else None


def swaps_axes(orientation: int | None) -> bool:
    return orientation is not None and _ORIENTATIONS[orientation][1] % 2 == 1


@contextmanager
def apply_orientation(raster: DatasetReader, path: Path) -> Iterator[DatasetReader]:
    """Yield the raster itself if it is upright, and otherwise an upright copy in memory."""
    orientation = read_orientation(raster, path)
    if orientation is None:
        yield raster
        return
    mirrored, quarter_turns = _ORIENTATIONS[orientation]
    with wrap_read_errors(path):
        pixels = raster.read()
    pixels = np.rot90(pixels[:, :, ::-1] if mirrored else pixels, quarter_turns, axes=(1, 2))
    count, height, width = pixels.shape
    with MemoryFile() as memory:
        with memory.open('GTiff', width, height, count, dtype=pixels.dtype, nodata=raster.nodata) as copy:
            if read_palette(raster) is None:
                for name in ('colorinterp', 'descriptions', 'scales', 'offsets'):
                    setattr(copy, name, getattr(raster, name))
            else:
                copy.write_colormap(1, raster.colormap(1))
            copy.write(pixels)
        with open_raster(memory.name, path) as upright:
            yield upright
