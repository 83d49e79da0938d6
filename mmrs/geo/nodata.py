"""Fill that a file does not declare: customary values such as -9999, and wide margins of pure white or black."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from rasterio.windows import Window

from .pixel_grid import PixelGrid
from .raster import FileImagery, Imagery, valid_mask

_WHOLE_FILLS = (-9999, -32767, -32768, -99999, -999999, -(2**31), 1 - 2**31)
_FLOAT_FILLS = (-999, *_WHOLE_FILLS)
_HUGE = 1e30  # floats also use the ends of their range
_WHITES = {'uint8': 255, 'uint16': 65535}
_SURVEY_SIDE = 512
_LONG_CONTACT = 256  # pixels along the border; a share of a short side will do
_THICKNESS = 4
_RINGING = 8  # JPEG blurs a margin's edge by up to this many pixels
_SHARP_STEP = 6  # of 255


@dataclass(frozen=True)
class Margin:
    """Pixels are fill where all bands have ``value``, within ``cells``: a coarse map of the scene."""

    value: int
    cells: np.ndarray
    share: float  # of the scene

    @property
    def colour(self) -> str:
        return 'white' if self.value else 'black'


def _grown(cells: np.ndarray, radius: int) -> np.ndarray:
    return cv2.dilate(cells.astype(np.uint8), np.ones((2 * radius + 1,) * 2, np.uint8)) > 0


def _has_long_contact(edges: list[np.ndarray], pixels_a_cell: int = 1) -> bool:
    """A bright roof may cross the border too, but seldom at a corner."""
    share = 1 / 4 if any(edge[0] or edge[-1] for edge in edges) else 1 / 2
    return any(edge.sum() >= min(len(edge) * share, _LONG_CONTACT / pixels_a_cell) for edge in edges)


def _edges(cells: np.ndarray) -> list[np.ndarray]:
    return [cells[0], cells[-1], cells[:, 0], cells[:, -1]]


def _has_sharp_edge(region: np.ndarray, picture: np.ndarray, value: int, step: int) -> bool:
    """Fill ends abruptly. Clouds and dark water that are clipped fade out."""
    reach = math.ceil(_RINGING / step)
    around = _grown(region, 2 * reach) & ~_grown(region, reach)
    if picture.dtype != np.uint8 or not around.any():
        return True
    return bool(np.median(np.abs(picture[:, around].astype(int) - value).max(0)) > _SHARP_STEP)


def _wide_regions(picture: np.ndarray, value: int, step: int) -> np.ndarray:
    """The connected regions of the value that run along the border, and are neither small nor thin."""
    pure = (picture == value).all(0)
    _, regions, statistics, _ = cv2.connectedComponentsWithStats(pure.astype(np.uint8), connectivity=4)
    least_area = min(pure.size / 100, (_LONG_CONTACT / step) ** 2)
    wide = np.zeros_like(pure)
    for number in np.unique(np.concatenate(_edges(regions))):
        if number == 0 or statistics[number, cv2.CC_STAT_AREA] < least_area:
            continue
        region = regions == number
        is_thick = not _grown(~region, math.ceil(_THICKNESS / step) - 1).all()
        if is_thick and _has_long_contact(_edges(region), step) and _has_sharp_edge(region, picture, value, step):
            wide |= region
    return wide


def find_margins(imagery: Imagery) -> list[Margin]:
    """Only the border is read, unless much of it is pure white or black."""
    values = [_WHITES[imagery.dtype]] if imagery.dtype in _WHITES else []
    if len(imagery.bands) > 1 or np.dtype(imagery.dtype).kind == 'u':  # in a lone band of heights, 0 is the ground
        values.append(0)
    height, width = imagery.height, imagery.width
    if not values or min(height, width) < 4 * _THICKNESS:
        return []
    # Both sides are read strip by strip, so that a PNG or JPEG is decoded once.
    top = imagery.read(Window(0, 0, width, 1))[0][:, 0]
    sides: tuple[list[np.ndarray], list[np.ndarray]] = ([], [])
    for row in range(0, height, 256):
        for side, column in zip(sides, (0, width - 1), strict=True):
            side.append(imagery.read(Window(column, row, 1, min(256, height - row)))[0][:, :, 0])
    bottom = imagery.read(Window(0, height - 1, width, 1))[0][:, 0]
    border = [top, bottom, *(np.concatenate(side, 1) for side in sides)]
    values = [value for value in values if _has_long_contact([(edge == value).all(0) for edge in border])]
    if not values:
        return []

    step = math.ceil(max(height, width) / _SURVEY_SIDE)
    picture = imagery.read(size=(math.ceil(height / step), math.ceil(width / step)))[0]
    if picture.min() < picture.max() and np.isin(picture, (0, _WHITES.get(imagery.dtype, 0))).all():
        return []  # a drawing in black and white
    regions = {value: _wide_regions(picture, value, step) for value in values}
    return [Margin(value, _grown(cells, 2), float(cells.mean())) for value, cells in regions.items() if cells.any()]


class UndeclaredNodata(Imagery):
    """A file in which more pixels are missing than it declares.

    Args:
        value: The fill that the user named. Without one, the customary values are looked for.
        found: Gains each customary value as it is met.
    """

    def __init__(self, file: FileImagery, value: float | None, margins: list[Margin], found: set[float]) -> None:
        self._file, self._value, self._margins, self._found = file, value, margins, found
        self.name, self.height, self.width = file.name, file.height, file.width
        self.count, self.dtype, self.bands, self.nodata = file.count, file.dtype, file.bands, file.nodata

    def select(self, bands: Sequence[int] | None) -> Imagery:
        self.bands = self._file.select(bands).bands
        return self

    @property
    def grid(self) -> PixelGrid:
        return self._file.grid

    @property
    def files(self) -> list[str]:
        return self._file.files

    @property
    def may_have_nodata(self) -> bool:
        is_signed = np.dtype(self.dtype).kind != 'u'
        return self._file.may_have_nodata or is_signed or self._value is not None or bool(self._margins)

    def band_names(self) -> list[str]:
        return self._file.band_names()

    def _customary_fill(self, pixels: np.ndarray, valid: np.ndarray) -> np.ndarray:
        is_float = pixels.dtype.kind == 'f'
        fill = (pixels <= max(_FLOAT_FILLS)) & valid
        if fill.any():
            fill &= np.isin(pixels, _FLOAT_FILLS if is_float else _WHOLE_FILLS)
        if is_float:
            fill |= (np.abs(pixels) >= _HUGE) & valid
        self._found.update(np.unique(pixels[fill])[:4].tolist())
        return fill.any(0)

    def _within(self, margin: Margin, window: Window, size: tuple[int, ...]) -> np.ndarray:
        rows = (window.row_off + (np.arange(size[0]) + 0.5) * window.height / size[0]) / self.height
        columns = (window.col_off + (np.arange(size[1]) + 0.5) * window.width / size[1]) / self.width
        cell_rows, cell_columns = margin.cells.shape
        return margin.cells[(rows * cell_rows).astype(int)][:, (columns * cell_columns).astype(int)]

    def read(self, window: Window | None = None, size: tuple[int, int] | None = None) -> tuple[np.ndarray, np.ndarray]:
        pixels, valid = self._file.read(window, size)
        if self._value == 0:  # in any type, one band may well be 0
            valid &= pixels.any(0)
        elif self._value is not None:
            valid &= valid_mask(pixels, self._value)
        elif pixels.dtype.kind != 'u':
            valid &= ~self._customary_fill(pixels, valid)
        for margin in self._margins:
            inside = self._within(margin, window or self.grid.whole, valid.shape)
            valid &= ~(inside & (pixels == margin.value).all(0))
        return pixels, valid
