"""The plot that training leaves."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ..geo.pictures import new_figure, save_figure

Series = Sequence[Sequence[float]]  # (iteration, value) pairs


def save_curves(losses: Series, validation: Mapping[str, Series], path: Path) -> None:
    figure = new_figure(11, 4)
    left, right = figure.subplots(1, 2, sharex=True)
    iterations, values = np.array(losses).reshape(-1, 2).T
    left.plot(iterations, values, color='0.8', linewidth=0.7)
    if len(values):
        span = max(1, len(values) // 40)
        left.plot(*(np.convolve(series, np.ones(span) / span, 'valid') for series in (iterations, values)))
    left.set(title='training loss', xlabel='iteration')
    for name, points in validation.items():
        right.plot(*zip(*points, strict=True), marker='o', label=name)
    right.set(title='validation (%)' if validation else 'no validation yet', xlabel='iteration')
    if validation:
        right.legend()
    save_figure(figure, path)
