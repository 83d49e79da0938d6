"""Blending overlapping windows as they arrive, keeping only the overlaps that are still open."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..common.errors import InputError
from ..common.limits import IGNORE
from .reading import Cell


@dataclass
class Strip:
    """Finished rows of the scene."""

    top: int
    labels: np.ndarray  # (rows, width) uint8, 255 where there is no data
    probabilities: np.ndarray | None  # (classes, rows, width) float32, NaN there


def likeliest(probabilities: Tensor) -> Tensor:
    """``argmax(0)`` as uint8, ties going to the first class. On a CPU, torch's own is far slower."""
    classes = len(probabilities)
    countdown = torch.arange(classes, 0, -1, dtype=torch.uint8, device=probabilities.device)[:, None, None]
    return classes - ((probabilities == probabilities.amax(0)) * countdown).amax(0)


class Blender:
    """Takes the windows row by row, left to right."""

    def __init__(self, classes: int, width: int, device: torch.device, keep_probabilities: bool) -> None:
        self.classes, self.width, self.device, self.keep_probabilities = classes, width, device, keep_probabilities
        self._from_left: Tensor | None = None
        self._from_above: dict[int, Tensor] = {}

    def _blend(self, cell: Cell, probabilities: Tensor | None) -> Tensor:
        """The pixels that this window finishes."""
        row, column = cell.row, cell.column
        if probabilities is None:
            total = torch.zeros(self.classes, len(row.weights), len(column.weights), device=self.device)
        else:
            weights = torch.from_numpy(np.outer(row.weights, column.weights)).to(self.device)
            total = probabilities[:, row.used, column.used] * weights
        if column.start and self._from_left is not None:
            total[:, :, : self._from_left.shape[2]] += self._from_left
        total, self._from_left = total[:, :, : column.finished], total[:, :, column.finished :]
        if (above := self._from_above.get(column.start)) is not None:
            total[:, : above.shape[1]] += above
        below = total[:, row.finished :]
        # Reusing the buffers keeps thousands of long-lived blocks from fragmenting the heap.
        self._from_above[column.start] = (
            above.copy_(below) if above is not None and above.shape == below.shape else below.clone()
        )
        return total[:, : row.finished]

    def add(self, cell: Cell, probabilities: Tensor | None) -> Strip | None:
        """Returns the strip that this window completes, if it is the last of its row."""
        if cell.column.start == 0:
            shape = cell.row.finished, self.width
            kept = np.empty((self.classes, *shape), np.float32) if self.keep_probabilities else None
            self._strip = Strip(cell.row.start, np.empty(shape, np.uint8), kept)
        finished = self._blend(cell, probabilities)
        labels = likeliest(finished).cpu().numpy()
        if labels.max() == self.classes:  # NaN equals nothing, so no class was found
            raise InputError(
                'The network gave NaN. Its weights may be damaged, the imagery may hold an undeclared nodata '
                'value, or the precision may be too low: try --precision fp32.'
            )
        across = slice(cell.column.start, cell.column.start + cell.column.finished)
        self._strip.labels[:, across] = np.where(cell.valid, labels, IGNORE)
        if self._strip.probabilities is not None:
            self._strip.probabilities[:, :, across] = np.where(cell.valid, finished.cpu().numpy(), np.nan)
        return self._strip if across.stop == self.width else None
