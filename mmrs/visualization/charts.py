"""Charts for reports, comparisons and training runs."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .pictures import escape_mathtext, new_figure, png_bytes, save_figure, shorten

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_NAMED_CLASSES = 24
_BOX_COLOUR = '#a9c9ea'
Series = Sequence[Sequence[float]]  # (iteration, value) pairs


def _format_tick_labels(names: Sequence[str]) -> list[str]:
    return [escape_mathtext(shorten(name)) for name in names]


def plot_confusion_matrix(scores: dict[str, Any]) -> bytes:
    """Plot one protocol's confusion matrix as a PNG, in percent of each class's labelled pixels."""
    names = _format_tick_labels(list(scores['classes']))
    labelled = np.array([max(1, values['pixels']) for values in scores['classes'].values()])
    percentages = 100 * np.array(scores['confusion_matrix']) / labelled[:, None]
    side = min(4 + 0.3 * len(names), 12)
    figure = new_figure(side + 0.5, side)
    axes = figure.subplots()
    axes.imshow(percentages, cmap='Blues', vmin=0, vmax=100)
    axes.set(xlabel='predicted', ylabel='labelled')
    if len(names) <= _MAX_NAMED_CLASSES:
        axes.set_xticks(range(len(names)), names, rotation=40, ha='right')
        axes.set_yticks(range(len(names)), names)
        for (row, column), percent in np.ndenumerate(percentages):
            axes.text(
                column, row, f'{percent:.0f}', ha='center', va='center', color='white' if percent > 55 else 'black'
            )
    return png_bytes(figure)


def select_frequent_classes(pixels: Sequence[int]) -> list[int]:
    """Return the sorted indices of the most frequent classes, as many as a chart has room for."""
    return sorted(np.argsort(pixels, kind='stable')[::-1][:_MAX_NAMED_CLASSES].tolist())


def plot_class_fractions(classes: Sequence[str], pixels: Mapping[str, Sequence[int]]) -> bytes:
    """Return :func:`draw_class_fractions` as a PNG for a page."""
    return png_bytes(draw_class_fractions(classes, pixels))


def draw_class_fractions(classes: Sequence[str], pixels: Mapping[str, Sequence[int]]) -> 'Figure':
    """Draw each class's percentage of the labelled pixels, with a bar for each split in ``pixels``."""
    shown = select_frequent_classes(np.sum(list(pixels.values()), 0))
    figure = new_figure(8, 0.9 + 0.22 * len(shown) * (len(pixels) + 0.4))
    axes, thickness = figure.subplots(), 0.8 / len(pixels)
    for index, (split, counts) in enumerate(pixels.items()):
        percentages = 100 * np.array(counts)[shown] / max(1, sum(counts))
        positions = np.arange(len(shown)) + thickness * (index + 0.5) - 0.4
        bars = axes.barh(positions, percentages, thickness, label=escape_mathtext(split))
        axes.bar_label(
            bars, [f'{percent:.1f}' if percent >= 1 else f'{percent:.2g}' for percent in percentages], padding=2
        )
    axes.set_yticks(range(len(shown)), _format_tick_labels([classes[index] for index in shown]))
    axes.set(xlabel='percent of the labelled pixels')
    axes.margins(x=0.08)
    axes.invert_yaxis()
    figure.legend(loc='outside right upper', frameon=False)
    return figure


def plot_boxes(names: Sequence[str], panels: Sequence[tuple[str, Sequence[np.ndarray]]]) -> bytes:
    """Return :func:`draw_boxes` as a PNG for a page."""
    return png_bytes(draw_boxes(names, panels))


def draw_boxes(names: Sequence[str], panels: Sequence[tuple[str, Sequence[np.ndarray]]]) -> 'Figure':
    """Draw box plots of percentages, ignoring NaNs.

    Each panel is a title and one array of values for each of ``names``.
    """
    columns = min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    labels = _format_tick_labels(names)
    figure = new_figure(6.6 + 0.08 * max(map(len, labels)), 0.2 + rows * (0.7 + 0.22 * len(names)))
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for axes, (title, samples) in zip(grid, panels, strict=False):
        for position, sample in enumerate(samples):
            _draw_box(axes, position, sample[~np.isnan(sample)])
        axes.set_title(escape_mathtext(shorten(title, 28)), fontsize='medium')
        axes.set(xlim=(-2, 102), ylim=(len(names) - 0.4, -0.6), axisbelow=True)
        axes.grid(axis='x', color='0.9')
    grid[0].set_yticks(range(len(names)), labels)
    for unused in grid[len(panels) :]:
        unused.remove()
    figure.supxlabel('percent', fontsize='medium')
    return figure


def _draw_box(axes: Any, position: int, values: np.ndarray) -> None:
    """Draw a horizontal box plot by hand, since ``boxplot`` takes ``vert`` or ``orientation``, depending on version."""
    from matplotlib.cbook import boxplot_stats

    if not len(values):
        return
    box = boxplot_stats(values)[0]
    axes.plot([box['whislo'], box['whishi']], [position, position], color='0.3', linewidth=1, zorder=1)
    axes.barh(position, box['q3'] - box['q1'], 0.6, box['q1'], color=_BOX_COLOUR, edgecolor='0.3', zorder=2)
    axes.plot([box['med']] * 2, [position - 0.3, position + 0.3], color='black', zorder=3)
    axes.plot(box['fliers'], np.full(len(box['fliers']), position), '.', color='0.3', markersize=4)


def save_curves(losses: Series, validation: Mapping[str, Series], path: Path) -> None:
    """Plot the training loss and the validation scores to a file."""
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
