"""Reading imagery: every band at full depth, and which pixels hold data."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags, Resampling
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ..common.errors import InputError, first_line
from ..common.files import PathLike
from ..common.limits import MAX_BANDS, MAX_SCENE_PIXELS
from .pixel_grid import PixelGrid

RASTER_SUFFIXES = ('.tif', '.tiff', '.png', '.jpg', '.jpeg', '.jp2', '.bmp', '.vrt')
STRIP_PIXELS = 1 << 22
COLOUR_NAMES = {ColorInterp.red: 'R', ColorInterp.green: 'G', ColorInterp.blue: 'B'}

# Imagery without a georeference is ordinary input. A filter around each call would not be thread-safe.
warnings.filterwarnings('ignore', category=NotGeoreferencedWarning)


def bounded_cache() -> rasterio.Env:
    """GDAL's block cache grows to 5% of the machine's memory unless it is told otherwise."""
    return rasterio.Env(GDAL_CACHEMAX=64 << 20)


@contextmanager
def reading(name: PathLike) -> Iterator[None]:
    """Turn GDAL's errors into one that names the file."""
    try:
        # GDAL's shortcut for whole PNGs returns garbage for a truncated file, with no error.
        with rasterio.Env(GDAL_PNG_WHOLE_IMAGE_OPTIM='NO', GDAL_ERROR_ON_LIBJPEG_WARNING='YES'):
            yield
    except RasterioError as error:
        raise InputError(
            f'{name} cannot be read as an image ({first_line(error.__cause__ or error)}). '
            'Check that it is a whole GeoTIFF, PNG or JPEG.'
        ) from error


def open_raster(path: PathLike, name: PathLike | None = None, **options: Any) -> DatasetReader:
    name = name or path
    with reading(name):
        raster = rasterio.open(Path(path) if Path(path).exists() else path, **options)
    problem = None
    if not 0 < raster.count <= MAX_BANDS:
        problem = f'{raster.count} bands; mmrs reads 1 to {MAX_BANDS}. Extract the ones you need with gdal_translate'
    elif raster.width * raster.height > MAX_SCENE_PIXELS:
        problem = f'{raster.width} x {raster.height} pixels, past the limit of {MAX_SCENE_PIXELS:,}. Split it'
    elif len(set(raster.dtypes)) > 1 or raster.dtypes[0].startswith('complex'):
        problem = f'bands of type {", ".join(raster.dtypes)}. Convert them to one real type with gdal_translate -ot'
    if problem:
        raster.close()
        raise InputError(f'{name} has {problem}.')
    return raster


