"""Adjacent tiles as one scene."""

import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import partial

import numpy as np
import rasterio
import shapely
from rasterio.enums import Resampling
from rasterio.windows import Window

from ..common.errors import InputError
from ..common.limits import MAX_SCENE_PIXELS
from .pixel_grid import PixelGrid, mapped, moved, reprojected
from .raster import Imagery, holds_data
from .stack import with_nan
from .warping import Warper

_MOST_OPEN = 64
_ALIGNED = 0.01  # pixels


@dataclass
class Tile:
    name: str
    grid: PixelGrid
    open: Callable[[], AbstractContextManager[Imagery]]


def _bounds_on(tile: Tile, grid: PixelGrid) -> tuple[int, int, int, int]:
    """Left, top, right and bottom, in the pixels of a grid that it may lie outside of."""
    outline = reprojected(tile.grid.outline(), tile.grid.crs, grid.crs)
    if outline is None:
        raise InputError(f'{tile.name} lies where the CRS of the first tile does not reach. Map it separately.')
    left, top, right, bottom = moved(outline, ~grid.transform).bounds
    return (
        math.floor(left + _ALIGNED),
        math.floor(top + _ALIGNED),
        math.ceil(right - _ALIGNED),
        math.ceil(bottom - _ALIGNED),
    )


def _is_aligned(tile: PixelGrid, grid: PixelGrid, left: int, top: int) -> bool:
    corners = np.array([(0, 0), (tile.width, 0), (0, tile.height)])
    found = mapped(mapped(corners, tile.transform), ~grid.transform)
    return tile.crs == grid.crs and bool(np.abs(found - corners - (left, top)).max() <= _ALIGNED)


class MosaicImagery(Imagery):
    """On the grid of the first tile, extended to hold them all. Where tiles overlap, the first with data counts.

    Tiles on another grid are resampled. Only a few are open at a time, so close it.
    """

    def __init__(self, tiles: Sequence[Tile], like: Imagery, files: Sequence[str], name: str) -> None:
        self._tiles, self._files, self.name = tiles, list(files), name
        self.count, self.dtype, self.bands, self.extra_count = (
            like.count,
            like.dtype,
            list(like.bands),
            like.extra_count,
        )
        self._names = dict(zip(like.bands, like.band_names(), strict=True))
        bounds = np.array([_bounds_on(tile, tiles[0].grid) for tile in tiles])
        (left, top), (right, bottom) = bounds[:, :2].min(0).tolist(), bounds[:, 2:].max(0).tolist()
        self.height, self.width = bottom - top, right - left
        if self.height * self.width > MAX_SCENE_PIXELS:
            raise InputError(
                f'The tiles of {name} span {self.width} x {self.height} pixels, past the limit of '
                f'{MAX_SCENE_PIXELS:,}. Give --mosaic only tiles that lie together.'
            )
        self._grid = tiles[0].grid.part(Window(left, top, self.width, self.height))
        self._bounds = (bounds - (left, top, left, top)).tolist()
        self._tree = shapely.STRtree([shapely.box(*each) for each in self._bounds])
        self._open: OrderedDict[int, tuple[Imagery, ExitStack]] = OrderedDict()

    @property
    def grid(self) -> PixelGrid:
        return self._grid

    @property
    def files(self) -> list[str]:
        return self._files

    def band_names(self) -> list[str]:
        return [self._names.get(band, f'band{band}') for band in self.bands]

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1][1].close()

    def _opened(self, index: int) -> Imagery:
        if index not in self._open:
            if len(self._open) >= _MOST_OPEN:
                self._open.popitem(last=False)[1][1].close()
            stack = ExitStack()
            with rasterio.Env():  # else the file would start one of its own, which only this thread could end
                self._open[index] = stack.enter_context(self._tiles[index].open()), stack
        self._open.move_to_end(index)
        return self._open[index][0].select(self.bands)

    def _read_tile(self, index: int, window: Window, size: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """Of a window of the mosaic that lies within the tile's bounds."""
        imagery, (left, top, _, _) = self._opened(index), self._bounds[index]
        if _is_aligned(self._tiles[index].grid, self._grid, left, top):
            return imagery.read(Window(window.col_off - left, window.row_off - top, window.width, window.height), size)
        pixels = np.full((len(self.bands), *size), np.nan, np.float32)
        Warper(imagery.grid, self._grid).warp(partial(with_nan, imagery), window, pixels, Resampling.bilinear, np.nan)
        valid = holds_data(pixels, None)
        return np.nan_to_num(pixels if np.dtype(self.dtype).kind == 'f' else np.rint(pixels)), valid

    def read(self, window: Window | None = None, size: tuple[int, int] | None = None) -> tuple[np.ndarray, np.ndarray]:
        window = window or self._grid.whole
        size = size or (window.height, window.width)
        (top, bottom), (left, right) = window.toranges()
        pixels, valid = np.zeros((len(self.bands), *size), self.dtype), np.zeros(size, bool)
        for index in np.sort(self._tree.query(shapely.box(left, top, right, bottom))).tolist():
            own = self._bounds[index]
            rows, columns = (max(top, own[1]), min(bottom, own[3])), (max(left, own[0]), min(right, own[2]))
            down = slice(*(round((row - top) * size[0] / window.height) for row in rows))
            across = slice(*(round((column - left) * size[1] / window.width) for column in columns))
            missing = ~valid[down, across]
            if missing.any():
                values, has_data = self._read_tile(index, Window.from_slices(rows, columns), missing.shape)
                np.copyto(pixels[:, down, across], values, casting='unsafe', where=missing & has_data)
                valid[down, across] |= has_data
        return pixels, valid
