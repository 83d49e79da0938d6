"""Removing small regions from a map of any size."""

import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import cycle
from pathlib import Path

import numpy as np
import rasterio
from rasterio.features import sieve
from rasterio.io import DatasetWriter

from ..common.files import scratch_path
from ..common.limits import IGNORE
from .raster import strips
from .writing import RowWriter, writing

_MOST_PASSES = 8


def _new_raster(path: Path, shape: tuple[int, int]) -> DatasetWriter:
    """In rows, which is how GDAL's sieve goes through it."""
    height, width = shape
    options = {'compress': 'packbits', 'blockysize': 1, 'bigtiff': 'if_safer'}
    return rasterio.open(path, 'w+', 'GTiff', width, height, 1, dtype='uint8', **options)


def _checksum(raster: DatasetWriter) -> int:
    total = 0
    for strip in strips(raster.height, raster.width, multiple=1):
        total = zlib.crc32(raster.read(1, window=strip), total)
    return total


@contextmanager
def without_specks(
    rows: Iterable[np.ndarray], shape: tuple[int, int], least_pixels: int, beside: Path
) -> Iterator[DatasetWriter]:
    """A raster of the ``rows`` in which each smaller region has the class of its largest neighbour.

    Regions join by their edges. One that touches nothing but nodata, or other such specks, stays.
    """
    with writing(beside), ExitStack() as stack:
        paths = [stack.enter_context(scratch_path(beside, f'.sieve{number}')) for number in range(3)]
        labels, valid = (stack.enter_context(_new_raster(path, shape)) for path in (paths[0], paths[2]))
        writers = RowWriter(labels), RowWriter(valid)
        for part in rows:
            writers[0].append(part[None])
            writers[1].append((part != IGNORE).view(np.uint8)[None])
        # A speck whose largest neighbour is a speck too may be left for the next pass.
        checksum, spare = _checksum(labels), cycle((paths[1], paths[0]))
        for _ in range(_MOST_PASSES if 1 < least_pixels < shape[0] * shape[1] else 0):
            sieved = stack.enter_context(_new_raster(next(spare), shape))
            sieve(rasterio.band(labels, 1), least_pixels, rasterio.band(sieved, 1), rasterio.band(valid, 1))
            labels.close()
            labels, before, checksum = sieved, checksum, _checksum(sieved)
            if checksum == before:
                break
        yield labels
