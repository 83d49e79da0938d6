"""Choosing the rectangles of a map of cells that go to val, so that both sides get their share of every class."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

_MAX_BLOCKS = 8
_COST_OF_A_PIECE = 0.03
_COST_OF_ABSENCE = 2.0
# One large block can hold every class at once, where several small ones do better. So the search is also run with
# less haste for the classes at first.
_FIRST_COSTS_OF_ABSENCE = (_COST_OF_ABSENCE, 0.4, 0.1)
_NONE = 1e-12


@dataclass(frozen=True)
class Piece:
    """A rectangle of one map's cells."""

    map: int
    top: int
    bottom: int
    left: int
    right: int
    split: str = 'train'

    def of(self, maps: Sequence[np.ndarray]) -> np.ndarray:
        return maps[self.map][self.top : self.bottom, self.left : self.right]

    def cut(self, block: 'Piece') -> list['Piece']:
        """The block, and what is left around it beyond a gap of one cell."""
        top, bottom = max(self.top, block.top - 1), min(self.bottom, block.bottom + 1)
        left, right = max(self.left, block.left - 1), min(self.right, block.right + 1)
        # Either the pieces above and below run the whole width, or those at the sides the whole height.
        across = [replace(self, bottom=top), replace(self, top=bottom)]
        across += [replace(self, top=top, bottom=bottom, right=left), replace(self, top=top, bottom=bottom, left=right)]
        down = [replace(self, right=left), replace(self, left=right)]
        down += [replace(self, left=left, right=right, bottom=top), replace(self, left=left, right=right, top=bottom)]
        ways = [[piece for piece in way if piece.shortest_side > 0] for way in (across, down)]
        return [block, *max(ways, key=lambda way: min((piece.shortest_side for piece in way), default=0))]

    def touches(self, other: 'Piece') -> bool:
        is_level = self.top <= other.bottom and other.top <= self.bottom
        return self.map == other.map and is_level and self.left <= other.right and other.left <= self.right

    def inside_of(self, others: Sequence['Piece']) -> 'Piece':
        """Without its outermost cells on each side where one of the others touches it."""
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


def _spans(length: int, least: int, step: int) -> np.ndarray:
    """(N, 2) starts and ends of a block on one axis, such that neither it nor what is left beside it is a sliver."""
    spans = [(0, length)]
    spans += [(0, end) for end in range(least, length - least, step)]
    spans += [(start, length) for start in range(least + 1, length - least + 1, step)]
    for start in range(least + 1, length, 2 * step):
        spans += [(start, end) for end in range(start + least, length - least, 2 * step)]
    return np.array(spans)


def _sums(table: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(rows, columns, classes): the sum over each pair of spans, from a summed-area table."""
    bands = table[rows[:, 1]] - table[rows[:, 0]]
    return bands[:, columns[:, 1]] - bands[:, columns[:, 0]]


class _Search:
    def __init__(self, maps: Sequence[np.ndarray], least_sides: Sequence[int], split: str, fraction: float) -> None:
        totals = np.sum([cells.sum((0, 1)) for cells in maps], 0)
        self.maps = [cells[..., totals > 0] / totals[totals > 0] for cells in maps]  # in shares of each class
        self.weights = totals[totals > 0] / totals.sum()
        self.least_sides, self.split, self.fraction = least_sides, split, fraction

    def _shares(self, pieces: Sequence[Piece], split: str | None) -> np.ndarray:
        chosen = [piece.of(self.maps).sum((0, 1)) for piece in pieces if split in (None, piece.split)]
        return np.sum([np.zeros_like(self.weights), *chosen], 0)

    def _cost(self, train: np.ndarray, held: np.ndarray, lost: np.ndarray, absence: float) -> np.ndarray:
        """From each class's shares that are trained on, held out, and lost in gaps."""
        starved = 20 * (train < _NONE) + 8 * np.maximum(0.55 * (1 - self.fraction) - train, 0)
        unscored = absence * ((held < _NONE) + np.maximum(1 - 4 * held / self.fraction, 0) / 4)
        uneven = np.abs(held - self.fraction).mean(-1) + np.abs(held @ self.weights - self.fraction)
        return (starved + unscored).sum(-1) + 2 * uneven + 3 * lost.mean(-1)

    def cost(self, pieces: Sequence[Piece], absence: float = _COST_OF_ABSENCE) -> float:
        train, held = self._shares(pieces, 'train'), self._shares(pieces, self.split)
        return float(self._cost(train, held, 1 - self._shares(pieces, None), absence)) + _COST_OF_A_PIECE * len(pieces)

    def _best_block(self, piece: Piece, pieces: Sequence[Piece], absence: float) -> Piece:
        cells = piece.of(self.maps)
        table = np.pad(cells.cumsum(0).cumsum(1), ((1, 0), (1, 0), (0, 0)))
        step = 1 + len(self.weights) // 48  # many classes make each candidate dear
        rows, columns = (_spans(length, self.least_sides[piece.map], step) for length in cells.shape[:2])
        # Where the piece borders on another of train, the gap is taken out of the block.
        room = piece.inside_of([other for other in pieces if other.split == 'train' and other is not piece])
        rows = rows.clip(room.top - piece.top, room.bottom - piece.top)
        columns = columns.clip(room.left - piece.left, room.right - piece.left)
        wide_rows = np.clip(np.add(rows, (-1, 1)), 0, cells.shape[0])
        wide_columns = np.clip(np.add(columns, (-1, 1)), 0, cells.shape[1])
        taken, with_gap = _sums(table, rows, columns), _sums(table, wide_rows, wide_columns)
        train, held = self._shares(pieces, 'train') - with_gap, self._shares(pieces, self.split) + taken
        costs = self._cost(train, held, with_gap - taken, absence)
        row_cuts = (rows != (0, cells.shape[0])).sum(1)
        column_cuts = (columns != (0, cells.shape[1])).sum(1)
        costs += _COST_OF_A_PIECE * (row_cuts[:, None] + column_cuts)
        row, column = np.unravel_index(costs.argmin(), costs.shape)
        top, bottom = (piece.top + rows[row]).tolist()
        left, right = (piece.left + columns[column]).tolist()
        return Piece(piece.map, top, bottom, left, right, self.split)

    def improve(self, pieces: list[Piece], absence: float) -> list[Piece]:
        """Cut off the best block, again and again, while that helps."""
        for _ in range(_MAX_BLOCKS):
            options = [pieces]
            for piece in pieces:
                if piece.split == 'train':
                    others = [other for other in pieces if other is not piece]
                    options.append(others + piece.cut(self._best_block(piece, pieces, absence)))
            best = min(options, key=lambda option: self.cost(option, absence))
            if best is pieces:
                break
            pieces = best
        return pieces


def choose_blocks(maps: Sequence[np.ndarray], least_sides: Sequence[int], fractions: dict[str, float]) -> list[Piece]:
    """Pieces that do not touch across splits. A map is (rows, columns, classes) counts; sides are in its cells."""
    pieces = [Piece(index, 0, cells.shape[0], 0, cells.shape[1]) for index, cells in enumerate(maps)]
    for split, fraction in fractions.items():
        search = _Search(maps, least_sides, split, fraction)
        attempts = [
            search.improve(search.improve(pieces, first), _COST_OF_ABSENCE) for first in _FIRST_COSTS_OF_ABSENCE
        ]
        pieces = min(attempts, key=search.cost)
    return pieces
