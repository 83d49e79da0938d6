"""GeoTIFFs on servers. Each goes by a path without its URL's query, and GDAL never sees the URL.

So no message, log or output can hold a signature.
"""

import os
import re
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import Context
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote, unquote, urlsplit

import rasterio
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader

from ..common import ranges
from ..common.errors import InputError, first_line
from ..common.files import PathLike
from ..common.ranges import RangeError, RangeFile, Ranges
from .pixel_grid import PixelGrid

Result = TypeVar('Result')
_URL = re.compile(r'(https?|s3)://', re.IGNORECASE)
_NO_SIDECARS = {'GDAL_DISABLE_READDIR_ON_OPEN': 'EMPTY_DIR'}
_FOR_BUCKETS = {
    'GDAL_HTTP_MAX_RETRY': '3',
    'GDAL_HTTP_RETRY_DELAY': '0.2',
    'GDAL_HTTP_CONNECTTIMEOUT': '30',
    'GDAL_HTTP_LOW_SPEED_TIME': '30',
    'GDAL_HTTP_LOW_SPEED_LIMIT': '1',
}
_FINAL = re.compile(r'\b40[0134]\b|does not exist|credentials|denied|AWS_', re.IGNORECASE)
_urls: dict[Path, str] = {}
_versions: dict[Path, str] = {}


def _as_path(source: PathLike) -> Path:
    """A path as it is, and for a URL the path that stands for it."""
    if not (isinstance(source, str) and _URL.match(source)):
        return Path(source)
    try:
        url = urlsplit(source)
    except ValueError:
        raise InputError('A URL among the inputs is malformed. Check the name of its host.') from None
    if '@' in url.netloc:
        raise InputError(f'The URL of {url.hostname} holds a login, which mmrs does not send. Give a signed URL.')
    path = Path(f'{url.scheme.lower()}:', url.netloc, unquote(url.path).lstrip('/'))
    _urls[path] = source
    return path


def as_inputs(sources: PathLike | Sequence[PathLike]) -> list[Path]:
    """One or several paths and URLs, as paths."""
    listed = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    paths = [_as_path(source) for source in listed]
    first_given: dict[Path, PathLike] = {}
    for path, source in zip(paths, listed, strict=True):
        if is_remote(path) and first_given.setdefault(path, source) != source:
            raise InputError(f'Several URLs differ only in their query, and would all be {path}. Give one at a time.')
    return paths


def is_remote(path: PathLike) -> bool:
    return Path(path) in _urls


def remote_fingerprint(path: PathLike) -> str:
    """Once the file has been opened, this changes when it does. A bucket does not tell."""
    return f'{path}:{_versions.get(Path(path), "")}'


class RemoteRaster:
    """Use ``raster`` only within :meth:`reading`, which may reopen it. A VRT could name any file, and is refused.

    rasterio keeps a file's opener in the context that opened it, and crashes if it is closed in another. So a raster
    that several threads use needs a ``context`` of its own.
    """

    raster: DatasetReader

    def __init__(self, path: PathLike, context: Context | None = None) -> None:
        self._run: Callable[..., Any] = context.run if context is not None else lambda call, *args: call(*args)
        self._path, self._url = Path(path), _urls[Path(path)]
        self._is_in_bucket, self._is_open = self._url[:3].lower() == 's3:', False
        self._failures: list[BaseException] = []
        # GDAL reads these on demand.
        self.reading(lambda raster: (raster.profile, raster.mask_flag_enums, raster.colorinterp, PixelGrid.of(raster)))

    def _open_in_bucket(self) -> DatasetReader:
        """GDAL finds the credentials. It forgets what it has cached when a file that was opened so is closed."""
        name = f'/vsis3/{self._url[5:].partition("?")[0]}'
        if self._failures:
            with rasterio.Env(CPL_VSIL_CURL_NON_CACHED=name), suppress(RasterioError):
                DatasetReader(name, driver='GTiff').close()
        return DatasetReader(name, driver='GTiff')

    def _open_by_range(self) -> DatasetReader:
        if rasterio.__version__.startswith('1.3'):
            raise InputError('Reading a URL needs rasterio 1.4. Run: pip install "rasterio>=1.4,<1.5"')
        source, name = Ranges(quote(self._url, safe="%/:=&?~+!$,;'@()*[]")), 'remote.tif'
        _versions[self._path] = source.version

        def opener(path: str, mode: str = 'rb') -> RangeFile:
            if path != name:
                raise FileNotFoundError(path)
            return RangeFile(source, self._failures)

        return rasterio.open(name, driver='GTiff', opener=opener)

    def _attempt(self, read: Callable[[DatasetReader], Result]) -> Result:
        with rasterio.Env(**_NO_SIDECARS, **_FOR_BUCKETS):
            try:
                if not self._is_open:
                    self.raster = self._open_in_bucket() if self._is_in_bucket else self._open_by_range()
                    self._is_open = True
                return read(self.raster)
            finally:
                if self._failures and not self._is_in_bucket:  # GDAL may have passed over it, as in a tag
                    raise self._failures[0] from None

    def reading(self, read: Callable[[DatasetReader], Result]) -> Result:
        for pause in (0, *ranges.PAUSES) if self._is_in_bucket else (0,):
            time.sleep(pause)
            try:
                return self._run(self._attempt, read)
            except (RasterioError, RangeError) as error:
                self._failures.append(error)
                self.close()
                if _FINAL.search(cause := first_line(error.__cause__ or error)):
                    break
        advice = (
            'for a public bucket, set AWS_NO_SIGN_REQUEST=YES'
            if self._is_in_bucket
            else 'a signed URL may have expired'
        )
        raise InputError(
            f'{self._path} cannot be read ({cause}). Check that it is a GeoTIFF; {advice}. '
            'A rerun continues where this one stopped.'
        )

    def close(self) -> None:
        if self._is_open:
            self._is_open = False
            self._run(self.raster.close)
