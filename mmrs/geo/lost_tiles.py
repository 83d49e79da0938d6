"""Noticing that the request for a TIFF's tile offsets failed. GDAL only logs that, and reads those tiles as empty."""

import functools
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from rasterio.errors import RasterioIOError

_CLUE = 'Cannot read offset/size'
_local = threading.local()


@functools.cache
def _listen(name: str) -> None:
    """Receive a logger's INFO records, which hold GDAL's errors, and pass on only those that it passed before."""
    logger = logging.getLogger(name)
    own_level = logger.level

    def note(record: logging.LogRecord) -> bool:
        if _CLUE in record.getMessage():
            _local.is_lost = True
        return record.levelno >= (own_level or logging.getLogger('rasterio').getEffectiveLevel())

    logger.addFilter(note)
    logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))


@contextmanager
def raise_on_lost_tiles() -> Iterator[None]:
    """Raise after a block in which GDAL could not learn where a tile is."""
    for name in ('rasterio._err', 'rasterio._env'):
        _listen(name)
    _local.is_lost = False
    yield
    if _local.is_lost:
        raise RasterioIOError('the offsets of its tiles did not arrive')
