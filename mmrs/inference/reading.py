"""Cutting a scene into batches of windows while holding one strip of it."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field

import numpy as np
from rasterio.windows import Window

from ..geo.grid import Span
from ..geo.raster import Imagery, filled


@dataclass
class Cell:
    """One window of the grid. Where it holds no data at all, it is not in the batch."""

    row: Span
    column: Span
    valid: np.ndarray  # of the pixels that this window finishes
    has_data: bool


@dataclass
class Batch:
    cells: list[Cell] = field(default_factory=list)
    windows: list[np.ndarray] = field(default_factory=list)  # (H, W, bands) float32


def _strips(
    imagery: Imagery, rows: Sequence[Span], height: int
) -> Generator[tuple[Span, np.ndarray, np.ndarray], None, None]:
    """Each row of the file is read once and in order, which PNG and JPEG need to be fast."""
    height = min(height, imagery.height)
    pixels = np.empty((len(imagery.bands), height, imagery.width), imagery.dtype)
    valid = np.empty((height, imagery.width), bool)
    end = 0
    for row in rows:
        kept = max(0, end - row.read)
        pixels[:, :kept], valid[:kept] = pixels[:, height - kept :], valid[height - kept :]
        for top in range(kept, height, 128):
            count = min(128, height - top)
            pixels[:, top : top + count], valid[top : top + count] = imagery.read(
                Window(0, row.read + top, imagery.width, count)
            )
        end = row.read + height
        yield row, pixels, valid


def read_batches(
    imagery: Imagery,
    rows: Sequence[Span],
    columns: Sequence[Span],
    size: Sequence[int],
    batch_size: int,
    fill: Sequence[float],
    convert: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Generator[Batch, None, None]:
    """Row by row. A scene smaller than the window is mirrored to fill it."""
    batch = Batch()
    for row, pixels, valid in _strips(imagery, rows, size[0]):
        for column in columns:
            across = slice(column.read, column.read + size[1])
            used = valid[:, across][row.used, column.used]
            batch.cells.append(Cell(row, column, used[: row.finished, : column.finished].copy(), bool(used.any())))
            if batch.cells[-1].has_data:
                window = pixels[:, :, across]
                # astype copies: the strip is overwritten while the batch waits.
                window = filled(convert(window) if convert else window.astype(window.dtype), valid[:, across], fill)
                margins = [(0, want - have) for want, have in zip(size, window.shape, strict=False)]
                batch.windows.append(np.pad(window, (*margins, (0, 0)), 'symmetric') if np.any(margins) else window)
            if len(batch.windows) == batch_size or len(batch.cells) >= max(len(columns), batch_size) * 2:
                yield batch
                batch = Batch()
    if batch.cells:
        yield batch
