"""Reading a scene as batches of windows, with one strip of it in memory."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from rasterio.windows import Window

from ...geo.raster import Imagery, fill_nodata
from ...sources.area import Area
from .grid import Span

Converter = Callable[[np.ndarray], np.ndarray]
# A row of windows: its span, its pixels, their valid mask, and the mask of the pixels to predict.
_Row = tuple[Span, np.ndarray, np.ndarray, np.ndarray]


@dataclass
class Tile:
    """One window of the grid. If it holds only nodata, the network is not run on it."""

    row: Span
    column: Span
    valid: np.ndarray  # the valid mask of the window's final pixels: (row.finished, column.finished)
    has_data: bool


@dataclass
class Batch:
    """Consecutive tiles of one row, and the pixels of those that hold data."""

    tiles: list[Tile] = field(default_factory=list)
    windows: list[np.ndarray] = field(default_factory=list)  # (H, W, bands) float32


def _read_rows(imagery: Imagery, rows: Sequence[Span], height: int) -> Iterator[_Row]:
    """Read each row of pixels once and in order, which PNG and JPEG need to be fast."""
    pixels = np.empty((len(imagery.bands), height, imagery.width), imagery.dtype)
    valid = np.empty((height, imagery.width), bool)
    end = 0
    for row in rows:
        reused = max(0, end - row.offset)
        pixels[:, :reused], valid[:reused] = pixels[:, height - reused :], valid[height - reused :]
        for top in range(reused, height, 128):
            count = min(128, height - top)
            pixels[:, top : top + count], valid[top : top + count] = imagery.read(
                Window(0, row.offset + top, imagery.width, count)
            )
        end = row.offset + height
        yield row, pixels, valid, valid


def _read_rows_in_area(
    area: Area, imagery: Imagery, rows: Sequence[Span], columns: Sequence[Span], size: Sequence[int]
) -> Iterator[_Row]:
    """Read only the windows that contribute to a pixel of the area."""
    height, width = min(size[0], imagery.height), min(size[1], imagery.width)
    pixels = np.empty((len(imagery.bands), height, imagery.width), imagery.dtype)
    valid = np.zeros((height, imagery.width), bool)
    for row in rows:
        inside = area.mask(Window(0, row.offset, imagery.width, height))
        read_end = 0
        for column in columns:
            if inside[row.used, column.start : column.start + len(column.weights)].any():
                left, read_end = max(column.offset, read_end), column.offset + width
                if left < read_end:
                    window = Window(left, row.offset, read_end - left, height)
                    pixels[:, :, left:read_end], valid[:, left:read_end] = imagery.read(window)
        yield row, pixels, valid, inside & valid


def to_network_input(
    pixels: np.ndarray, valid: np.ndarray, size: Sequence[int], fill: Sequence[float], convert: Converter | None
) -> np.ndarray:
    """Return a window as (H, W, bands) float32. A scene smaller than the window is padded by mirroring."""
    window = fill_nodata(convert(pixels) if convert else pixels, valid, fill)
    padding = [(0, target - actual) for target, actual in zip(size, window.shape, strict=False)]
    return np.pad(window, (*padding, (0, 0)), 'symmetric') if np.any(padding) else window


def read_batches(
    imagery: Imagery,
    rows: Sequence[Span],
    columns: Sequence[Span],
    size: Sequence[int],
    batch_size: int,
    fill: Sequence[float],
    convert: Converter | None = None,
    area: Area | None = None,
) -> Generator[Batch, None, None]:
    """Yield batches row by row. No batch spans two rows, so the outputs do not depend on where a run started."""
    if area:
        row_data = _read_rows_in_area(area, imagery, rows, columns, size)
    else:
        row_data = _read_rows(imagery, rows, min(size[0], imagery.height))
    for row, pixels, valid, wanted in row_data:
        batch = Batch()
        for column in columns:
            across = slice(column.offset, column.offset + size[1])
            used = wanted[:, across][row.used, column.used]
            batch.tiles.append(Tile(row, column, used[: row.finished, : column.finished].copy(), bool(used.any())))
            if batch.tiles[-1].has_data:
                batch.windows.append(to_network_input(pixels[:, :, across], valid[:, across], size, fill, convert))
            if len(batch.windows) == batch_size or column is columns[-1]:
                yield batch
                batch = Batch()
