"""Grids of pictures at the size of a printed page: predictions side by side, and activation maps."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .fonts import character_width
from .pictures import escape_mathtext, new_figure, shorten

# Lengths are in inches.
_PAGE_WIDTH = 7.0  # of the text, across both columns of a journal
_MAX_PANEL_WIDTH = 2.0
_MAX_COLUMNS = 7  # a row with more panels is wrapped
_GAP = 0.05
_FONT_SIZE = 8
_LINE_HEIGHT = 1.25 * _FONT_SIZE / 72
_MAX_TITLE_LINES = 4
_SWATCH_WIDTH = 0.35  # of a legend's entry, without its text
_COLOUR_BAR_HEIGHT = 0.5  # with its ticks and label
_HEATMAP_COLOURS = 'turbo'


@dataclass
class Panel:
    """A titled picture in a grid."""

    title: str
    picture: np.ndarray  # (H, W, 3)
    is_labels: bool = False  # labels are never smoothed, since a blend of two colours is no class
    heatmap: np.ndarray | None = None  # (H, W) from 0 to 1, drawn over the picture


GridRow = tuple[str, Sequence[Panel]]  # a name and its panels. All rows have the same titles


def _text_width(text: str) -> float:
    return sum(map(character_width, text)) * _FONT_SIZE / 72


def _wrap(text: str, width: float) -> list[str]:
    """Break a title into lines, after a space or a separator where it can. A very long one loses its middle."""
    lines = []
    for paragraph in text.split('\n'):
        lines.append('')
        for word in re.findall(r'[^ _+/.:-]+[ _+/.:-]?|.', paragraph):
            for piece in word if _text_width(word) > width else [word]:
                if lines[-1] and _text_width(lines[-1] + piece.rstrip()) > width:
                    lines.append('')
                lines[-1] += piece
    if len(lines) > _MAX_TITLE_LINES:
        lines = [lines[0], f'{lines[1][:-2]}…', *lines[2 - _MAX_TITLE_LINES :]]
    return [line.strip() for line in lines]


def _aspect(panels: Sequence[Panel]) -> float:
    """Return the height of a row's cells over their width. A very thin picture does not fill its cell."""
    height, width = panels[0].picture.shape[:2]
    return min(max(height / width, 0.5), 2)


def _draw_panel(axes: Any, panel: Panel) -> None:
    axes.imshow(panel.picture, interpolation='nearest' if panel.is_labels else 'antialiased')
    if panel.heatmap is not None:
        axes.imshow(panel.heatmap, cmap=_HEATMAP_COLOURS, vmin=0, vmax=1, alpha=0.55, interpolation='antialiased')
    axes.xaxis.set_visible(False)
    axes.yaxis.set_visible(False)
    axes.spines[:].set(linewidth=0.4, edgecolor='0.4')  # or a white class would have no edge


class _Grid:
    """The layout of a grid. It is computed here, since matplotlib's layout engines are slow and leave uneven gaps."""

    def __init__(self, rows: Sequence[GridRow]) -> None:
        self.rows, titles = rows, [panel.title for panel in rows[0][1]]
        self.columns = math.ceil(len(titles) / math.ceil(len(titles) / _MAX_COLUMNS))
        # The rows' names are wrapped to the heights that the panels would have beside the widest margin.
        least_width = self._fit_panels(_MAX_TITLE_LINES)
        self.names = [_wrap(name, least_width * _aspect(panels)) for name, panels in rows]
        self.panel_width = self._fit_panels(max(map(len, self.names)))
        self.margin = max(map(len, self.names)) * _LINE_HEIGHT + _GAP
        self.width = self.margin + self.columns * (self.panel_width + _GAP)
        self.titles = [_wrap(title, self.panel_width) for title in titles]

    def _fit_panels(self, name_lines: int) -> float:
        """Return a panel's width, if the rows' names take this many lines."""
        return min(_MAX_PANEL_WIDTH, (_PAGE_WIDTH - name_lines * _LINE_HEIGHT - _GAP) / self.columns - _GAP)

    def draw(self, footer_height: float) -> Figure:
        """Draw the panels, leaving ``footer_height`` free below them."""
        is_wrapped, bottom, boxes = len(self.titles) > self.columns, 0.0, []
        for row, (_, panels) in enumerate(self.rows):
            height = self.panel_width * _aspect(panels)
            for index in range(len(panels)):
                if index % self.columns == 0:
                    lines = max(map(len, self.titles[index : index + self.columns]))
                    bottom += height + _GAP + (lines * _LINE_HEIGHT + _GAP if is_wrapped or row == 0 else 0)
                boxes.append((row, index, bottom, height))

        total = bottom + _GAP + footer_height
        figure = new_figure(self.width, total, auto_layout=False)
        text: dict[str, Any] = {'fontsize': _FONT_SIZE, 'ha': 'center'}
        for row, index, bottom, height in boxes:
            left = self.margin + index % self.columns * (self.panel_width + _GAP)
            x, y, dx, dy = left / self.width, 1 - bottom / total, self.panel_width / self.width, height / total
            _draw_panel(figure.add_axes((x, y, dx, dy)), self.rows[row][1][index])
            if is_wrapped or row == 0:
                title = escape_mathtext('\n'.join(self.titles[index]))
                figure.text(x + dx / 2, y + dy + _GAP / 2 / total, title, va='bottom', **text)
            if index == 0:
                label = escape_mathtext('\n'.join(self.names[row]))
                figure.text(x / 2, y + dy / 2, label, rotation=90, va='center', **text)
        return figure


def draw_label_grid(rows: Sequence[GridRow], legend: Mapping[str, Sequence[int]]) -> Figure:
    """Draw rows of panels above a legend, which gives each name's RGB colour."""
    grid, names = _Grid(rows), [shorten(name) for name in legend]
    columns = max(1, int(grid.width / (max(map(_text_width, names)) + _SWATCH_WIDTH)))
    lines = math.ceil(len(names) / columns)
    figure = grid.draw(lines * 1.3 * _LINE_HEIGHT + _GAP)
    figure.legend(
        [Patch(facecolor=f'#{bytes(colour).hex()}', edgecolor='0.4', linewidth=0.4) for colour in legend.values()],
        [escape_mathtext(name) for name in names],
        loc='lower center',
        ncols=math.ceil(len(names) / lines),
        fontsize=_FONT_SIZE,
        frameon=False,
        borderaxespad=0,
        handlelength=1.2,
        handletextpad=0.5,
        columnspacing=1.2,
    )
    return figure


def draw_heatmap_grid(rows: Sequence[GridRow], label: str) -> Figure:
    """Draw rows of panels above the colour bar of their heatmaps."""
    figure = _Grid(rows).draw(_COLOUR_BAR_HEIGHT)
    inch = 1 / figure.get_figheight()
    axes = figure.add_axes((0.3, (_COLOUR_BAR_HEIGHT - 0.1) * inch, 0.4, 0.08 * inch))
    bar = figure.colorbar(ScalarMappable(cmap=_HEATMAP_COLOURS), cax=axes, orientation='horizontal')
    bar.set_label(label, fontsize=_FONT_SIZE, labelpad=2)
    axes.tick_params(labelsize=_FONT_SIZE)
    return figure
