"""Reading imagery: every band in its own dtype, with its valid mask."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, Compression, MaskFlags, Resampling
from rasterio.env import getenv, hasenv
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ..common.cancellation import check_cancelled
from ..common.errors import InputError, first_line, format_list, plural
from ..common.files import PathLike
from ..common.limits import IGNORE, MAX_BANDS, MAX_SCENE_PIXELS
from .bands import Band, read_bands
from .georeference import find_grid
from .pixel_grid import PixelGrid
from .readers import open_reader
from .remote import RemoteRaster, is_remote
from .remote_advice import advise_on_http
from .variables import VARIABLE_DRIVERS, stack_variables

Result = TypeVar('Result')
RASTER_SUFFIXES = ('.tif', '.tiff', '.png', '.jpg', '.jpeg', '.jp2', '.bmp', '.vrt')
STRIP_PIXELS = 1 << 22
_MAX_BANDS_COPIED_SINGLY = 4  # up to this many bands, copying one by one is several times faster than transposing

# GDAL's shortcut for whole PNGs returns garbage for a truncated file, with no error.
_STRICT_DECODING = {'GDAL_PNG_WHOLE_IMAGE_OPTIM': 'NO', 'GDAL_ERROR_ON_LIBJPEG_WARNING': 'YES'}

# Imagery without a georeference is ordinary input. A filter around each call would not be thread-safe.
warnings.filterwarnings('ignore', category=NotGeoreferencedWarning)


def limit_gdal_cache() -> rasterio.Env:
    """Return an environment that caps GDAL's block cache, which would grow to 5% of the machine's memory."""
    return rasterio.Env(GDAL_CACHEMAX=64 << 20, **_STRICT_DECODING)


@contextmanager
def wrap_read_errors(name: PathLike) -> Iterator[None]:
    """Re-raise GDAL's errors as an InputError that names the file, and make truncated PNGs and JPEGs raise."""
    check_cancelled()  # every long job in a thread passes here often
    # Reuse a strict environment, since entering one adds 10% to the time of reading a training window.
    is_strict = hasenv() and _STRICT_DECODING.items() <= getenv().items()
    try:
        with nullcontext() if is_strict else rasterio.Env(**_STRICT_DECODING):
            yield
    except RasterioError as error:
        if Path(name).suffix.lower() in ('.zip', '.tar', '.gz'):
            raise InputError(f'{name} is an archive. Unpack it, and give its folder.') from error
        cause = first_line(error.__cause__ or error)
        if 'HTTP' in cause and (advice := advise_on_http(cause, is_signed=False)):
            raise InputError(f'{name} refers to a URL that cannot be read ({cause}). {advice}.') from error
        raise InputError(
            f'{name} cannot be read as an image ({cause}). '
            'Check that it is a complete GeoTIFF, PNG, JPEG or other raster that GDAL opens.'
        ) from error
    except UnicodeDecodeError as error:
        raise InputError(
            f'{name} holds text that is not UTF-8, such as the name of another file. '
            'Rename that file and build this one again, or convert it to a GeoTIFF with gdal_translate.'
        ) from error


def open_raster(path: PathLike, name: PathLike | None = None, **options: Any) -> DatasetReader:
    """Open a raster, and check that mmrs can read it. Errors refer to it as ``name``, or else by its path.

    For a remote file, use only the metadata of the result. Read its pixels with :class:`RemoteImagery`.
    """
    name = name or path
    with wrap_read_errors(name):
        if is_remote(path):
            return _check_raster(RemoteRaster(path).raster, name)
        raster = open_reader(path, **options)
        if not raster.count and raster.subdatasets and raster.driver in VARIABLE_DRIVERS:
            with raster:
                return _check_raster(stack_variables(raster), name)
        return _check_raster(raster, name)


def read_grid(path: PathLike) -> PixelGrid:
    """Return a raster's size and georeference, without reading its pixels."""
    with open_raster(path) as raster:
        return find_grid(raster)


