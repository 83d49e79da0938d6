"""Reading GeoTIFFs on HTTP servers and in S3 buckets, through GDAL's /vsicurl/ and /vsis3/.

This module adds what GDAL lacks: a file's version, recovery from dropped and short replies, ``Retry-After``, reads that
Ctrl-C can end, and keeping a signed URL secret. The rest of mmrs refers to a remote file by a path without the URL's
query. The query is also removed from GDAL's messages.
"""

import http.client
import logging
import os
import re
import urllib.error
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from email.message import Message
from pathlib import Path
from typing import TypeVar
from urllib.parse import quote, unquote, urlsplit

import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.env import get_gdal_config
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader, MemoryFile

from ..common.cancellation import InterruptibleCalls, sleep
from ..common.errors import InputError
from ..common.files import PathLike
from ..common.web import USER_AGENT, RateLimitError, open_briefly, with_retry_after
from .lost_tiles import raise_on_lost_tiles
from .pixel_grid import PixelGrid
from .remote_advice import NOT_A_GEOTIFF, advise_on_http, advise_on_s3

Result = TypeVar('Result')
RETRY_DELAYS = (0.1, 0.3, 1, 3, 10)  # seconds
_TIMEOUT = 30  # seconds
_MAX_HEADER_READS = 4
_MIN_SECRET_LENGTH = 8
_MAX_ERROR_BYTES = 4096
_URL = re.compile(r'(https?|s3)://', re.IGNORECASE)
# Errors that a retry cannot fix. 'its server' matches those that check_version raises about the server's replies.
_PERMANENT_ERROR = re.compile(
    r'status (?!408|425|429)4|code: 40[0134]|does not exist|credentials|denied|AWS_|its server', re.IGNORECASE
)
_GDAL_OPTIONS = {
    'GDAL_DISABLE_READDIR_ON_OPEN': 'EMPTY_DIR',  # no requests for sidecars
    'CPL_VSIL_CURL_NON_CACHED': '/vsicurl/:/vsis3/',  # closing a file drops its cached replies, which may be short
    'GDAL_NUM_THREADS': '1',  # GDAL's own threads would bypass rasterio's loggers, and print unredacted URLs
    'GDAL_HTTP_RETRY_DELAY': '0.2',
}
_HTTP_DEFAULTS = {
    'GDAL_HTTP_USERAGENT': USER_AGENT,
    'GDAL_HTTP_MULTIRANGE': 'SERIAL',  # or else a window opens a connection for each row of its tiles
    'GDAL_HTTP_CONNECTTIMEOUT': str(_TIMEOUT),
    'GDAL_HTTP_LOW_SPEED_TIME': str(_TIMEOUT),
    'GDAL_HTTP_LOW_SPEED_LIMIT': '1',
}


def http_options(**defaults: str) -> dict[str, str]:
    """Return GDAL's options for requests, with ``defaults`` added, but for those that the user has set."""
    options = {**_HTTP_DEFAULTS, **defaults}
    return {name: value for name, value in options.items() if get_gdal_config(name) is None}


class _RemoteError(Exception):
    """A failure that GDAL does not notice or does not explain."""

    def __init__(self, cause: object, advice: str | None = None) -> None:
        super().__init__(cause)
        self.advice = advice


