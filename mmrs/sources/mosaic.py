"""Adjacent tiles as one scene.

MERGED: ``--mosaic``: many scenes' files as the source of one.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
import shapely
from rasterio.enums import Resampling
from rasterio.windows import Window

from ..common.errors import InputError, format_list, raise_problems
from ..common.limits import MAX_SCENE_PIXELS
from ..geo.pixel_grid import PixelGrid, reproject_shapes, transform_points, transform_shapes
from ..geo.raster import Imagery, valid_mask
from ..geo.stack import with_nan
from ..geo.warping import Warper
from .diagnostics import Diagnostics
from .imagery import ImagerySource

_MAX_OPEN = 64
_ALIGNED = 0.01  # pixels


@dataclass
class Tile:
    name: str
    grid: PixelGrid
    open: Callable[[], AbstractContextManager[Imagery]]


def _bounds_on(tile: Tile, grid: PixelGrid) -> tuple[int, int, int, int]:
    """Left, top, right and bottom, in the pixels of a grid that it may lie outside of."""
    outline = reproject_shapes(tile.grid.outline(), tile.grid.crs, grid.crs)
    if outline is None:
        raise InputError(f'{tile.name} lies where the CRS of the first tile does not reach. Map it separately.')
    left, top, right, bottom = transform_shapes(outline, ~grid.transform).bounds
    return (
        math.floor(left + _ALIGNED),
        math.floor(top + _ALIGNED),
        math.ceil(right - _ALIGNED),
        math.ceil(bottom - _ALIGNED),
    )


def _is_aligned(tile: PixelGrid, grid: PixelGrid, left: int, top: int) -> bool:
    corners = np.array([(0, 0), (tile.width, 0), (0, tile.height)])
    found = transform_points(transform_points(corners, tile.transform), ~grid.transform)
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
            if len(self._open) >= _MAX_OPEN:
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
        valid = valid_mask(pixels, None)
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


class MosaicSource(ImagerySource):
    def __init__(self, name: Path, sources: Sequence[ImagerySource]) -> None:
        super().__init__(name, [file for source in sources for file in source.files])
        self._sources = sources
        self._tiles: list[Tile] = []
        self._files_read: list[str] = []
        for source in sources:
            source.fill_values = self.fill_values

    @property
    def cache_key_parts(self) -> list[object]:
        return ['mosaic', *(departure for source in self._sources for departure in source.cache_key_parts)]

    def report(self, diagnostics: Diagnostics) -> None:
        for source in self._sources:
            source.report(diagnostics)

    def _survey(self) -> None:
        """A tile that was left out would be a hole in the map, so every fault is an error."""
        tiles, files, kinds, problems = [], [], {}, []
        for source in self._sources:
            try:
                with source.open() as imagery:
                    tiles.append(Tile(str(source), imagery.grid, source.open))
                    files += imagery.files
                    kinds[f'{format_list(imagery.band_names(), 20)} in {imagery.dtype}'] = source
            except InputError as error:
                problems.append(str(error))
        if unplaced := [tile.name for tile in tiles if not tile.grid.has_transform]:
            problems.append(f'{format_list(unplaced, 4)} has no georeference, so its place is not known. Leave it out.')
        if len(kinds) > 1:
            found = '; '.join(f'{source} has {kind}' for kind, source in kinds.items())
            problems.append(f'The tiles differ in their bands: {found}. Map each kind separately.')
        raise_problems(f'{self} cannot be mapped as a mosaic:', problems)
        self._tiles, self._files_read = tiles, files

    @contextmanager
    def open(self) -> Iterator[Imagery]:
        if not self._tiles:
            self._survey()
        with self._sources[0].open() as first:
            mosaic = MosaicImagery(self._tiles, first, self._files_read, str(self))
        with closing(mosaic):
            yield mosaic
