"""Files on servers. Each goes by a path without its URL's query, so that no message, log or output has a signature."""

import logging
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar
from urllib.parse import parse_qsl, quote, unquote, urlsplit

from rasterio.errors import RasterioError

from ..common.errors import InputError, first_line
from ..common.files import PathLike

Result = TypeVar('Result')
_URL = re.compile(r'(https?|s3)://', re.IGNORECASE)
_PAUSES = (0.1, 0.3, 1, 3, 10)  # seconds before each further attempt
_FINAL = re.compile(r'\b(40[0134]|416)\b|not recognized|does not exist|credentials|denied|Range', re.IGNORECASE)
GDAL_OPTIONS = {
    'GDAL_DISABLE_READDIR_ON_OPEN': 'EMPTY_DIR',
    'CPL_VSIL_CURL_USE_HEAD': 'NO',  # a signature holds for one method only
    'CPL_VSIL_CURL_NON_CACHED': '/vsi',  # else a short reply would be read again from GDAL's cache
    'GDAL_HTTP_CONNECTTIMEOUT': '20',
    'GDAL_HTTP_LOW_SPEED_TIME': '30',
    'GDAL_HTTP_LOW_SPEED_LIMIT': '1',
}
_urls: dict[Path, str] = {}
_secrets: set[str] = set()


def redacted(text: str) -> str:
    for secret in sorted(_secrets, key=len, reverse=True):
        text = text.replace(secret, '...')
    return text


def _redact_record(record: logging.LogRecord) -> bool:
    record.msg, record.args = redacted(record.getMessage()), None
    return True


def _keep_secret(*texts: str) -> None:
    """Whole and value by value, and as GDAL may spell them."""
    parts = [*texts, *(value for text in texts for _, value in parse_qsl(text))]
    _secrets.update(form for part in parts if len(part) > 5 for form in (part, unquote(part), quote(part, '')))
    for name in list(logging.root.manager.loggerDict):
        if name.startswith('rasterio'):
            logging.getLogger(name).addFilter(_redact_record)


def as_path(source: PathLike) -> Path:
    """A path as it is, and for a URL the path that stands for it."""
    if not (isinstance(source, str) and _URL.match(source)):
        return Path(source)
    try:
        url = urlsplit(source)
    except ValueError:
        raise InputError('A URL among the inputs is malformed. Check the name of its host.') from None
    login, _, host = url.netloc.rpartition('@')
    _keep_secret(url.query, login, *login.split(':'))
    path = Path(f'{url.scheme.lower()}:', host, unquote(url.path).lstrip('/'))
    _urls[path] = source
    return path


def is_remote(path: PathLike) -> bool:
    return Path(path) in _urls


def gdal_name(path: PathLike) -> str:
    url = _urls[Path(path)]
    return f'/vsis3/{url[5:]}' if url[:3].lower() == 's3:' else f'/vsicurl/{url}'


def with_retries(path: PathLike, attempt: Callable[[bool], Result]) -> Result:
    """``attempt`` is told whether an earlier one has failed."""
    for number, pause in enumerate((*_PAUSES, None)):
        try:
            return attempt(number > 0)
        except RasterioError as error:
            cause = first_line(
                Exception(redacted(str(error.__cause__ or error)).replace(redacted(gdal_name(path)), 'it'))
            )
        if pause is None or _FINAL.search(cause):
            break
        time.sleep(pause)
    raise InputError(
        f'{path} cannot be read ({cause}). Check that the URL is of a GeoTIFF and has not expired, and that its server '
        'takes range requests; for a public bucket, set AWS_NO_SIGN_REQUEST=YES. A rerun continues where this stopped.'
    )