@dataclass(repr=False)
class _RemoteFile:
    """A URL, and what has been learnt about the file behind it."""

    url: str
    version: str = ''  # the size, and the ETag or modification time
    precondition: str = ''  # an HTTP header that makes the server refuse requests once the file has changed
    header: str = ''  # the TIFF's metadata, as last read
    use_head: bool = True  # without HEAD, GDAL learns the size by starting to download the whole file
    gdal_retries: int = 3

    @property
    def is_s3(self) -> bool:
        return self.url.startswith('s3:')

    @property
    def gdal_name(self) -> str:
        return f'/vsis3/{self.url[5:].partition("?")[0]}' if self.is_s3 else f'/vsicurl/{self.url}'

    def _request_headers(self) -> Message:
        agent = get_gdal_config('GDAL_HTTP_USERAGENT', normalize=False) or USER_AGENT
        with open_briefly(self.url, {'Range': 'bytes=0-0', 'User-Agent': agent}, _TIMEOUT) as reply:
            return reply.headers

    def _stop_gdal_retries(self) -> None:
        self.gdal_retries = 0  # they ignore Retry-After

    def check_version(self, name: Path) -> None:
        """Request one byte to learn the size and ETag, which rasterio does not give. Raise if they have changed."""
        try:
            headers = with_retry_after(self._request_headers, name, self._stop_gdal_retries)
        except urllib.error.HTTPError as error:
            cause, body = f'HTTP status {error.code}', ''
            with error, suppress(OSError, http.client.HTTPException):
                body = error.read(_MAX_ERROR_BYTES).decode(errors='replace')
            raise _RemoteError(cause, advise_on_http(cause, '?' in self.url, error.headers, body)) from None
        except RateLimitError as error:
            raise _RemoteError(error, 'Try again after that') from None
        except (OSError, ValueError, http.client.HTTPException) as error:
            cause = getattr(error, 'reason', None) or getattr(error, 'strerror', None) or type(error).__name__
            raise _RemoteError(cause, 'Check the URL and the connection') from None
        size = re.fullmatch(r'bytes 0-\d+/(\d+)', headers.get('Content-Range', ''))
        if not size:
            raise _RemoteError('its server does not answer range requests', 'Download it, and give the file')
        etag, modified = headers.get('ETag'), headers.get('Last-Modified')
        version = f'{size[1]}:{etag or modified}'
        if self.version not in ('', version):
            raise _RemoteError('it changed on its server while it was read', 'Run the command again once it is final')
        # The line end keeps GDAL from splitting the value at commas and dropping its quotes.
        if etag and not etag.startswith('W/'):  # a weak ETag never matches
            self.precondition = f'If-Match: {etag}\r\n'
        elif modified:
            self.precondition = f'If-Unmodified-Since: {modified}\r\n'
        self.version = version


_files: dict[Path, _RemoteFile] = {}
_secrets: set[str] = set()


def _redact(text: str) -> str:
    """Remove the queries of the inputs' URLs, and so their signatures, from a GDAL message."""
    for secret in sorted(_secrets, key=len, reverse=True):
        text = text.replace(secret, '')
    return text


def _redact_record(record: logging.LogRecord) -> bool:
    record.msg, record.args = _redact(record.getMessage()), ()
    return True


def _register_url(source: str) -> Path:
    """Remember a URL, and return the path that stands for it."""
    try:
        url = urlsplit(source)
    except ValueError:
        raise InputError('A URL among the inputs is malformed. Check the name of its host.') from None
    if '@' in url.netloc:
        raise InputError(f'The URL of {url.hostname} has a user name, which mmrs does not send. Give a signed URL.')
    path = Path(f'{url.scheme}:', url.netloc, unquote(url.path).lstrip('/'))
    address = url.scheme + source[len(url.scheme) :]  # GDAL knows a scheme only in lower case
    _files[path] = file = _RemoteFile(address if url.scheme == 's3' else quote(address, safe="%/:=&?~+!$,;'@()*[]"))
    if query := file.url.partition('?')[2]:
        _secrets.add(f'?{query}')
        # GDAL may shorten a name to what follows its last slash, which can lie within the query.
        if '/' in query and len(tail := query.rpartition('/')[2]) >= _MIN_SECRET_LENGTH:
            _secrets.add(tail)
        for name in list(logging.root.manager.loggerDict):  # a logger's filter does not apply to its children
            if name.partition('.')[0] == 'rasterio':
                logging.getLogger(name).addFilter(_redact_record)
    return path


def as_input_paths(sources: PathLike | Sequence[PathLike]) -> list[Path]:
    """Convert one or several paths and URLs to a list of paths."""
    listed = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    paths = [_register_url(each) if isinstance(each, str) and _URL.match(each) else Path(each) for each in listed]
    first_given: dict[Path, PathLike] = {}
    for path, source in zip(paths, listed, strict=True):
        if is_remote(path) and first_given.setdefault(path, source) != source:
            raise InputError(f'Several URLs differ only in their query, and all refer to {path}. Give one at a time.')
    return paths


