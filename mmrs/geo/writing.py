"""Writing tiled and cloud-optimised GeoTIFFs a strip at a time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.enums import Interleaving, MaskFlags
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader, DatasetWriter
from rasterio.windows import Window

from ..common.device.cpu import core_count
from ..common.errors import first_line
from ..common.files import atomic_path, scratch_path
from .blocks import blocks
from .gdal_paths import gdal_path
from .raster import strips, valid_mask
from .write_errors import diagnose_failed_write

TILE = 256  # the side of a GeoTIFF's internal tiles, in pixels


def _check_tiles(raster: DatasetReader) -> None:
    """Raise unless every tile of one image of a TIFF is there, and can be decoded."""
    bands = raster.indexes if raster.interleaving == Interleaving.band else (1,)
    for (row, column), _ in raster.block_windows(1):
        if not all(raster.get_tag_item(f'BLOCK_SIZE_{column}_{row}', 'TIFF', band) for band in bands):
            raise RasterioError('a tile is missing')
    for window in blocks(*raster.shape):
        raster.read(window=window)


def _list_properties(raster: DatasetReader | DatasetWriter) -> tuple[set[str], bool]:
    """Return the names of a raster's tags, and whether it has a mask band."""
    tags = {name for name, value in raster.tags().items() if value.strip()} - {'AREA_OR_POINT'}
    return tags, raster.mask_flag_enums[0] == [MaskFlags.per_dataset]


def _check_written(path: Path, properties: tuple[set[str], bool]) -> None:
    """Read a file back, with its overviews and mask. GDAL only logs a write that fails while it closes a file."""
    with rasterio.open(path) as raster:
        tags, has_mask = _list_properties(raster)
        if not tags >= properties[0] or has_mask != properties[1]:
            raise RasterioError('the file is incomplete')
        num_images = (1 + len(raster.overviews(1))) * (1 + has_mask)
        _check_tiles(raster)
    for number in range(2, num_images + 1):
        with rasterio.open(f'GTIFF_DIR:{number}:{path}') as image:
            _check_tiles(image)


@contextmanager
def _writing_with_gdal(scratch: Path) -> Iterator[Path]:
    """Yield the name by which GDAL can write a scratch file, and turn its errors into the system's."""
    scratch.touch()  # gdal_path links only to a file that exists
    try:
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True, GDAL_PAM_ENABLED=False):
            yield gdal_path(scratch)
    except (RasterioError, CPLE_BaseError) as error:
        raise diagnose_failed_write(scratch, first_line(error.__cause__ or error)) from error


@contextmanager
def _open_tiled(scratch: Path, count: int, dtype: str, tile: int, **profile: Any) -> Iterator[DatasetWriter]:
    options = {'tiled': True, 'blockxsize': tile, 'blockysize': tile, 'compress': 'deflate', **profile}
    if options['compress'] == 'deflate':
        options['zlevel'] = 1
    with _writing_with_gdal(scratch) as name:
        with rasterio.open(name, 'w', 'GTiff', count=count, dtype=dtype, bigtiff='if_safer', **options) as out:
            yield out
            properties = _list_properties(out)
        _check_written(name, properties)


@contextmanager
def tiled_writer(path: Path, count: int, dtype: str, tile: int = TILE, **profile: Any) -> Iterator[DatasetWriter]:
    """Open a tiled, losslessly compressed GeoTIFF, which appears under its name only when it is complete."""
    with atomic_path(path) as scratch, _open_tiled(scratch, count, dtype, tile, **profile) as out:
        yield out


class ImageWriter:
    """A writer of strips, from the top down. It adds a mask band only if the nodata value alone is not enough."""

    def __init__(self, raster: DatasetWriter) -> None:
        self._raster, self._has_mask = raster, False

    def write(self, pixels: np.ndarray, valid: np.ndarray, strip: Window) -> None:
        self._raster.write(pixels, window=strip)
        if not self._has_mask and not np.array_equal(valid, valid_mask(pixels, self._raster.nodata)):
            self._has_mask = True
            for earlier in strips(strip.row_off, strip.width):
                self._raster.write_mask(np.ones((earlier.height, earlier.width), bool), window=earlier)
        if self._has_mask:
            self._raster.write_mask(valid, window=strip)


class RowWriter:
    """A writer of rows, from the top down. It hands GDAL whole rows of tiles, so no tile is written twice."""

    def __init__(self, raster: DatasetWriter) -> None:
        self.raster, self._top = raster, 0
        self._pending = np.empty((raster.count, 0, raster.width), raster.dtypes[0])

    def append(self, rows: Any) -> None:
        pending = np.concatenate((self._pending, rows), 1)
        count = pending.shape[1]
        if self._top + count < self.raster.height:
            count -= count % TILE
        if count:
            self.raster.write(pending[:, :count], window=Window(0, self._top, self.raster.width, count))
        self._pending, self._top = pending[:, count:].copy(), self._top + count


@contextmanager
def cog_writer(path: Path, count: int, dtype: str, resampling: str, **profile: Any) -> Iterator[RowWriter]:
    """Open a Cloud-Optimised GeoTIFF. Its overviews come first in the file, so the rows go to a scratch file."""
    with atomic_path(path) as scratch, scratch_path(path, '.rows') as rows:
        with _open_tiled(rows, count, dtype, TILE, **profile) as raster:
            yield RowWriter(raster)
            properties = _list_properties(raster)
        options = {'compress': 'deflate', 'level': 4, 'bigtiff': 'if_safer', 'overview_resampling': resampling}
        with _writing_with_gdal(scratch) as name:
            try:
                rasterio.shutil.copy(gdal_path(rows), name, driver='COG', num_threads=core_count(), **options)
            finally:
                Path(f'{name}.ovr.tmp').unlink(missing_ok=True)  # GDAL's own, from this run or a killed one
            _check_written(name, properties)


def write_class_names(
    raster: DatasetWriter, values: Sequence[int], classes: Sequence[str], codes: Sequence[Sequence[int]] = ()
) -> None:
    """Write the tags CLASS_n and CODES_n, which ``class_tags.read_class_tags`` reads."""
    raster.update_tags(**{f'CLASS_{value}': name for value, name in zip(values, classes, strict=True)})
    raster.update_tags(
        **{f'CODES_{value}': ' '.join(map(str, class_codes)) for value, class_codes in zip(values, codes, strict=False)}
    )


def write_class_metadata(
    raster: DatasetWriter,
    values: Sequence[int],
    classes: Sequence[str],
    palette: Sequence[Sequence[int]],
    codes: Sequence[Sequence[int]] = (),
) -> None:
    """Write the classes' colours, names and codes.

    ``values`` gives each class's pixel value in this raster, and ``codes`` its values in the user's training labels.
    """
    if raster.dtypes[0] in ('uint8', 'uint16'):  # no other type can have a colour table
        colours = {value: (*colour, 255) for value, colour in zip(values, palette, strict=True)}
        raster.write_colormap(1, {**colours, int(raster.nodata): (0, 0, 0, 0)})
    write_class_names(raster, values, classes, codes)
    raster.set_band_description(1, 'class')
