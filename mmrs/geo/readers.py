"""Opening a local raster, also one whose name GDAL cannot take, or one that may read from a server, such as a VRT."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import rasterio
from rasterio.env import getenv, hasenv, setenv
from rasterio.io import DatasetReader

from ..common.cancellation import InterruptibleCalls
from ..common.files import PathLike
from .gdal_paths import gdal_path, is_plain, real_path
from .lost_tiles import raise_on_lost_tiles
from .remote import http_options

Result = TypeVar('Result')
# GDAL alone retries the sources of a VRT. It doubles the delay each time, and does not read Retry-After.
_RETRIES = {'GDAL_HTTP_MAX_RETRY': '5', 'GDAL_HTTP_RETRY_DELAY': '0.5'}


class _LinkedReader(DatasetReader):
    """A raster that reports its real paths, though it may have been opened through :func:`gdal_path`."""

    @property
    def name(self) -> str:
        return real_path(super().name)

    @property
    def files(self) -> list[str]:
        return [real_path(name) for name in super().files]


class _InterruptibleReader(_LinkedReader):
    """A raster whose reads can be abandoned, since they may wait for a server."""

    def __init__(self, path: Path, **options: Any) -> None:
        self._calls = InterruptibleCalls()
        self._call(partial(super().__init__, path, **options))

    def _call(self, function: Callable[[], Result]) -> Result:
        inherited = getenv() if hasenv() else {}  # GDAL's options belong to a thread
        inherited.pop('GDAL_CACHEMAX', None)  # but for this one

        def call() -> Result:
            with rasterio.Env(), raise_on_lost_tiles():
                setenv(**{**http_options(**_RETRIES), **inherited})
                return function()

        return self._calls.call(call)

    def read(self, *args: Any, **kwargs: Any) -> np.ndarray:
        return self._call(partial(super().read, *args, **kwargs))

    def read_masks(self, *args: Any, **kwargs: Any) -> np.ndarray:
        return self._call(partial(super().read_masks, *args, **kwargs))

    def stop(self) -> None:
        self._calls.when_idle(super().stop)


def _is_xml(path: PathLike) -> bool:
    """Tell whether a file is XML, as are VRTs and GDAL's descriptions of tile indexes and web services."""
    try:
        with open(path, 'rb', buffering=0) as file:
            return file.read(64).lstrip(b'\xef\xbb\xbf \t\r\n').startswith(b'<')
    except OSError:
        return False


def open_reader(path: PathLike, **options: Any) -> DatasetReader:
    """Open a file, or one of GDAL's virtual paths, for reading. ``options`` are those of ``rasterio.open``."""
    if _is_xml(path):
        return _InterruptibleReader(gdal_path(path), **options)
    if not is_plain(path):
        return _LinkedReader(gdal_path(path), **options)
    if 'driver' in options:  # rasterio.open takes no list of them
        return DatasetReader(Path(path), **options)
    return rasterio.open(Path(path) if Path(path).exists() else path, **options)