def is_remote(path: PathLike) -> bool:
    return Path(path) in _files


def remote_version(path: PathLike) -> str:
    """Return the size and ETag of a remote file that has been opened. Empty for a file in an S3 bucket."""
    return _files[Path(path)].version


def _read_header(raster: DatasetReader) -> str:
    """Return the metadata that mmrs uses, as text. GDAL would otherwise fetch some of it later, on demand."""
    # rasterio holds the GIL while GDAL fetches a mask's tags, so a stall there would freeze every thread. Describing
    # the file as a VRT fetches them without it.
    with MemoryFile(ext='.vrt') as memory, suppress(SystemError):  # rasterio's answer to a mere warning
        rasterio.shutil.copy(raster, memory.name, driver='VRT')
    grid = PixelGrid.of(raster)
    georeference = tuple(grid.transform), grid.crs, [(p.row, p.col, p.x, p.y) for p in grid.gcps], raster.tags(ns='RPC')
    bands = raster.mask_flag_enums, raster.colorinterp, raster.descriptions, raster.scales, raster.offsets
    return repr((raster.profile, georeference, bands, raster.tags()))


class RemoteRaster:
    """A remote GeoTIFF that is reopened when a read fails. Read its pixels only through :meth:`with_retries`.

    Other formats are refused, since a VRT could name any file. ``raster.name`` and ``raster.files`` hold the whole URL.
    """

    raster: DatasetReader

    def __init__(self, path: PathLike) -> None:
        self._path, self._file, self._is_open = Path(path), _files[Path(path)], False
        self._calls = InterruptibleCalls()
        self.with_retries(lambda raster: None)

    def _open(self) -> None:
        """Open the file until its header reads the same twice in a row.

        If the request for a TIFF tag fails, GDAL only warns and drops the tag, even if it is the CRS or nodata.
        """
        for _ in range(_MAX_HEADER_READS):
            self._close()
            self.raster, self._is_open = DatasetReader(self._file.gdal_name, driver='GTiff'), True
            previous, self._file.header = self._file.header, _read_header(self.raster)
            if self._file.header == previous:
                return
        raise _RemoteError('its header arrives incomplete')

    def with_retries(self, read: Callable[[DatasetReader], Result]) -> Result:
        """Return ``read(raster)``, reopening the file after each failure. It is called in another thread."""
        return self._calls.call(lambda: self._retry(read))

    def _retry(self, read: Callable[[DatasetReader], Result]) -> Result:
        file = self._file
        for attempt, delay in enumerate((0, *RETRY_DELAYS)):
            sleep(delay)
            try:
                if not file.is_s3 and (attempt or not file.version):
                    file.check_version(self._path)
                precondition = {'GDAL_HTTP_HEADERS': file.precondition} if file.precondition else {}
                options = {**http_options(), **_GDAL_OPTIONS, 'GDAL_HTTP_MAX_RETRY': file.gdal_retries, **precondition}
                with rasterio.Env(CPL_VSIL_CURL_USE_HEAD=file.use_head, **options), raise_on_lost_tiles():
                    if not self._is_open:
                        self._open()
                    return read(self.raster)
            except (RasterioError, CPLE_BaseError, _RemoteError) as error:
                self._close()
                file.use_head = False  # a URL may be signed for GET alone
                cause = _redact(str(error.__cause__ or error)).strip().partition('\n')[0].rstrip('.')
                advice = getattr(error, 'advice', None)
                # Over HTTP, the next version check tells whether a GDAL error is permanent.
                if (file.is_s3 or isinstance(error, _RemoteError)) and _PERMANENT_ERROR.search(cause):
                    break
        advice = advice or (advise_on_s3(cause) if file.is_s3 else advise_on_http(cause, '?' in file.url))
        raise InputError(
            f'{self._path} cannot be read ({cause}). {advice or NOT_A_GEOTIFF}. '
            'A rerun continues where this one stopped.'
        )

    def close(self) -> None:
        self._calls.when_idle(self._close)

    def _close(self) -> None:
        if self._is_open:
            self._is_open = False
            with rasterio.Env():  # outside an Env, GDAL prints its messages unredacted
                self.raster.close()