def strips(height: int, width: int, multiple: int = 256) -> Iterator[Window]:
    """Full-width windows of a few megapixels, aligned to the tiles that we write."""
    rows = max(1, STRIP_PIXELS // width // multiple) * multiple
    return (Window(0, top, width, min(rows, height - top)) for top in range(0, height, rows))


def palette_of(raster: DatasetReader) -> np.ndarray | None:
    """The (entries, 3) colours of a palette image."""
    if raster.colorinterp[0] != ColorInterp.palette:
        return None
    colours = np.zeros((256 if raster.dtypes[0] == 'uint8' else 65536, 3), np.uint8)
    for index, colour in raster.colormap(1).items():
        colours[index] = colour[:3]
    return colours


def _alpha_mask_band(raster: DatasetReader) -> int | None:
    """The alpha band, if it really is transparency: GDAL gives that name to infrared too."""
    if raster.count == 1 or raster.colorinterp[-1] != ColorInterp.alpha:
        return None
    rows, columns = min(raster.height, 256), min(raster.width, 256)
    tops = sorted({(raster.height - rows) * step // 4 for step in range(5)})
    lefts = sorted({(raster.width - columns) * step // 4 for step in range(5)})
    windows = (Window(left, top, columns, rows) for top in tops for left in lefts)
    values = np.concatenate([raster.read(raster.count, window=window).ravel() for window in windows])
    opaque = values[values != 0]
    is_mask = not opaque.size or (opaque.max() in (1, 255, 65535) and np.mean(opaque == opaque.max()) > 0.9)
    return raster.count if is_mask else None


class Imagery:
    """An open raster as imagery. Bands are counted from 1, in file order; a palette counts as three."""

    def __init__(self, raster: DatasetReader, name: PathLike) -> None:
        self.raster, self.name = raster, str(name)
        self.height, self.width = raster.shape
        self._palette = palette_of(raster)
        self.count = raster.count if self._palette is None else 3
        self.dtype = raster.dtypes[0] if self._palette is None else 'uint8'
        with reading(name):
            self.alpha = _alpha_mask_band(raster) if self._palette is None else None
        self.bands = [band for band in range(1, self.count + 1) if band != self.alpha]

    @cached_property
    def grid(self) -> PixelGrid:
        """Looked up on demand, since that takes longer than reading a training window."""
        return PixelGrid.of(self.raster)

    @classmethod
    @contextmanager
    def open(cls, path: PathLike, **options: Any) -> Iterator['Imagery']:
        with open_raster(path, **options) as raster:
            yield cls(raster, path)

    def select(self, bands: Sequence[int] | None) -> 'Imagery':
        if bands is not None:
            if not bands or not all(1 <= band <= self.count for band in bands):
                raise InputError(f'{self.name} has bands 1 to {self.count}, so --bands {list(bands)} cannot be read.')
            self.bands = list(bands)
        return self

    def band_names(self) -> list[str]:
        """R, G and B where the file says so, else the band's number."""
        if self._palette is not None:
            return ['RGB'[band - 1] for band in self.bands]
        return [COLOUR_NAMES.get(self.raster.colorinterp[band - 1], f'band{band}') for band in self.bands]

    @property
    def has_mask(self) -> bool:
        """Whether an alpha band or an internal mask, rather than a value, marks the missing pixels."""
        return self._masks_by_alpha() or self.raster.mask_flag_enums[0] == [MaskFlags.per_dataset]

    def _masks_by_alpha(self) -> bool:
        return self.alpha is not None and self.alpha not in self.bands

    def read(self, window: Window | None = None, size: tuple[int, int] | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Pixels (bands, H, W), and (H, W) that is True where they hold data. ``size`` thins them out."""
        options = {'window': window, 'out_shape': size, 'resampling': Resampling.nearest}
        with reading(self.name):
            if self._palette is None:
                pixels = stored = self.raster.read(self.bands, **options)
            else:
                stored = self.raster.read([1], **options)
                pixels = np.stack([self._palette[stored[0], band - 1] for band in self.bands])
            valid = _holds_data(stored, self.raster.nodata)
            if self._masks_by_alpha():
                valid &= self.raster.read(self.alpha, **options) > 0
            elif self.has_mask:
                valid &= self.raster.read_masks(1, **options) > 0
        return pixels, valid


def _holds_data(pixels: np.ndarray, nodata: float | None) -> np.ndarray:
    """In unsigned imagery one band may well equal nodata, as 0 in a shadow. Elsewhere it is a wild value."""
    valid = np.ones(pixels.shape[1:], bool)
    if nodata is not None:
        differs = pixels != (pixels.dtype.type(nodata) if pixels.dtype.kind == 'f' else nodata)
        valid = differs.any(0) if pixels.dtype.kind == 'u' else differs.all(0)
    return valid & np.isfinite(pixels).all(0) if pixels.dtype.kind == 'f' else valid


def filled(pixels: np.ndarray, valid: np.ndarray, fill: Sequence[float]) -> np.ndarray:
    """(H, W, bands) float32 in which missing pixels have the value ``fill``."""
    image = np.ascontiguousarray(pixels.transpose(1, 2, 0), dtype=np.float32)
    if not valid.all():
        image[~valid] = fill
    return image