def _check_raster(raster: DatasetReader, name: PathLike) -> DatasetReader:
    problem = None
    if not raster.count and raster.subdatasets:
        problem = f'several rasters: {format_list(raster.subdatasets, 4)}. Extract one with gdal_translate'
    elif not 0 < raster.count <= MAX_BANDS:
        bands = plural(raster.count, 'band')
        problem = f'{bands}; mmrs reads 1 to {MAX_BANDS}. Extract the ones you need with gdal_translate'
    elif raster.width * raster.height > MAX_SCENE_PIXELS:
        problem = f'{raster.width} x {raster.height} pixels, past the limit of {MAX_SCENE_PIXELS:,}. Split it'
    elif len(set(raster.dtypes)) > 1 or raster.dtypes[0].startswith('complex'):
        problem = f'bands of type {", ".join(raster.dtypes)}. Convert them to one real type with gdal_translate -ot'
    if problem:
        raster.close()
        raise InputError(f'{name} has {problem}.')
    return raster


def strips(height: int, width: int, multiple: int = 256) -> Iterator[Window]:
    """Split a raster into full-width windows of a few megapixels, whose heights are multiples of ``multiple``."""
    rows = max(1, STRIP_PIXELS // width // multiple) * multiple
    return (Window(0, top, width, min(rows, height - top)) for top in range(0, height, rows))


def window_strips(window: Window) -> Iterator[Window]:
    """Split a window into strips, whose offsets are relative to the whole raster."""
    for strip in strips(window.height, window.width):
        yield Window(window.col_off, window.row_off + strip.row_off, strip.width, strip.height)


def is_jpeg(raster: DatasetReader) -> bool:
    return raster.dtypes[0] == 'uint8' and (raster.driver == 'JPEG' or raster.compression == Compression.jpeg)


def read_palette(raster: DatasetReader) -> np.ndarray | None:
    """Return the (entries, 3) colours of a palette image, or None if the image has no palette."""
    if raster.colorinterp[0] != ColorInterp.palette:
        return None
    colours = np.zeros((256 if raster.dtypes[0] == 'uint8' else 65536, 3), np.uint8)
    for index, colour in raster.colormap(1).items():
        colours[index] = colour[:3]
    return colours


def _find_alpha_mask_band(raster: DatasetReader) -> int | None:
    """Return the index of the alpha band, if its values look like a mask. Infrared is often tagged as alpha too."""
    if raster.count == 1 or raster.colorinterp[-1] != ColorInterp.alpha:
        return None
    windows = sample_windows(raster.height, raster.width)
    values = np.concatenate([raster.read(raster.count, window=window).ravel() for window in windows])
    opaque = values[values != 0]
    is_mask = not opaque.size or (opaque.max() in (1, 255, 65535) and np.mean(opaque == opaque.max()) > 0.9)
    return raster.count if is_mask else None


class Imagery(ABC):
    """A reader of a scene's pixels, from one file or several. Bands are counted from 1."""

    name: str
    height: int
    width: int
    count: int  # the number of bands, selected or not
    dtype: str
    bands: list[int]  # the selected bands, which ``read`` returns
    num_extra_bands = 0  # the number of trailing bands that --extra-bands added
    nodata: float | None = None  # the value that missing pixels have, if they all have one

    @staticmethod
    @contextmanager
    def open(path: PathLike, **options: Any) -> Iterator['FileImagery']:
        """Open one file, without applying its EXIF orientation or detecting undeclared nodata."""
        with open_raster(path, **options) as raster:
            yield FileImagery(raster, path)

    def select(self, bands: Sequence[int] | None) -> 'Imagery':
        """Select the bands to read, in place, and return ``self``. None keeps the current selection."""
        if bands is not None:
            if not bands or not all(1 <= band <= self.count for band in bands):
                raise InputError(f'{self.name} has bands 1 to {self.count}, so --bands {list(bands)} cannot be read.')
            self.bands = list(bands)
        return self

    def with_extra_bands(self, bands: Sequence[int]) -> list[int]:
        """Return ``bands``, followed by the extra bands unless it already includes any of them."""
        extra = range(self.count - self.num_extra_bands + 1, self.count + 1)
        return list(bands) if set(bands) & set(extra) else [*bands, *extra]

    @property
    @abstractmethod
    def grid(self) -> PixelGrid: ...

    @property
    @abstractmethod
    def files(self) -> list[str]:
        """Every file that is read, with sidecars and a mosaic's tiles."""

    @property
    def may_have_nodata(self) -> bool:
        """Whether any pixel may be nodata, as far as is known without reading one."""
        return True

    @property
    @abstractmethod
    def all_bands(self) -> list[Band]:
        """What the files say about every band, selected or not."""

    @property
    def selected_bands(self) -> list[Band]:
        return [self.all_bands[number - 1] for number in self.bands]

    def band_names(self) -> list[str]:
        return [band.name for band in self.selected_bands]

    @abstractmethod
    def read(self, window: Window | None = None, size: tuple[int, int] | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the pixels (bands, H, W) and their valid mask (H, W), subsampled to ``size`` if that is given."""


class WrappedImagery(Imagery):
    """The base of imagery that changes what it reads from other imagery."""

    def __init__(self, inner: Imagery) -> None:
        self._inner = inner
        self.name, self.height, self.width = inner.name, inner.height, inner.width
        self.count, self.dtype, self.bands, self.nodata = inner.count, inner.dtype, inner.bands, inner.nodata

    def select(self, bands: Sequence[int] | None) -> Imagery:
        self.bands = self._inner.select(bands).bands
        return self

    @property
    def grid(self) -> PixelGrid:
        return self._inner.grid

    @property
    def files(self) -> list[str]:
        return self._inner.files

    @property
    def all_bands(self) -> list[Band]:
        return self._inner.all_bands


class FileImagery(Imagery):
    """Imagery from one open raster. Bands are in file order, and a palette image is expanded to RGB."""

    def __init__(self, raster: DatasetReader, name: PathLike, grid: PixelGrid | None = None) -> None:
        self.raster, self.name, self._grid = raster, str(name), grid
        self.height, self.width = raster.shape
        self._palette = read_palette(raster)
        if self._palette is None:
            self.count, self.dtype, self.nodata = raster.count, raster.dtypes[0], raster.nodata
            self.alpha = self._guard_read(lambda: _find_alpha_mask_band(self.raster))
        else:
            self.count, self.dtype, self.alpha = 3, 'uint8', None
        self.bands = [band for band in range(1, self.count + 1) if band != self.alpha]

    def _guard_read(self, read: Callable[[], Result]) -> Result:
        with wrap_read_errors(self.name):
            return read()

    @property
    def grid(self) -> PixelGrid:
        """The pixel grid. It is looked up on demand, since that takes longer than reading a training window."""
        if self._grid is None:
            self._grid = find_grid(self.raster)
        return self._grid

    @property
    def files(self) -> list[str]:
        return [self.name, *self._guard_read(lambda: self.raster.files)]

    @cached_property
    def all_bands(self) -> list[Band]:
        return self._guard_read(lambda: read_bands(self.raster, Path(self.name)))

    @property
    def has_mask(self) -> bool:
        """Whether an alpha band or an internal mask, rather than a value, marks the missing pixels."""
        return self._masks_by_alpha() or self.raster.mask_flag_enums[0] == [MaskFlags.per_dataset]

    @property
    def declares_nodata(self) -> bool:
        return self.raster.nodata is not None or self.has_mask

    @property
    def may_have_nodata(self) -> bool:
        return self.declares_nodata or np.dtype(self.dtype).kind == 'f'

    def _masks_by_alpha(self) -> bool:
        return self.alpha is not None and self.alpha not in self.bands

    def read(self, window: Window | None = None, size: tuple[int, int] | None = None) -> tuple[np.ndarray, np.ndarray]:
        return self._guard_read(
            lambda: self._read({'window': window, 'out_shape': size, 'resampling': Resampling.nearest})
        )

    def _read(self, options: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        if self._palette is None:
            pixels = stored = self.raster.read(self.bands, **options)
        else:
            stored = self.raster.read([1], **options)
            pixels = np.stack([self._palette[stored[0], band - 1] for band in self.bands])
        valid = valid_mask(stored, self.raster.nodata)
        if self._masks_by_alpha():
            valid &= self.raster.read(self.alpha, **options) > 0
        elif self.has_mask:
            valid &= self.raster.read_masks(1, **options) > 0
        return pixels, valid


class RemoteImagery(FileImagery):
    """A remote GeoTIFF as imagery, whose reads are retried. The caller must close it."""

    def __init__(self, path: PathLike) -> None:
        self._remote = RemoteRaster(path)
        self._remote.with_retries(lambda raster: _check_raster(raster, path))
        super().__init__(self._remote.raster, path, self._remote.with_retries(PixelGrid.of))

    def _guard_read(self, read: Callable[[], Result]) -> Result:
        def attempt(raster: DatasetReader) -> Result:
            self.raster = raster
            with rasterio.Env(**_STRICT_DECODING):
                return read()

        return self._remote.with_retries(attempt)

    @property
    def files(self) -> list[str]:
        return [self.name]

    def close(self) -> None:
        self._remote.close()


def valid_mask(pixels: np.ndarray, nodata: float | None) -> np.ndarray:
    """Return the (H, W) mask of the pixels that hold data.

    In unsigned imagery, a pixel is missing only if all its bands equal ``nodata``, since a shadow may be 0 in some.
    In other dtypes, one such band is enough, and so is one NaN or infinity.
    """
    kind = pixels.dtype.kind
    if nodata is None:
        valid = np.ones(pixels.shape[1:], bool)
    else:
        differs = pixels != (pixels.dtype.type(nodata) if kind == 'f' else nodata)
        valid = differs.any(0) if kind == 'u' else differs.all(0)
    if kind == 'f':
        valid &= np.isfinite(pixels).all(0)
    return valid


def sample_windows(height: int, width: int, steps: int = 5, side: int = 256) -> list[Window]:
    """Return a grid of up to ``steps`` x ``steps`` windows, spread evenly, from the top down."""
    rows, columns = min(height, side), min(width, side)
    tops = np.linspace(0, height - rows, min(steps, math.ceil(height / side))).astype(int).tolist()
    lefts = np.linspace(0, width - columns, min(steps, math.ceil(width / side))).astype(int).tolist()
    return [Window(left, top, columns, rows) for top in tops for left in lefts]


def sample_values(imagery: Imagery, steps: int = 5, within: Window | None = None) -> np.ndarray:
    """Sample the (bands, N) values of valid pixels, at a cost that does not grow with the scene."""
    within = within or Window(0, 0, imagery.width, imagery.height)
    parts = [
        imagery.read(
            Window(within.col_off + window.col_off, within.row_off + window.row_off, window.width, window.height)
        )
        for window in sample_windows(within.height, within.width, steps)
    ]
    return np.concatenate([pixels[:, valid] for pixels, valid in parts], 1)


def fill_nodata(pixels: np.ndarray, valid: np.ndarray, fill: Sequence[float]) -> np.ndarray:
    """Return the pixels as (H, W, bands) float32, with the value ``fill`` where they are not valid."""
    image = np.empty((*pixels.shape[1:], len(pixels)), np.float32)
    if len(pixels) <= _MAX_BANDS_COPIED_SINGLY:
        for index, band in enumerate(pixels):
            image[..., index] = band
    else:
        image[:] = pixels.transpose(1, 2, 0)
    if not valid.all():
        image[~valid] = fill
    return image


def apply_lut(keys: np.ndarray, table: Mapping[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Map values to class indices. Return the labels, and the mask of unknown keys, which get the ignore index."""
    if keys.dtype == np.uint8 and keys.size > 256:
        labels, unknown = apply_lut(np.arange(256), table)
        return labels[keys], unknown[keys]
    known = np.array(sorted(table), float if keys.dtype.kind == 'f' else None)
    indices = np.searchsorted(known, keys).clip(max=len(known) - 1)
    unknown = known[indices] != keys
    labels = np.array([table[key] for key in known], np.uint8)[indices]
    labels[unknown] = IGNORE
    return labels, unknown
