"""Cutting a raster into square blocks, and a list of columns into runs."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from rasterio.windows import Window

BLOCK = 512  # the side of a COG's internal tiles, in pixels


def block_window(row: int, column: int, height: int, width: int, side: int = BLOCK) -> Window:
    """Return the window of one block of a raster. Those at the right and bottom may be smaller."""
    top, left = row * side, column * side
    return Window(left, top, min(side, width - left), min(side, height - top))


def blocks(height: int, width: int, side: int = BLOCK) -> Iterator[Window]:
    """Yield all blocks of a raster, row by row."""
    for row, column in np.ndindex(-(-height // side), -(-width // side)):
        yield block_window(row, column, height, width, side)


def consecutive_runs(numbers: np.ndarray, period: int | None = None) -> Iterator[tuple[slice, range]]:
    """Yield each run of consecutive numbers, after its slice of the array. Multiples of ``period`` start a run too."""
    is_start = np.diff(numbers, prepend=-2) != 1
    if period:
        is_start |= numbers % period == 0
    for start, stop in pairwise([*np.flatnonzero(is_start).tolist(), len(numbers)]):
        yield slice(start, stop), range(numbers[start], numbers[stop - 1] + 1)
