"""The positions of sliding windows along one axis, and their blending weights."""

from dataclasses import dataclass

import numpy as np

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


def check_tiling(window: int, overlap: int) -> None:
    if not 0 <= overlap < window:
        raise InputError(
            f'An overlap of {overlap} does not fit a window of {window}. Give an --overlap from 0 to {window - 1}.'
        )


def window_profile(window: int, overlap: int) -> np.ndarray:
    """Return a window's weights, which rise as a squared sine across the overlap at each end and are never zero."""
    from_edge = np.minimum(np.arange(window), np.arange(window)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(from_edge / max(overlap, 0.5), 1)) ** 2


def axis_spans(length: int, window: int, overlap: int) -> list[Span]:
    """Return the windows of mmseg's slide inference, with weights that sum to one at every pixel."""
    check_tiling(window, overlap)
    starts = range(0, max(length - overlap, 1), window - overlap)
    profile = window_profile(window, overlap)
    total = np.zeros(length)
    for start in starts:
        total[start : start + window] += profile[: length - start]
    return [
        Span(
            offset=max(0, min(start, length - window)),
            start=start,
            finished=end - start,
            weights=(profile[: length - start] / total[start : start + window]).astype(np.float32),
        )
        for start, end in zip(starts, [*starts[1:], length], strict=True)
    ]
