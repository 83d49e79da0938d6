"""A preview: pictures of one place side by side, with a legend and a scale bar."""

import math
from collections.abc import Mapping, Sequence

import cv2
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Patch
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from ..common.limits import IGNORE
from .pictures import Palette, colourise_labels, escape_mathtext, png_bytes

PREVIEW_SIDE = 1024
_TINT = 0.42


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        return png_bytes(self)


def choose_bar_length(metres: float) -> float:
    """Return the longest of 1, 2 and 5 times a power of ten that fits in a third of a picture this wide."""
    power = 10.0 ** math.floor(math.log10(metres / 3))
    return max(step * power for step in (1, 2, 5) if step * power <= metres / 3 * (1 + 1e-9))


def _add_scale_bar(axes: Axes, shape: Sequence[int], metres: float) -> None:
    length = choose_bar_length(metres)
    text = f'{length / 1000:g} km' if length >= 1000 else f'{length:g} m'
    options = {'pad': 0.3, 'borderpad': 0.5, 'size_vertical': shape[1] / 120, 'fontproperties': FontProperties(size=9)}
    axes.add_artist(AnchoredSizeBar(axes.transData, shape[1] * length / metres, text, 'lower left', **options))


def draw_panels(
    panels: Mapping[str, np.ndarray], classes: Sequence[str], palette: Palette, metres: float | None = None
) -> Picture:
    """Draw titled pictures side by side, above a legend of the classes. ``metres`` is the ground width of each."""
    height, width = next(iter(panels.values())).shape[:2]
    side, columns = (14 if len(panels) > 2 else 12) / max(len(panels), 2), min(len(classes), 6) or 1
    legend_rows = -(-len(classes) // columns)
    size = side * len(panels), side * float(np.clip(height / width, 0.2, 1.5)) + 0.5 + 0.25 * legend_rows
    figure = Picture(figsize=size, layout='constrained')
    for axes, (title, picture) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
        axes.imshow(picture, interpolation='antialiased')
        axes.set(title=escape_mathtext(title), xticks=[], yticks=[])
    if metres:
        _add_scale_bar(figure.axes[0], (height, width), metres)
    if classes:
        patches = [Patch(facecolor=f'#{bytes(colour).hex()}', edgecolor='0.4') for colour in palette]
        figure.legend(
            patches, list(map(escape_mathtext, classes)), loc='outside lower center', ncols=columns, frameon=False
        )
    return figure


def overlay(image: np.ndarray, labels: np.ndarray, classes: Sequence[str], palette: Palette) -> np.ndarray:
    """Tint a picture by a map's classes, with outlines. The background and nodata are not tinted."""
    is_tinted = ~np.isin(
        labels, [IGNORE, *(index for index, name in enumerate(classes) if name.casefold() == 'background')]
    )
    is_edge = cv2.morphologyEx(labels, cv2.MORPH_GRADIENT, np.ones((2, 2), np.uint8)) > 0
    strength = np.where(is_edge, 0.9, _TINT) * is_tinted
    return (image + strength[..., None] * (colourise_labels(labels, palette) - image.astype(int))).astype(np.uint8)


def draw_preview(
    image: np.ndarray | None,
    labels: np.ndarray | None,
    classes: Sequence[str],
    palette: Palette,
    metres: float | None,
    object_ids: np.ndarray | None = None,
) -> Picture:
    """Draw an image, its map and the one over the other, or whichever is given. Objects that touch get a dark line."""
    panels = {} if image is None else {'image': image}
    if labels is not None:
        panels |= {} if image is None else {'overlay': overlay(image, labels, classes, palette)}
        panels['prediction'] = colourise_labels(labels, palette)
    if object_ids is not None:
        ids, corner = object_ids.astype(np.float64), np.ones((2, 2), np.uint8)
        is_wall = (lowest := cv2.erode(ids, corner)) != cv2.dilate(ids, corner)
        for title in panels.keys() - {'image'}:
            panels[title][is_wall & (lowest > 0)] = 20
    return draw_panels(panels, classes, palette, metres)
