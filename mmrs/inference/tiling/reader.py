"""Reading a scene as batches of windows, with one strip of it in memory."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from rasterio.windows import Window

from ...geo.raster import Imagery, fill_nodata
from ...sources.area import Area
from .grid import Span, WindowRow

Converter = Callable[[np.ndarray], np.ndarray]


class _Run(NamedTuple):
    """Adjacent windows of one row, and their pixels from the first one's offset on."""

    row: WindowRow
    columns: Sequence[Span]
    pixels: np.ndarray
    valid: np.ndarray
    wanted: np.ndarray  # the mask of the pixels to predict


@dataclass
class Tile:
    """One window of the grid. If it holds only nodata, the network is not run on it."""

    row: WindowRow
    column: Span
    valid: np.ndarray  # the valid mask of the window's final pixels: (row.span.finished, column.finished)
    has_data: bool


@dataclass
class Batch:
    """Consecutive tiles of one row, and the pixels of those that hold data."""

    tiles: list[Tile] = field(default_factory=list)
    windows: list[np.ndarray] = field(default_factory=list)  # (H, W, bands) float32


def _read_rows(imagery: Imagery, rows: Sequence[WindowRow], height: int) -> Iterator[_Run]:
    """Read each row of pixels once and in order, which PNG and JPEG need to be fast."""
    pixels = np.empty((len(imagery.bands), height, imagery.width), imagery.dtype)
    valid = np.empty((height, imagery.width), bool)
    end = 0
    for row in rows:
        reused = max(0, end - row.span.offset)
        pixels[:, :reused], valid[:reused] = pixels[:, height - reused :], valid[height - reused :]
        for top in range(reused, height, 128):
            count = min(128, height - top)
            pixels[:, top : top + count], valid[top : top + count] = imagery.read(
                Window(0, row.span.offset + top, imagery.width, count)
            )
        end = row.span.offset + height
        yield _Run(row, row.columns, pixels, valid, valid)


def _split_at_gaps(columns: Sequence[Span]) -> Iterator[Sequence[Span]]:
    gaps = [
        index for index, (left, right) in enumerate(pairwise(columns), 1) if left.start + left.finished < right.start
    ]
    return (columns[start:stop] for start, stop in pairwise([0, *gaps, len(columns)]))


def _read_rows_in_area(area: Area, imagery: Imagery, rows: Sequence[WindowRow], size: Sequence[int]) -> Iterator[_Run]:
    """Read only the windows that contribute to a pixel of the area."""
    height, width = min(size[0], imagery.height), min(size[1], imagery.width)
    for row in rows:
        for columns in _split_at_gaps(row.columns):
            top, origin = row.span.offset, columns[0].offset
            inside = area.mask(Window(origin, top, columns[-1].offset + width - origin, height))
            pixels, valid = np.empty((len(imagery.bands), *inside.shape), imagery.dtype), np.zeros_like(inside)
            end = 0
            for column in columns:
                offset = column.offset - origin
                if inside[:, offset:][row.span.used, column.used].any():
                    left, end = max(offset, end), offset + width
                    if left < end:
                        window = Window(origin + left, top, end - left, height)
                        pixels[:, :, left:end], valid[:, left:end] = imagery.read(window)
            yield _Run(row, columns, pixels, valid, inside & valid)


def to_network_input(
    pixels: np.ndarray, valid: np.ndarray, size: Sequence[int], fill: Sequence[float], convert: Converter | None
) -> np.ndarray:
    """Return a window as (H, W, bands) float32. A scene smaller than the window is padded by mirroring."""
    window = fill_nodata(convert(pixels) if convert else pixels, valid, fill)
    padding = [(0, target - actual) for target, actual in zip(size, window.shape, strict=False)]
    return np.pad(window, (*padding, (0, 0)), 'symmetric') if np.any(padding) else window


def read_batches(
    imagery: Imagery,
    rows: Sequence[WindowRow],
    size: Sequence[int],
    batch_size: int,
    fill: Sequence[float],
    convert: Converter | None = None,
    area: Area | None = None,
) -> Generator[Batch, None, None]:
    """Yield batches row by row. No batch spans two rows, so the outputs do not depend on where a run started."""
    if area:
        runs = _read_rows_in_area(area, imagery, rows, size)
    else:
        runs = _read_rows(imagery, rows, min(size[0], imagery.height))
    batch = Batch()
    for row, columns, pixels, valid, wanted in runs:
        for column in columns:
            left = column.offset - columns[0].offset
            across = slice(left, left + size[1])
            used = wanted[:, across][row.span.used, column.used]
            batch.tiles.append(Tile(row, column, used[: row.span.finished, : column.finished].copy(), bool(used.any())))
            if batch.tiles[-1].has_data:
                batch.windows.append(to_network_input(pixels[:, :, across], valid[:, across], size, fill, convert))
            if len(batch.windows) == batch_size or column is row.columns[-1]:
                yield batch
                batch = Batch()
