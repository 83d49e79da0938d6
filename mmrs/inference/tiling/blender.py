"""Blending overlapping windows as they arrive, keeping only the overlaps that are still open."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...common.device.compute import to_device
from ...common.errors import InputError
from ...common.limits import IGNORE
from .grid import Span
from .reader import Tile

_MAX_WAITING = 16  # windows


@dataclass
class Strip:
    """Finished rows of the scene."""

    top: int
    labels: np.ndarray  # (rows, width) uint8, 255 where there is no data
    probabilities: np.ndarray | None  # (classes, rows, width) float32, NaN there
    confidence: np.ndarray | None = None  # (rows, width) uint8: the label's probability, times 255
    carry: np.ndarray | None = None  # (classes, overlap, width) float32: what the windows so far give to the rows below


@dataclass
class _Finished:
    """The pixels that one window finished, still on the device."""

    cell: Tile
    planes: Tensor  # (1 or 2, rows, columns) uint8: the labels, and their confidence if that is kept
    probabilities: Tensor | None


def _weights_on(device: torch.device, spans: Sequence[Span]) -> dict[int, Tensor]:
    """Each span's weights by its start, in one copy."""
    weights = to_device(torch.from_numpy(np.concatenate([span.weights for span in spans])), device)
    parts = weights.split([len(span.weights) for span in spans])
    return {span.start: part for span, part in zip(spans, parts, strict=True)}


def argmax(probabilities: Tensor) -> Tensor:
    """``argmax(0)`` as uint8, ties going to the first class. On a CPU, torch's own is far slower."""
    classes = len(probabilities)
    countdown = torch.arange(classes, 0, -1, dtype=torch.uint8, device=probabilities.device)[:, None, None]
    return classes - ((probabilities == probabilities.amax(0)) * countdown).amax(0)


class Blender:
    """Takes the windows row by row, left to right. What they finish stays on the device until enough has gathered."""

    def __init__(
        self,
        classes: int,
        rows: Sequence[Span],
        columns: Sequence[Span],
        device: torch.device,
        keep_probabilities: bool,
        keep_confidence: bool = False,
    ) -> None:
        self.classes, self.device = classes, device
        self.keep_probabilities, self.keep_confidence = keep_probabilities, keep_confidence
        self.width = columns[-1].start + columns[-1].finished
        self._row_weights, self._column_weights = _weights_on(device, rows), _weights_on(device, columns)
        self._from_left: Tensor | None = None
        self._from_above: dict[int, Tensor] = {}
        self._waiting: list[_Finished] = []

    def _blend(self, cell: Tile, probabilities: Tensor) -> Tensor:
        """The pixels that this window finishes."""
        row, column = cell.row, cell.column
        weights = torch.outer(self._row_weights[row.start], self._column_weights[column.start])
        total = probabilities[:, row.used, column.used] * weights
        if column.start and self._from_left is not None:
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

    def carry(self) -> np.ndarray:
        """After a row's last window: all that the next row needs of the earlier ones."""
        height = max((open_rows.shape[1] for open_rows in self._from_above.values()), default=0)
        carry = torch.zeros(self.classes, height, self.width, device=self.device)
        for left, open_rows in self._from_above.items():
            carry[:, :, left : left + open_rows.shape[2]] = open_rows
        return carry.cpu().numpy()

    def load_overlap(self, carry: np.ndarray, columns: Sequence[Span]) -> None:
        """Before the first window: go on from another's :meth:`carry`."""
        parts = to_device(torch.from_numpy(carry), self.device).split([column.finished for column in columns], 2)
        self._from_above = {column.start: part for column, part in zip(columns, parts, strict=True)}

    def _move_waiting_to_strip(self) -> None:
        """This waits for the device."""
        waiting, self._waiting = self._waiting, []
        planes = torch.cat([piece.planes for piece in waiting], 2).cpu().numpy()
        labels = planes[0]
        if labels.max() == self.classes:  # NaN equals nothing, so no class was found
            raise InputError(
                'The network gave NaN. Its weights may be damaged, the imagery may hold an undeclared nodata '
                'value, or the precision may be too low: try --precision fp32.'
            )
        valid, left = np.concatenate([piece.cell.valid for piece in waiting], 1), waiting[0].cell.column.start
        across = slice(left, left + labels.shape[1])
        self._strip.labels[:, across] = np.where(valid, labels, IGNORE)
        if self._strip.confidence is not None:
            self._strip.confidence[:, across] = planes[1] * valid
        if self._strip.probabilities is not None:
            kept = [piece.probabilities for piece in waiting if piece.probabilities is not None]
            self._strip.probabilities[:, :, across] = np.where(valid, torch.cat(kept, 2).cpu().numpy(), np.nan)

    def _finish(self, cell: Tile, probabilities: Tensor) -> _Finished:
        finished = self._blend(cell, probabilities)
        planes = argmax(finished)[None]
        if self.keep_confidence:
            planes = torch.cat((planes, (255 * finished.amax(0, keepdim=True)).round().to(torch.uint8)))
        return _Finished(cell, planes, finished if self.keep_probabilities else None)

    def _pass_over(self, cell: Tile) -> _Finished:
        """None of the window's pixels is mapped, so what its neighbours gave to them can go."""
        self._from_left = None
        self._from_above.pop(cell.column.start, None)
        shape = cell.valid.shape
        planes = torch.zeros(1 + self.keep_confidence, *shape, dtype=torch.uint8, device=self.device)
        kept = torch.zeros(self.classes, *shape, device=self.device) if self.keep_probabilities else None
        return _Finished(cell, planes, kept)

    def add(self, cell: Tile, probabilities: Tensor | None) -> Strip | None:
        """Returns the strip that this window completes, if it is the last of its row."""
        if cell.column.start == 0:
            shape = cell.row.finished, self.width
            kept = np.empty((self.classes, *shape), np.float32) if self.keep_probabilities else None
            confidence = np.empty(shape, np.uint8) if self.keep_confidence else None
            self._strip = Strip(cell.row.start, np.empty(shape, np.uint8), kept, confidence)
        self._waiting.append(self._pass_over(cell) if probabilities is None else self._finish(cell, probabilities))
        ends_row = cell.column.start + cell.column.finished == self.width
        if ends_row or len(self._waiting) == _MAX_WAITING:
            self._move_waiting_to_strip()
        return self._strip if ends_row else None
