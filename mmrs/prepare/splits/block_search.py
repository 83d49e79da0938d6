"""Searching for the blocks to hold out, so that each split gets its fraction of every class.

The search works on histograms: (rows, columns, classes) pixel counts in the coarse cells of a group of scenes.
Each starts as one train rectangle. A block is a rectangle that is cut out for val or test, with a gap around it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

_MAX_BLOCKS = 8  # the most cuts in one pass of the search
_RECT_COST = 0.03  # added for each rectangle, to favour few cuts
_MISSING_CLASS_COST = 2.0  # added for each class that the held-out split lacks
# A greedy search takes one large block that has every class, even if several small ones would be better. So it is also
# started with lower costs for a missing class.
_INITIAL_MISSING_CLASS_COSTS = (_MISSING_CLASS_COST, 0.4, 0.1)
_EPSILON = 1e-12


@dataclass(frozen=True)
class Rect:
    """A rectangle of one histogram's cells, and the split that it belongs to."""

    histogram_index: int
    top: int
    bottom: int
    left: int
    right: int
    split: str = 'train'

    def crop(self, histograms: Sequence[np.ndarray]) -> np.ndarray:
        return histograms[self.histogram_index][self.top : self.bottom, self.left : self.right]

    def cut(self, block: 'Rect') -> list['Rect']:
        """Cut ``block`` out, with a gap of one cell. Return it and the rectangles that remain around it."""
        top, bottom = max(self.top, block.top - 1), min(self.bottom, block.bottom + 1)
        left, right = max(self.left, block.left - 1), min(self.right, block.right + 1)
        # Two layouts: full-width rectangles above and below, or full-height ones at the sides. Avoid slivers.
        full_width = [replace(self, bottom=top), replace(self, top=bottom)]
        full_width += [
            replace(self, top=top, bottom=bottom, right=left),
            replace(self, top=top, bottom=bottom, left=right),
        ]
        full_height = [replace(self, right=left), replace(self, left=right)]
        full_height += [
            replace(self, left=left, right=right, bottom=top),
            replace(self, left=left, right=right, top=bottom),
        ]
        layouts = [[rect for rect in layout if rect.shortest_side > 0] for layout in (full_width, full_height)]
        return [block, *max(layouts, key=lambda layout: min((rect.shortest_side for rect in layout), default=0))]

    def touches(self, other: 'Rect') -> bool:
        rows_touch = self.top <= other.bottom and other.top <= self.bottom
        return (
            self.histogram_index == other.histogram_index
            and rows_touch
            and self.left <= other.right
            and other.left <= self.right
        )

    def shrink_from(self, others: Sequence['Rect']) -> 'Rect':
        """Return this rectangle, shrunk by one cell on each side that touches one of ``others``."""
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
        # Each cell holds its fraction of each class's pixels. Classes with no pixels are dropped.
        self.histograms = [cells[..., totals > 0] / totals[totals > 0] for cells in histograms]
        self.class_frequencies = totals[totals > 0] / totals.sum()
        self.min_sides, self.split, self.fraction = min_sides, split, fraction

    def _class_fractions(self, rects: Sequence[Rect], split: str | None) -> np.ndarray:
        """Return the fraction of each class's pixels in a split's rectangles, or in all if ``split`` is None."""
        chosen = [rect.crop(self.histograms).sum((0, 1)) for rect in rects if split in (None, rect.split)]
        return np.sum([np.zeros_like(self.class_frequencies), *chosen], 0)

    def _cost(self, train: np.ndarray, held_out: np.ndarray, lost: np.ndarray, missing_cost: float) -> np.ndarray:
        """Return the cost, given the fraction of each class that is trained on, held out, and lost in gaps."""
        # On each side, a class costs a fixed amount if it is absent, plus an amount that grows as it gets scarce.
        untrained = 20 * (train < _EPSILON) + 8 * np.maximum(0.55 * (1 - self.fraction) - train, 0)
        unscored = missing_cost * ((held_out < _EPSILON) + np.maximum(1 - 4 * held_out / self.fraction, 0) / 4)
        imbalance = np.abs(held_out - self.fraction).mean(-1) + np.abs(
            held_out @ self.class_frequencies - self.fraction
        )
        return (untrained + unscored).sum(-1) + 2 * imbalance + 3 * lost.mean(-1)

    def cost(self, rects: Sequence[Rect], missing_cost: float = _MISSING_CLASS_COST) -> float:
        train, held_out = self._class_fractions(rects, 'train'), self._class_fractions(rects, self.split)
        lost = 1 - self._class_fractions(rects, None)
        return float(self._cost(train, held_out, lost, missing_cost)) + _RECT_COST * len(rects)

    def _best_block(self, rect: Rect, rects: Sequence[Rect], missing_cost: float) -> Rect:
        """Return the block of ``rect`` that costs least to hold out."""
        cells = rect.crop(self.histograms)
        table = np.pad(cells.cumsum(0).cumsum(1), ((1, 0), (1, 0), (0, 0)))
        step = 1 + len(self.class_frequencies) // 48  # many classes make each candidate expensive
        rows, columns = (
            _candidate_spans(length, self.min_sides[rect.histogram_index], step) for length in cells.shape[:2]
        )
        # Next to another train rectangle, the block itself must shrink to leave the gap.
        allowed = rect.shrink_from([other for other in rects if other.split == 'train' and other is not rect])
        rows = rows.clip(allowed.top - rect.top, allowed.bottom - rect.top)
        columns = columns.clip(allowed.left - rect.left, allowed.right - rect.left)
        wide_rows = np.clip(np.add(rows, (-1, 1)), 0, cells.shape[0])
        wide_columns = np.clip(np.add(columns, (-1, 1)), 0, cells.shape[1])
        taken, with_gap = _sum_spans(table, rows, columns), _sum_spans(table, wide_rows, wide_columns)
        train = self._class_fractions(rects, 'train') - with_gap
        held_out = self._class_fractions(rects, self.split) + taken
        costs = self._cost(train, held_out, with_gap - taken, missing_cost)
        row_cuts = (rows != (0, cells.shape[0])).sum(1)
        column_cuts = (columns != (0, cells.shape[1])).sum(1)
        costs += _RECT_COST * (row_cuts[:, None] + column_cuts)
        row, column = np.unravel_index(costs.argmin(), costs.shape)
        top, bottom = (rect.top + rows[row]).tolist()
        left, right = (rect.left + columns[column]).tolist()
        return Rect(rect.histogram_index, top, bottom, left, right, self.split)

    def improve(self, rects: list[Rect], missing_cost: float) -> list[Rect]:
        """Cut out the best block, for as long as that lowers the cost."""
        for _ in range(_MAX_BLOCKS):
            options = [rects]
            for rect in rects:
                if rect.split == 'train':
                    others = [other for other in rects if other is not rect]
                    options.append(others + rect.cut(self._best_block(rect, rects, missing_cost)))
            best = min(options, key=lambda option: self.cost(option, missing_cost))
            if best is rects:
                break
            rects = best
        return rects


def choose_blocks(
    histograms: Sequence[np.ndarray], min_sides: Sequence[int], fractions: dict[str, float]
) -> list[Rect]:
    """Divide the histograms into rectangles, of which no two of different splits touch.

    ``min_sides`` is each histogram's shortest side for a block, in cells. ``fractions`` has the held-out splits.
    """
    rects = [Rect(index, 0, cells.shape[0], 0, cells.shape[1]) for index, cells in enumerate(histograms)]
    for split, fraction in fractions.items():
        search = _BlockSearch(histograms, min_sides, split, fraction)
        attempts = [
            search.improve(search.improve(rects, initial_cost), _MISSING_CLASS_COST)
            for initial_cost in _INITIAL_MISSING_CLASS_COSTS
        ]
        rects = min(attempts, key=search.cost)
    return rects
