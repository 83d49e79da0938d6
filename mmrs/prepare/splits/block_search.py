"""Searching for the blocks to hold out, so that each split gets its fraction of every class.

The search works on histograms: (rows, columns, classes) pixel counts in the coarse cells of a group of scenes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

_MAX_BLOCKS = 8
_PIECE_COST = 0.03
_MISSING_CLASS_COST = 2.0
# One large block can hold every class at once, where several small ones do better. So the search is also started
# with lower costs for a missing class.
_INITIAL_MISSING_CLASS_COSTS = (_MISSING_CLASS_COST, 0.4, 0.1)
_EPSILON = 1e-12


@dataclass(frozen=True)
class Piece:
    """A rectangle of one histogram's cells, and the split that it belongs to."""

    histogram_index: int
    top: int
    bottom: int
    left: int
    right: int
    split: str = 'train'

    def crop(self, histograms: Sequence[np.ndarray]) -> np.ndarray:
        return histograms[self.histogram_index][self.top : self.bottom, self.left : self.right]

    def cut(self, block: 'Piece') -> list['Piece']:
        """Return ``block``, and the pieces that remain around it beyond a gap of one cell."""
        top, bottom = max(self.top, block.top - 1), min(self.bottom, block.bottom + 1)
        left, right = max(self.left, block.left - 1), min(self.right, block.right + 1)
        # Either the pieces above and below run the whole width, or those at the sides the whole height.
        across = [replace(self, bottom=top), replace(self, top=bottom)]
        across += [replace(self, top=top, bottom=bottom, right=left), replace(self, top=top, bottom=bottom, left=right)]
        down = [replace(self, right=left), replace(self, left=right)]
        down += [replace(self, left=left, right=right, bottom=top), replace(self, left=left, right=right, top=bottom)]
        layouts = [[piece for piece in layout if piece.shortest_side > 0] for layout in (across, down)]
        return [block, *max(layouts, key=lambda layout: min((piece.shortest_side for piece in layout), default=0))]

    def touches(self, other: 'Piece') -> bool:
        rows_touch = self.top <= other.bottom and other.top <= self.bottom
        return (
            self.histogram_index == other.histogram_index
            and rows_touch
            and self.left <= other.right
            and other.left <= self.right
        )

    def shrink_from(self, others: Sequence['Piece']) -> 'Piece':
        """Return this piece without its outermost cells on each side where one of the others touches it."""
        near = [other for other in others if self.touches(other)]
        return replace(
            self,
            top=self.top + any(other.bottom == self.top for other in near),
            bottom=self.bottom - any(other.top == self.bottom for other in near),
            left=self.left + any(other.right == self.left for other in near),
            right=self.right - any(other.left == self.right for other in near),
        )

    @property
    def shortest_side(self) -> int:
        return min(self.bottom - self.top, self.right - self.left)


def _candidate_spans(length: int, min_length: int, step: int) -> np.ndarray:
    """Return the (N, 2) starts and ends that a block may have on one axis without being or leaving a sliver."""
    spans = [(0, length)]
    spans += [(0, end) for end in range(min_length, length - min_length, step)]
    spans += [(start, length) for start in range(min_length + 1, length - min_length + 1, step)]
    for start in range(min_length + 1, length, 2 * step):
        spans += [(start, end) for end in range(start + min_length, length - min_length, 2 * step)]
    return np.array(spans)


