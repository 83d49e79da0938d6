"""A file on an HTTP server, read by range.

MERGED: GeoTIFFs on servers. Each goes by a path without its URL's query, and GDAL never sees the URL.

So no message, log or output can hold a signature.
"""

import http.client
import io
import os
import re
import time
import urllib.error
import urllib.request
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import Context
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote, unquote, urlsplit

import rasterio
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader

from ..common.errors import InputError, first_line
from ..common.files import PathLike
from .pixel_grid import PixelGrid

PAUSES = (0.1, 0.3, 1, 3, 10)  # seconds before each further attempt
_TIMEOUT = 30
_LEAST, _MOST = 32 << 10, 8 << 20  # bytes a request, unless more are needed at once
_KEPT_REPLIES = 8
_PASSING = (408, 425, 429)  # statuses below 500 that may be gone at the next attempt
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


class RangeError(Exception):
    """Its text never holds the URL."""


class Ranges:
    """Asks again after a failure, and for the rest after a short reply. Reads in order fetch ever more ahead."""

    def __init__(self, url: str) -> None:
        self._url, self._ahead = url, _LEAST
        self._replies: deque[tuple[int, bytes]] = deque(maxlen=_KEPT_REPLIES)
        self.size, self.version = 0, ''
        self._replies.append((0, self._fetch(0, _LEAST)))

    def _request(self, start: int, count: int) -> bytes:
        request = urllib.request.Request(self._url, headers={'Range': f'bytes={start}-{start + count - 1}'})
        with urllib.request.urlopen(request, timeout=_TIMEOUT) as reply:
            given = re.fullmatch(r'bytes (\d+)-\d+/(\d+)', reply.headers.get('Content-Range', ''))
            if not given or int(given[1]) != start:
                raise RangeError('its server does not answer range requests')
            version = f'{given[2]}:{reply.headers.get("ETag") or reply.headers.get("Last-Modified")}'
            if self.version not in ('', version):
                raise RangeError('it changed on its server while it was read')
            self.size, self.version = int(given[2]), version
            try:
                return reply.read(count)
            except http.client.IncompleteRead as error:
                return error.partial

    def _fetch(self, start: int, count: int) -> bytes:
        """At least one byte."""
        for pause in (0, *PAUSES):
            time.sleep(pause)
            try:
                if content := self._request(start, count):
                    return content
                cause = 'an empty reply'
            except urllib.error.HTTPError as error:
                error.close()
                cause = f'HTTP status {error.code}'
                if error.code < 500 and error.code not in _PASSING:
                    break
            except urllib.error.URLError as error:
                cause = str(error.reason)
            except (OSError, ValueError, http.client.HTTPException) as error:
                cause = type(error).__name__  # its text may quote the URL
        raise RangeError(cause)

    def _from(self, start: int, count: int) -> bytes:
        """Some of the bytes, from the first on."""
        for first, content in reversed(self._replies):
            if first <= start < first + len(content):
                return content[start - first : start - first + count]
        is_in_order = any(start == first + len(content) for first, content in self._replies)
        self._ahead = min(2 * self._ahead, _MOST) if is_in_order else _LEAST
        self._replies.append((start, self._fetch(start, min(max(count, self._ahead), self.size - start))))
        return self._replies[-1][1][:count]

    def read(self, start: int, count: int) -> bytes:
        content = bytearray()
        while (missing := min(count, self.size - start) - len(content)) > 0:
            content += self._from(start + len(content), missing)
        return bytes(content)


class RangeFile(io.RawIOBase):
    """For GDAL, through which no exception can pass. A failure reads as the file's end, and joins ``failures``."""

    def __init__(self, ranges: Ranges, failures: list[BaseException]) -> None:
        self._ranges, self._failures, self._position = ranges, failures, 0

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._ranges.size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        try:
            content = (
                b'' if self._failures else self._ranges.read(self._position, self._ranges.size if size < 0 else size)
            )
        except BaseException as error:  # Ctrl-C too
            self._failures.append(error)
            return b''
        self._position += len(content)
        return content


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


def remote_version(path: PathLike) -> str:
    """Return the size and ETag of a remote file that has been opened. Empty for a file in an S3 bucket."""
    return _versions.get(Path(path), '')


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
        for pause in (0, *PAUSES) if self._is_in_bucket else (0,):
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
