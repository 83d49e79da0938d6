"""The charts in the report and the comparison, as PNGs.

MERGED: The plot that training leaves.
"""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .pictures import escape_mathtext, new_figure, png_bytes, save_figure

_LONGEST_NAME = 36
_MAX_NAMED_CLASSES = 24
_BOX_COLOUR = '#a9c9ea'
Series = Sequence[Sequence[float]]  # (iteration, value) pairs


def _labels(names: Sequence[str]) -> list[str]:
    """Long names lose their middle, since runs often differ only at the end."""
    half = _LONGEST_NAME // 2
    return [escape_mathtext(name if len(name) <= _LONGEST_NAME else f'{name[:half]}…{name[-half:]}') for name in names]


def confusion_chart(table: dict[str, Any]) -> bytes:
    names = _labels(list(table['classes']))
    labelled = np.array([max(1, values['pixels']) for values in table['classes'].values()])
    shares = 100 * np.array(table['confusion_matrix']) / labelled[:, None]
    side = min(4 + 0.3 * len(names), 12)
    figure = new_figure(side + 0.5, side)
    axes = figure.subplots()
    axes.imshow(shares, cmap='Blues', vmin=0, vmax=100)
    axes.set(xlabel='predicted', ylabel='labelled')
    if len(names) <= _MAX_NAMED_CLASSES:
        axes.set_xticks(range(len(names)), names, rotation=40, ha='right')
        axes.set_yticks(range(len(names)), names)
        for (row, column), share in np.ndenumerate(shares):
            axes.text(column, row, f'{share:.0f}', ha='center', va='center', color='white' if share > 55 else 'black')
    return png_bytes(figure)


def commonest_classes(pixels: Sequence[int]) -> list[int]:
    """The numbers of those that a chart has room for, in their own order."""
    return sorted(np.argsort(pixels, kind='stable')[::-1][:_MAX_NAMED_CLASSES].tolist())


def shares_chart(classes: Sequence[str], pixels: Mapping[str, Sequence[int]]) -> bytes:
    """Each class's share of the labelled pixels, with a bar for each split in ``pixels``."""
    shown = commonest_classes(np.sum(list(pixels.values()), 0))
    figure = new_figure(8, 0.9 + 0.22 * len(shown) * (len(pixels) + 0.4))
    axes, thickness = figure.subplots(), 0.8 / len(pixels)
    for number, (split, counts) in enumerate(pixels.items()):
        shares = 100 * np.array(counts)[shown] / max(1, sum(counts))
        places = np.arange(len(shown)) + thickness * (number + 0.5) - 0.4
        bars = axes.barh(places, shares, thickness, label=escape_mathtext(split))
        axes.bar_label(bars, [f'{share:.1f}' if share >= 1 else f'{share:.2g}' for share in shares], padding=2)
    axes.set_yticks(range(len(shown)), _labels([classes[number] for number in shown]))
    axes.set(xlabel='percent of the labelled pixels')
    axes.margins(x=0.08)
    axes.invert_yaxis()
    figure.legend(loc='outside right upper', frameon=False)
    return png_bytes(figure)


def box_chart(names: Sequence[str], panels: Sequence[tuple[str, Sequence[np.ndarray]]]) -> bytes:
    """Titled panels, each with a box for each name, of percentages by scene. NaNs are left out."""
    across = min(len(panels), 3)
    down = math.ceil(len(panels) / across)
    figure = new_figure(11 if across > 1 else 8, down * (0.9 + 0.28 * len(names)))
    grid = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    for axes, (title, samples) in zip(grid, panels, strict=False):
        for place, sample in enumerate(samples):
            _draw_box(axes, place, sample[~np.isnan(sample)])
        axes.set(title=escape_mathtext(title), xlim=(-2, 102), ylim=(len(names) - 0.4, -0.6), axisbelow=True)
        axes.grid(axis='x', color='0.9')
    grid[0].set_yticks(range(len(names)), _labels(names))
    for unused in grid[len(panels) :]:
        unused.set_visible(False)
    return png_bytes(figure)


def _draw_box(axes: Any, place: int, values: np.ndarray) -> None:
    """By hand, since matplotlib has renamed the argument that lays its own on their side."""
    from matplotlib.cbook import boxplot_stats

    if not len(values):
        return
    box = boxplot_stats(values)[0]
    axes.plot([box['whislo'], box['whishi']], [place, place], color='0.3', linewidth=1, zorder=1)
    axes.barh(place, box['q3'] - box['q1'], 0.6, box['q1'], color=_BOX_COLOUR, edgecolor='0.3', zorder=2)
    axes.plot([box['med']] * 2, [place - 0.3, place + 0.3], color='black', zorder=3)
    axes.plot(box['fliers'], np.full(len(box['fliers']), place), '.', color='0.3', markersize=4)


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