def _sum_spans(table: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the (rows, columns, classes) sums over each pair of spans, from a summed-area table."""
    row_sums = table[rows[:, 1]] - table[rows[:, 0]]
    return row_sums[:, columns[:, 1]] - row_sums[:, columns[:, 0]]


class _BlockSearch:
    """A greedy search for the blocks of one held-out split."""

    def __init__(self, histograms: Sequence[np.ndarray], min_sides: Sequence[int], split: str, fraction: float) -> None:
        totals = np.sum([cells.sum((0, 1)) for cells in histograms], 0)
        self.histograms = [
            cells[..., totals > 0] / totals[totals > 0] for cells in histograms
        ]  # as fractions of each class
        self.weights = totals[totals > 0] / totals.sum()
        self.min_sides, self.split, self.fraction = min_sides, split, fraction

    def _class_fractions(self, pieces: Sequence[Piece], split: str | None) -> np.ndarray:
        """Return the fraction of each class's pixels in the pieces of a split, or in all the pieces for None."""
        chosen = [piece.crop(self.histograms).sum((0, 1)) for piece in pieces if split in (None, piece.split)]
        return np.sum([np.zeros_like(self.weights), *chosen], 0)

    def _cost(self, train: np.ndarray, held_out: np.ndarray, lost: np.ndarray, missing_cost: float) -> np.ndarray:
        """Return the cost of the fractions of each class that are trained on, held out, and lost in gaps."""
        untrained = 20 * (train < _EPSILON) + 8 * np.maximum(0.55 * (1 - self.fraction) - train, 0)
        unscored = missing_cost * ((held_out < _EPSILON) + np.maximum(1 - 4 * held_out / self.fraction, 0) / 4)
        imbalance = np.abs(held_out - self.fraction).mean(-1) + np.abs(held_out @ self.weights - self.fraction)
        return (untrained + unscored).sum(-1) + 2 * imbalance + 3 * lost.mean(-1)

    def cost(self, pieces: Sequence[Piece], missing_cost: float = _MISSING_CLASS_COST) -> float:
        train, held_out = self._class_fractions(pieces, 'train'), self._class_fractions(pieces, self.split)
        return float(
            self._cost(train, held_out, 1 - self._class_fractions(pieces, None), missing_cost)
        ) + _PIECE_COST * len(pieces)

    def _best_block(self, piece: Piece, pieces: Sequence[Piece], missing_cost: float) -> Piece:
        """Return the block of ``piece`` that costs least to hold out."""
        cells = piece.crop(self.histograms)
        table = np.pad(cells.cumsum(0).cumsum(1), ((1, 0), (1, 0), (0, 0)))
        step = 1 + len(self.weights) // 48  # many classes make each candidate expensive
        rows, columns = (
            _candidate_spans(length, self.min_sides[piece.histogram_index], step) for length in cells.shape[:2]
        )
        # Where the piece borders on another of train, the gap is taken out of the block.
        room = piece.shrink_from([other for other in pieces if other.split == 'train' and other is not piece])
        rows = rows.clip(room.top - piece.top, room.bottom - piece.top)
        columns = columns.clip(room.left - piece.left, room.right - piece.left)
        wide_rows = np.clip(np.add(rows, (-1, 1)), 0, cells.shape[0])
        wide_columns = np.clip(np.add(columns, (-1, 1)), 0, cells.shape[1])
        taken, with_gap = _sum_spans(table, rows, columns), _sum_spans(table, wide_rows, wide_columns)
        train, held_out = (
            self._class_fractions(pieces, 'train') - with_gap,
            self._class_fractions(pieces, self.split) + taken,
        )
        costs = self._cost(train, held_out, with_gap - taken, missing_cost)
        row_cuts = (rows != (0, cells.shape[0])).sum(1)
        column_cuts = (columns != (0, cells.shape[1])).sum(1)
        costs += _PIECE_COST * (row_cuts[:, None] + column_cuts)
        row, column = np.unravel_index(costs.argmin(), costs.shape)
        top, bottom = (piece.top + rows[row]).tolist()
        left, right = (piece.left + columns[column]).tolist()
        return Piece(piece.histogram_index, top, bottom, left, right, self.split)

    def improve(self, pieces: list[Piece], missing_cost: float) -> list[Piece]:
        """Cut off the best block repeatedly, while that lowers the cost."""
        for _ in range(_MAX_BLOCKS):
            options = [pieces]
            for piece in pieces:
                if piece.split == 'train':
                    others = [other for other in pieces if other is not piece]
                    options.append(others + piece.cut(self._best_block(piece, pieces, missing_cost)))
            best = min(options, key=lambda option: self.cost(option, missing_cost))
            if best is pieces:
                break
            pieces = best
        return pieces


def choose_blocks(
    histograms: Sequence[np.ndarray], min_sides: Sequence[int], fractions: dict[str, float]
) -> list[Piece]:
    """Return pieces that do not touch across splits. ``min_sides`` is in cells, one for each histogram."""
    pieces = [Piece(index, 0, cells.shape[0], 0, cells.shape[1]) for index, cells in enumerate(histograms)]
    for split, fraction in fractions.items():
        search = _BlockSearch(histograms, min_sides, split, fraction)
        attempts = [
            search.improve(search.improve(pieces, initial_cost), _MISSING_CLASS_COST)
            for initial_cost in _INITIAL_MISSING_CLASS_COSTS
        ]
        pieces = min(attempts, key=search.cost)
    return pieces
