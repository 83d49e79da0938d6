"""Blending overlapping windows as they arrive, with only the unfinished overlaps in memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...common.device.compute import to_device
from ...common.errors import InputError
from ...common.limits import IGNORE
from .grid import Span, WindowRow
from .reader import Tile

_MAX_PENDING = 16  # tiles that stay on the device before they are copied to the host


@dataclass
class Strip:
    """The rows of the map that are final after one row of windows, since no later window overlaps them."""

    top: int
    labels: np.ndarray  # (rows, width) uint8, 255 where there is no data
    probabilities: np.ndarray | None  # (classes, rows, width) float32, NaN where there is no data
    confidence: np.ndarray | None = None  # (rows, width) uint8: the label's probability, times 255
    overlap_sums: np.ndarray | None = None  # (classes, rows, width) float32: partial sums for the rows below
    columns: np.ndarray | None = None  # with an area, the columns of the map that the arrays hold
    cores: np.ndarray | None = None  # (rows, width) uint8: an object head's score, times 255

    @property
    def pixel_columns(self) -> np.ndarray:
        return np.arange(self.labels.shape[1]) if self.columns is None else self.columns


@dataclass
class _FinishedTile:
    """The pixels of one window that no later window overlaps, blended and still on the device."""

    tile: Tile
    planes: Tensor  # (N, rows, columns) uint8: the labels, and then the confidence and the cores if they are kept
    probabilities: Tensor | None


def _weights_by_start(device: torch.device, spans: Sequence[Span]) -> dict[int, Tensor]:
    """Copy all spans' weights to the device at once, and return them by each span's start."""
    weights = to_device(torch.from_numpy(np.concatenate([span.weights for span in spans])), device)
    parts = weights.split([len(span.weights) for span in spans])
    return {span.start: part for span, part in zip(spans, parts, strict=True)}


def argmax(probabilities: Tensor) -> Tensor:
    """Return ``argmax(0)`` as uint8, with ties going to the first class. On a CPU, torch's own is far slower.

    A pixel with a NaN gets the number of classes.
    """
    num_classes = len(probabilities)
    # Among the maxima, the first class has the highest countdown.
    countdown = torch.arange(num_classes, 0, -1, dtype=torch.uint8, device=probabilities.device)[:, None, None]
    return num_classes - ((probabilities == probabilities.amax(0)) * countdown).amax(0)


class Blender:
    """Blends the windows' probabilities into strips. It takes the windows row by row, from left to right."""

    def __init__(
        self,
        num_classes: int,
        rows: Sequence[WindowRow],
        width: int,
        device: torch.device,
        keep_probabilities: bool,
        keep_confidence: bool = False,
        keep_cores: bool = False,
    ) -> None:
        self.num_classes, self.device, self.keep_cores = num_classes, device, keep_cores
        self.keep_probabilities, self.keep_confidence = keep_probabilities, keep_confidence
        self.width = width
        self._row_weights = _weights_by_start(device, [row.span for row in rows])
        columns = {column.start: column for row in rows for column in row.columns}
        self._column_weights = _weights_by_start(device, list(columns.values()))
        # Weighted sums in the overlap with the previous window, and with the row above by each column's start.
        self._from_left: Tensor | None = None
        self._from_above: dict[int, Tensor] = {}
        self._pending: list[_FinishedTile] = []
        self._previous: Tile | None = None
        self._filled = 0  # how many of the strip's columns are written

    def _blend(self, tile: Tile, probabilities: Tensor) -> Tensor:
        """Add a window's weighted probabilities, and return the sums of the pixels that are now final."""
        row, column = tile.row.span, tile.column
        weights = torch.outer(self._row_weights[row.start], self._column_weights[column.start])
        total = probabilities[: self.num_classes + self.keep_cores, row.used, column.used] * weights
        if self._from_left is not None:
            total[:, :, : self._from_left.shape[2]] += self._from_left
        total, self._from_left = total[:, :, : column.finished], total[:, :, column.finished :]
        if (above := self._from_above.get(column.start)) is not None:
            total[:, : above.shape[1]] += above
        below = total[:, row.finished :]
        # Reusing the buffers keeps thousands of long-lived blocks from fragmenting the heap.
        if above is not None and above.shape == below.shape:
            above.copy_(below)
        else:
            self._from_above[column.start] = below.clone()
        return total[:, : row.finished]

    def overlap_sums(self) -> np.ndarray:
        """Return the partial sums that the next row of windows needs. Call it after a row's last window."""
        height = max((partial_sums.shape[1] for partial_sums in self._from_above.values()), default=0)
        sums = torch.zeros(self.num_classes + self.keep_cores, height, self.width, device=self.device)
        for left, partial_sums in self._from_above.items():
            sums[:, :, left : left + partial_sums.shape[2]] = partial_sums
        return sums.cpu().numpy()

    def load_overlap_sums(self, sums: np.ndarray, columns: Sequence[Span]) -> None:
        """Resume from another blender's :meth:`overlap_sums`. Call it before the first window."""
        parts = to_device(torch.from_numpy(sums), self.device).split([column.finished for column in columns], 2)
        self._from_above = {column.start: part for column, part in zip(columns, parts, strict=True)}

    def _flush(self) -> None:
        """Copy the finished tiles from the device into the strip. This synchronises with the device."""
        pending, self._pending = self._pending, []
        labels, *scores = torch.cat([finished.planes for finished in pending], 2).cpu().numpy()
        if labels.max() == self.num_classes:  # what argmax() gives for a NaN
            raise InputError(
                'The network gave NaN. Its weights may be damaged, the imagery may hold an undeclared nodata '
                'value, or the precision may be too low: try --precision fp32.'
            )
        valid = np.concatenate([finished.tile.valid for finished in pending], 1)
        columns = slice(self._filled, self._filled + labels.shape[1])
        self._filled = columns.stop
        self._strip.labels[:, columns] = np.where(valid, labels, IGNORE)
        kept = [array for array in (self._strip.confidence, self._strip.cores) if array is not None]
        for array, values in zip(kept, scores, strict=True):
            array[:, columns] = values * valid
        if self._strip.probabilities is not None:
            parts = [finished.probabilities for finished in pending if finished.probabilities is not None]
            self._strip.probabilities[:, :, columns] = np.where(valid, torch.cat(parts, 2).cpu().numpy(), np.nan)

    def _finish(self, tile: Tile, probabilities: Tensor) -> _FinishedTile:
        blended = self._blend(tile, probabilities)
        classes, cores = blended[: self.num_classes], blended[self.num_classes :]
        scores = [classes.amax(0), *cores] if self.keep_confidence else list(cores)
        planes = torch.stack([argmax(classes), *((255 * score).round().to(torch.uint8) for score in scores)])
        return _FinishedTile(tile, planes, classes if self.keep_probabilities else None)

    def _skip(self, tile: Tile) -> _FinishedTile:
        """Skip a window without data, and drop its neighbours' partial sums for it."""
        self._from_left = None
        self._from_above.pop(tile.column.start, None)
        shape = tile.valid.shape
        output = torch.zeros(1 + self.keep_confidence + self.keep_cores, *shape, dtype=torch.uint8, device=self.device)
        probabilities = torch.zeros(self.num_classes, *shape, device=self.device) if self.keep_probabilities else None
        return _FinishedTile(tile, output, probabilities)

    def _start_strip(self, row: WindowRow) -> None:
        """Allocate a row's strip, and drop the partial sums that are not for its windows."""
        if self._previous:
            starts = {column.start for column in row.columns} if row.index == self._previous.row.index + 1 else set()
            self._from_above = {start: sums for start, sums in self._from_above.items() if start in starts}
        shape = row.span.finished, sum(column.finished for column in row.columns)
        probabilities = np.empty((self.num_classes, *shape), np.float32) if self.keep_probabilities else None
        confidence = np.empty(shape, np.uint8) if self.keep_confidence else None
        columns = row.pixel_columns if shape[1] < self.width else None
        self._strip = Strip(row.span.start, np.empty(shape, np.uint8), probabilities, confidence, columns=columns)
        self._strip.cores = np.empty(shape, np.uint8) if self.keep_cores else None
        self._filled, self._from_left = 0, None

    def add(self, tile: Tile, probabilities: Tensor | None) -> Strip | None:
        """Add a window, with None if it has no data. Return the finished strip after the last window of a row."""
        if not self._previous or tile.row is not self._previous.row:
            self._start_strip(tile.row)
        elif self._previous.column.start + self._previous.column.finished < tile.column.start:
            self._from_left = None
        self._previous = tile
        self._pending.append(self._skip(tile) if probabilities is None else self._finish(tile, probabilities))
        ends_row = tile.column is tile.row.columns[-1]
        if ends_row or len(self._pending) == _MAX_PENDING:
            self._flush()
        return self._strip if ends_row else None
