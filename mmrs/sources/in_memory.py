"""Arrays and open datasets as temporary files, so that they are read exactly as a file is."""

import logging
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.io import DatasetReaderBase

from ..common.errors import InputError, logger
from ..common.limits import MAX_BANDS
from ..common.public import describe_value
from ..geo.raster import open_raster, wrap_read_errors
from ..geo.remote import as_input_paths

_MAX_CHANNELS_LAST = 16  # an array with so few columns, and more bands, has its axes the wrong way round


def is_array(value: Any) -> bool:
    """Tell whether a value is an array of numbers, of numpy, torch or xarray."""
    return (
        hasattr(value, '__array__') and getattr(value, 'ndim', 0) > 0 and getattr(value.dtype, 'kind', 'f') not in 'OUS'
    )


def _to_bands(value: Any, name: str) -> np.ndarray:
    """Return an array as (bands, H, W), in a type that a GeoTIFF holds. A masked array stays one."""
    pixels = np.asanyarray(value.detach().cpu() if hasattr(value, 'detach') else value)
    pixels = pixels[None] if pixels.ndim == 2 else pixels
    if pixels.ndim != 3 or not pixels.size or pixels.dtype.kind not in 'buif':
        raise InputError(f'{name} is {pixels.dtype} of the shape {pixels.shape}, but must be numbers as (bands, H, W).')
    if len(pixels) > MAX_BANDS or len(pixels) > _MAX_CHANNELS_LAST >= pixels.shape[2]:
        raise InputError(
            f'{name} has the shape {pixels.shape}, but its bands must come first. Pass array.transpose(2, 0, 1).'
        )
    return pixels.astype({'b1': 'u1', 'f2': 'f4'}.get(code := pixels.dtype.str[1:], code), copy=False)


def _find_own_file(raster: DatasetReaderBase) -> Path | None:
    """Return the file that a dataset is, unless it is a view of one or has changes that are not yet written."""
    if raster.mode == 'r' and os.path.isfile(raster.name):
        with suppress(InputError), open_raster(raster.name) as own:
            if (own.shape, own.count, own.transform) == (raster.shape, raster.count, raster.transform):
                return Path(raster.name)
    return None


class TemporaryFiles:
    """A folder for what a caller holds in memory."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.names: dict[str, str] = {}  # what messages call each file, by its path

    def _reserve(self, name: str) -> Path:
        path = self.folder / f'{name}.tif'
        self.names[str(path)] = f'the {name}'
        return path

    def add_array(self, value: Any, name: str, **profile: Any) -> Path:
        pixels, path = _to_bands(value, f'The {name}'), self._reserve(name)
        count, height, width = pixels.shape
        profile['photometric'] = 'minisblack'  # or GDAL would name the bands red, green, blue and alpha
        with (
            rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
            wrap_read_errors(path),
            rasterio.open(path, 'w', 'GTiff', width, height, count, dtype=pixels.dtype, tiled=True, **profile) as out,
        ):
            out.write(np.ma.getdata(pixels))
            if np.ma.is_masked(pixels):
                out.write_mask(~np.ma.getmaskarray(pixels).all(0))
        return path

    def _add_dataset(self, raster: DatasetReaderBase, name: str) -> Path:
        if raster.closed:
            raise InputError(f'The dataset {raster.name} is closed. Give it while it is open, or give its path.')
        if path := _find_own_file(raster):
            return path
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), wrap_read_errors(raster.name):
            rasterio.shutil.copy(raster, path := self._reserve(name), driver='GTiff', tiled=True, bigtiff='if_safer')
        return path

    def as_paths(self, value: Any, name: str) -> list[Path]:
        """Return the files for a path, a URL, an array, an open dataset, or several paths or datasets."""
        if is_array(value):
            return [self.add_array(value, name)]
        is_several = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
        found: list[Any] = []
        for index, item in enumerate(value if is_several else [value]):
            if isinstance(item, DatasetReaderBase):
                item = self._add_dataset(item, f'{name}{index + 1}' if is_several else name)
            if not isinstance(item, str | os.PathLike):
                raise InputError(
                    f'The {name} is {describe_value(value)}, but must be a path, a list of paths, an array of '
                    '(bands, H, W) or a dataset that rasterio has open.'
                )
            found.append(item)
        if not found:
            raise InputError(f'The {name} is an empty list. Give at least one file.')
        return as_input_paths(found)

    def rename_in(self, text: str) -> str:
        for path, name in self.names.items():
            text = text.replace(path, name)
        return text


@contextmanager
def temporary_files() -> Iterator[TemporaryFiles]:
    """Yield a folder of temporary files. Errors and warnings call them by what they stand for."""
    with tempfile.TemporaryDirectory() as folder:
        files = TemporaryFiles(Path(folder))

        def rename(record: logging.LogRecord) -> bool:
            record.msg, record.args = files.rename_in(record.getMessage()), ()
            return True

        logger.addFilter(rename)
        try:
            yield files
        except InputError as error:
            error.args = (files.rename_in(str(error)),)
            raise
        finally:
            logger.removeFilter(rename)
