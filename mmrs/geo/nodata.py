"""Undeclared nodata: customary fill values such as -9999, and wide margins of pure white or black."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import compress

import cv2
import numpy as np
from rasterio.windows import Window

from .raster import FileImagery, Imagery, WrappedImagery, is_jpeg, valid_mask

_INTEGER_FILLS = (-9999, -32767, -32768, -99999, -999999, -(2**31), 1 - 2**31)
_FLOAT_FILLS = (-999, *_INTEGER_FILLS)
_MIN_HUGE_FILL = 1e30  # float rasters also use values near the limits of their type, such as -3.4e38
_WHITES = {'uint8': 255, 'uint16': 65535}
_OVERVIEW_SIZE = 512
_MIN_BORDER_CONTACT = 256  # pixels along one side of the scene; on a short side, a quarter or half of it suffices
_MIN_THICKNESS = 4  # pixels
_JPEG_RINGING = 8  # JPEG blurs a margin's edge by up to this many pixels
_MIN_EDGE_CONTRAST = 6  # in 8-bit grey levels
_SPECK_LEVELS = 8  # the most 8-bit levels by which a speck differs from its margin
_RINGING_LEVELS = 40  # likewise, along the edge of a white margin in a JPEG
_MAX_SPECK_SIDE = 4  # in the overview's pixels
_MAX_GLANCED_FRACTION = 1 / 8  # of the overview, beyond which finding the margins costs less than glancing again


@dataclass(frozen=True)
class Margin:
    """A nodata margin: the pixels within ``mask`` whose bands all equal ``value``, and in ``core`` nearly do."""

    value: int
    mask: np.ndarray  # covers the whole scene, at the overview's resolution
    core: np.ndarray  # likewise, without the margin's surroundings
    fringe: np.ndarray  # likewise, as far as JPEG blurs its edge

    @property
    def colour(self) -> str:
        return 'white' if self.value else 'black'


def _dilate(mask: np.ndarray, radius: int) -> np.ndarray:
    return cv2.dilate(mask.astype(np.uint8), np.ones((2 * radius + 1,) * 2, np.uint8)) > 0


def _is_near(pixels: np.ndarray, value: int, levels: int = _SPECK_LEVELS) -> np.ndarray:
    """Return the mask of the pixels that are white or black but for compression noise."""
    if value:
        return pixels.min(0) >= value - levels * value // 255
    return pixels.max(0) <= _SPECK_LEVELS if pixels.dtype == np.uint8 else ~np.asarray(pixels.any(0))


def _make_margin(value: int, region: np.ndarray, overview: np.ndarray, step: int) -> Margin:
    """Return the margin of a pure region, with the specks in it. A bright roof beside it is no speck."""
    kernel = np.ones((_MAX_SPECK_SIDE + 1,) * 2, np.uint8)
    core = cv2.morphologyEx(region.astype(np.uint8), cv2.MORPH_CLOSE, kernel) > 0
    _, holes = cv2.connectedComponents((~core).astype(np.uint8), connectivity=4)
    core |= ~np.isin(holes, holes[~core & ~_is_near(overview, value)])  # holes that are nothing but near
    return Margin(
        value,
        _dilate(core, 2),
        _dilate(core, 1) if step > 1 else core,
        _dilate(core, math.ceil(2 * _JPEG_RINGING / step)),
    )


def _has_long_contact(edges: list[np.ndarray], step: int = 1) -> bool:
    """Tell whether a mask covers much of one side of the scene, given its four edges, subsampled by ``step``.

    Less is needed if the mask reaches a corner, which a bright roof seldom does.
    """
    fraction = 1 / 4 if any(edge[0] or edge[-1] for edge in edges) else 1 / 2
    return any(edge.sum() >= min(len(edge) * fraction, _MIN_BORDER_CONTACT / step) for edge in edges)


def _get_edges(mask: np.ndarray) -> list[np.ndarray]:
    return [mask[0], mask[-1], mask[:, 0], mask[:, -1]]


def _has_sharp_edge(region: np.ndarray, overview: np.ndarray, value: int, step: int) -> bool:
    """Tell whether a region ends abruptly, as fill does. Clipped clouds and dark water fade out."""
    reach = math.ceil(_JPEG_RINGING / step)
    around = _dilate(region, 2 * reach) & ~_dilate(region, reach)
    if overview.dtype != np.uint8 or not around.any():
        return True
    return bool(np.median(np.abs(overview[:, around].astype(int) - value).max(0)) > _MIN_EDGE_CONTRAST)


def _find_wide_regions(overview: np.ndarray, value: int, step: int) -> np.ndarray:
    """Return the mask of the regions of ``value`` that run along the border and are neither small nor thin."""
    pure = (overview == value).all(0)
    _, regions, statistics, _ = cv2.connectedComponentsWithStats(pure.astype(np.uint8), connectivity=4)
    min_area = min(pure.size / 100, (_MIN_BORDER_CONTACT / step) ** 2)
    wide = np.zeros_like(pure)
    for index in np.unique(np.concatenate(_get_edges(regions))):
        if index == 0 or statistics[index, cv2.CC_STAT_AREA] < min_area:
            continue
        region = regions == index
        is_thick = not _dilate(~region, math.ceil(_MIN_THICKNESS / step) - 1).all()
        if is_thick and _has_long_contact(_get_edges(region), step) and _has_sharp_edge(region, overview, value, step):
            wide |= region
    return wide


def list_margin_values(imagery: Imagery) -> list[int]:
    """Return the values that a margin could have: white, black or both."""
    values = [_WHITES[imagery.dtype]] if imagery.dtype in _WHITES else []
    if len(imagery.bands) > 1 or np.dtype(imagery.dtype).kind == 'u':  # in a one-band height model, 0 is valid
        values.append(0)
    return values


def _overview_layout(imagery: Imagery) -> tuple[int, tuple[int, int]]:
    """Return the step and the shape of the overview in which margins are found."""
    step = math.ceil(max(imagery.height, imagery.width) / _OVERVIEW_SIZE)
    return step, (math.ceil(imagery.height / step), math.ceil(imagery.width / step))


def find_margins(imagery: Imagery, values: Collection[int]) -> list[Margin]:
    """Find wide margins of these values. The interior is read only if the border suggests a margin."""
    height, width = imagery.height, imagery.width
    if not values or min(height, width) < 4 * _MIN_THICKNESS:
        return []
    # The left and right edges are read together, strip by strip, so that a PNG or JPEG is decoded once.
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

    step, shape = _overview_layout(imagery)
    overview = imagery.read(size=shape)[0]
    if overview.min() < overview.max() and np.isin(overview, (0, _WHITES.get(imagery.dtype, 0))).all():
        return []  # a drawing in black and white
    regions = {value: _find_wide_regions(overview, value, step) for value in values}
    return [_make_margin(value, mask, overview, step) for value, mask in regions.items() if mask.any()]


class UndeclaredNodata(WrappedImagery):
    """A wrapper around a file that adds undeclared nodata to its valid mask.

    Args:
        file: The file, with its declared nodata.
        value: The user's nodata value. If None, customary fill values such as -9999 are treated as nodata.
        found: A set to which ``read`` adds the customary fill values that it meets.
        margin_values: The values that a margin may have.
        get_margins: Returns the margins. It is called only once a pixel that could be in one has been read.
    """

    def __init__(
        self,
        file: FileImagery,
        value: float | None,
        found: set[float],
        margin_values: Collection[int] = (),
        get_margins: Callable[[], list[Margin]] = list,
    ) -> None:
        super().__init__(file)
        self._is_jpeg = bool(margin_values) and is_jpeg(file.raster)
        self._value, self._found, self._margin_values, self._get_margins = value, found, margin_values, get_margins
        self._glanced_fraction = 0.0

    @property
    def may_have_nodata(self) -> bool:
        is_signed = np.dtype(self.dtype).kind != 'u'
        return self._inner.may_have_nodata or is_signed or self._value is not None or bool(self._margin_values)

    def _find_customary_fill(self, pixels: np.ndarray, valid: np.ndarray) -> np.ndarray:
        is_float = pixels.dtype.kind == 'f'
        fill = (pixels <= max(_FLOAT_FILLS)) & valid
        if fill.any():
            fill &= np.isin(pixels, _FLOAT_FILLS if is_float else _INTEGER_FILLS)
        if is_float:
            fill |= (np.abs(pixels) >= _MIN_HUGE_FILL) & valid
        self._found.update(np.unique(pixels[fill])[:4].tolist())
        return fill.any(0)

    def _may_touch_margin(self, window: Window, value: int) -> bool:
        """Glance at the overview around a window, since finding the margins reads the whole border, or more.

        A margin that reaches the window shows there as a patch that is wider than a speck, or lies on the border.
        """
        if self._glanced_fraction > _MAX_GLANCED_FRACTION:
            return True
        step, shape = _overview_layout(self)
        scale = np.reshape([self.height / shape[0], self.width / shape[1]], (2, 1))
        reach = max(2, math.ceil(2 * _JPEG_RINGING / step)) + 2 * _MAX_SPECK_SIDE
        cells = np.floor(window.toranges() / scale).astype(int) + np.array([-reach, reach + 1])
        cells = cells.clip(0, np.reshape(shape, (2, 1)))
        rows, columns = np.diff(cells).ravel().tolist()
        self._glanced_fraction += rows * columns / math.prod(shape)
        if self._glanced_fraction > _MAX_GLANCED_FRACTION:
            return True
        (top, bottom), (left, right) = np.minimum(cells * scale, [[self.height], [self.width]]).tolist()
        is_near = _is_near(self._inner.read(Window(left, top, right - left, bottom - top), (rows, columns))[0], value)
        patches = cv2.connectedComponentsWithStats(is_near.astype(np.uint8), connectivity=4)[2][1:]
        is_on_border = (cells == [[0, shape[0]], [0, shape[1]]]).ravel()
        is_wide = patches[:, [cv2.CC_STAT_WIDTH, cv2.CC_STAT_HEIGHT]].max(initial=0) >= _MAX_SPECK_SIDE
        if may_touch := bool(is_wide or any(edge.any() for edge in compress(_get_edges(is_near), is_on_border))):
            self._glanced_fraction = math.inf  # the margins are known from now on
        return may_touch

    def _sample_mask(self, mask: np.ndarray, window: Window, size: tuple[int, ...]) -> np.ndarray:
        rows = (window.row_off + (np.arange(size[0]) + 0.5) * window.height / size[0]) / self.height
        columns = (window.col_off + (np.arange(size[1]) + 0.5) * window.width / size[1]) / self.width
        return mask[(rows * mask.shape[0]).astype(int)][:, (columns * mask.shape[1]).astype(int)]

    def read(self, window: Window | None = None, size: tuple[int, int] | None = None) -> tuple[np.ndarray, np.ndarray]:
        pixels, valid = self._inner.read(window, size)
        if self._value == 0:  # in any dtype, a valid pixel may be 0 in some bands, so only all zeros are nodata
            valid &= pixels.any(0)
        elif self._value is not None:
            valid &= valid_mask(pixels, self._value)
        elif pixels.dtype.kind != 'u':
            valid &= ~self._find_customary_fill(pixels, valid)
        for value in self._margin_values:
            is_near = _is_near(pixels, value) & valid
            is_candidate = _is_near(pixels, value, _RINGING_LEVELS) & valid if self._is_jpeg else is_near
            may_touch = is_candidate.any() and self._may_touch_margin(window or self.grid.whole, value)
            for margin in self._get_margins() if may_touch else ():
                if margin.value == value:
                    inside, in_core = (
                        self._sample_mask(mask, window or self.grid.whole, valid.shape)
                        for mask in (margin.mask, margin.core)
                    )
                    valid &= ~(inside & (pixels == value).all(0) | in_core & is_near)
                    if self._is_jpeg and value:
                        in_fringe = self._sample_mask(margin.fringe, window or self.grid.whole, valid.shape)
                        valid &= ~(in_fringe & is_candidate)
        return pixels, valid
