"""The positions of sliding windows along one axis, and their blending weights."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...common.advice import advise
from ...common.errors import InputError


@dataclass(frozen=True)
class Span:
    """One window's extent on an axis.

    The network sees the window from ``offset`` on. Its output is used for ``len(weights)`` pixels from ``start``, of
    which the first ``finished`` are final, since no later window overlaps them. ``offset`` is less than ``start`` only
    for the last window, which is shifted inwards to keep its size. The pixels that it gains serve only as context.
    """

    offset: int
    start: int
    finished: int
    weights: np.ndarray

    @property
    def used(self) -> slice:
        """The part of the window whose output is used."""
        return slice(self.start - self.offset, self.start - self.offset + len(self.weights))


@dataclass(frozen=True)
class WindowRow:
    """One row of the grid of windows: all of it, or only the windows near an area."""

    index: int  # among all rows of the grid
    span: Span
    columns: Sequence[Span]

    @property
    def pixel_columns(self) -> np.ndarray:
        """The columns of the map that its strip holds."""
        return np.concatenate([np.arange(span.start, span.start + span.finished) for span in self.columns])


def check_tiling(window: int, overlap: int) -> None:
    if not 0 <= overlap < window:
        raise InputError(
            f'An overlap of {overlap} does not fit a window of {window}. '
            + advise(f'Give an --overlap from 0 to {window - 1}.', f'Give test_cfg a stride from 1 to {window}.')
        )


def window_profile(window: int, overlap: int) -> np.ndarray:
    """Return a window's weights, which rise as a squared sine across the overlap at each end and are never zero."""
    from_edge = np.minimum(np.arange(window), np.arange(window)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(from_edge / max(overlap, 0.5), 1)) ** 2


def count_spans(length: int, window: int, overlap: int) -> int:
    check_tiling(window, overlap)
    return len(range(0, max(length - overlap, 1), window - overlap))


def axis_spans(length: int, window: int, overlap: int, indices: range | None = None) -> list[Span]:
    """Return the windows of mmseg's slide inference, or those at ``indices``. The weights at a pixel sum to one."""
    stride, count = window - overlap, count_spans(length, window, overlap)
    indices = range(count) if indices is None else indices
    reach = (window - 1) // stride  # how many windows on each side overlap one
    around = range(max(indices.start - reach, 0) * stride, min(indices.stop + reach, count) * stride, stride)
    profile = window_profile(window, overlap)
    total = np.zeros(min(around[-1] + window, length) - around.start)
    for start in around:
        total[start - around.start :][:window] += profile[: length - start]
    starts = range(indices.start * stride, indices.stop * stride, stride)
    return [
        Span(
            offset=max(0, min(start, length - window)),
            start=start,
            finished=stride if index < count - 1 else length - start,
            weights=(profile[: length - start] / total[start - around.start :][:window]).astype(np.float32),
        )
        for index, start in zip(indices, starts, strict=True)
    ]
