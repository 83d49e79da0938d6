"""``--mosaic``: reading many adjacent tiles as one scene."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import rasterio
import shapely
from rasterio.enums import Resampling
from rasterio.windows import Window

from ..common.errors import InputError, raise_problems
from ..common.limits import MAX_SCENE_PIXELS
from ..geo.bands import Band
from ..geo.pixel_grid import PixelGrid, transform_points, transform_shapes, world_width, wrap_near
from ..geo.raster import Imagery, valid_mask
from ..geo.stack import read_with_nan
from ..geo.warping import Warper
from .diagnostics import Diagnostics, format_message
from .harmonise import SceneSurvey, harmonise
from .imagery import ImagerySource

_MAX_OPEN_TILES = 64
_ALIGN_TOLERANCE = 0.01  # pixels


@dataclass
class MosaicTile:
    """One scene of a mosaic, which is opened only when it is read."""

    name: str
    grid: PixelGrid
    open: Callable[[], AbstractContextManager[Imagery]]


def _tile_bounds(tile: MosaicTile, grid: PixelGrid) -> tuple[int, int, int, int]:
    """Return a tile's left, top, right and bottom in the pixels of ``grid``. They may lie outside it."""
    outline = tile.grid.outline_in(grid.crs, near=grid.centre[0])
    if outline is None:
        raise InputError(f'{tile.name} cannot be reprojected to the CRS of the first tile. Predict it separately.')
    left, top, right, bottom = transform_shapes(outline, ~grid.transform).bounds
    return (
        math.floor(left + _ALIGN_TOLERANCE),
        math.floor(top + _ALIGN_TOLERANCE),
        math.ceil(right - _ALIGN_TOLERANCE),
        math.ceil(bottom - _ALIGN_TOLERANCE),
    )


def _is_aligned(tile: PixelGrid, grid: PixelGrid, left: int, top: int) -> bool:
    corners = np.array([(0, 0), (tile.width, 0), (0, tile.height)])
    if not tile.is_affine or tile.crs != grid.crs:
        return False
    shift = wrap_near(tile.centre[0], grid.centre[0], world_width(grid.crs)) - tile.centre[0]
    on_grid = transform_points(tile.to_world(corners) + np.array([shift, 0]), ~grid.transform)
    return bool(np.abs(on_grid - corners - (left, top)).max() <= _ALIGN_TOLERANCE)


class MosaicImagery(Imagery):
    """Tiles read as one raster, on the grid of the first tile extended to hold them all.

    Where tiles overlap, the first with data wins. Tiles on another grid are resampled. The bands and dtype are those of
    ``like``, as ``all_bands`` describes them. Recently read tiles stay open until :meth:`close`.
    """

    def __init__(
        self, tiles: Sequence[MosaicTile], like: Imagery, all_bands: list[Band], files: Sequence[str], name: str
    ) -> None:
        self._tiles, self._files, self.name = tiles, list(files), name
        self.count, self.dtype = like.count, like.dtype
        self.bands, self.num_extra_bands = list(like.bands), like.num_extra_bands
        self._all_bands = all_bands
        first = tiles[0].grid
        first = PixelGrid(*first.shape, first.local_transform(first.height / 2, first.width / 2), first.world_crs)
        bounds = np.array([_tile_bounds(tile, first) for tile in tiles])
        (left, top), (right, bottom) = bounds[:, :2].min(0).tolist(), bounds[:, 2:].max(0).tolist()
        self.height, self.width = bottom - top, right - left
        if self.height * self.width > MAX_SCENE_PIXELS:
            raise InputError(
                f'The tiles of {name} span {self.width} x {self.height} pixels, past the limit of '
                f'{MAX_SCENE_PIXELS:,}. Give --mosaic only adjacent tiles.'
            )
        self._grid = first.part(Window(left, top, self.width, self.height))
        self._bounds = (bounds - (left, top, left, top)).tolist()
        self._tree = shapely.STRtree([shapely.box(*each) for each in self._bounds])
        self._open_tiles: OrderedDict[int, tuple[Imagery, ExitStack]] = OrderedDict()

    @property
    def grid(self) -> PixelGrid:
        return self._grid

    @property
    def files(self) -> list[str]:
        return self._files

    @property
    def all_bands(self) -> list[Band]:
        return self._all_bands

    def close(self) -> None:
        while self._open_tiles:
            self._open_tiles.popitem()[1][1].close()

    def _open_tile(self, index: int) -> Imagery:
        if index not in self._open_tiles:
            if len(self._open_tiles) >= _MAX_OPEN_TILES:
                self._open_tiles.popitem(last=False)[1][1].close()
            stack = ExitStack()
            with rasterio.Env():  # otherwise the open file holds its own Env, which only this thread can exit
                self._open_tiles[index] = stack.enter_context(self._tiles[index].open()), stack
        self._open_tiles.move_to_end(index)
        return self._open_tiles[index][0].select(self.bands)

    def _read_tile(self, index: int, window: Window, size: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """Read one tile's pixels and valid mask, in a window of the mosaic that lies within the tile's bounds."""
        imagery, (left, top, _, _) = self._open_tile(index), self._bounds[index]
        if _is_aligned(self._tiles[index].grid, self._grid, left, top):
            return imagery.read(Window(window.col_off - left, window.row_off - top, window.width, window.height), size)
        pixels = np.full((len(self.bands), *size), np.nan, np.float32)
        Warper(imagery.grid, self._grid).warp(
            partial(read_with_nan, imagery), window, pixels, Resampling.bilinear, np.nan
        )
        valid = valid_mask(pixels, None)
        return np.nan_to_num(pixels if np.dtype(self.dtype).kind == 'f' else np.rint(pixels)), valid

    def read(self, window: Window | None = None, size: tuple[int, int] | None = None) -> tuple[np.ndarray, np.ndarray]:
        window = window or self._grid.whole
        size = size or (window.height, window.width)
        (top, bottom), (left, right) = window.toranges()
        pixels, valid = np.zeros((len(self.bands), *size), self.dtype), np.zeros(size, bool)
        for index in np.sort(self._tree.query(shapely.box(left, top, right, bottom))).tolist():
            bounds = self._bounds[index]
            rows, columns = (max(top, bounds[1]), min(bottom, bounds[3])), (max(left, bounds[0]), min(right, bounds[2]))
            out_rows = slice(*(round((row - top) * size[0] / window.height) for row in rows))
            out_columns = slice(*(round((column - left) * size[1] / window.width) for column in columns))
            missing = ~valid[out_rows, out_columns]
            if missing.any():
                values, tile_valid = self._read_tile(index, Window.from_slices(rows, columns), missing.shape)
                np.copyto(pixels[:, out_rows, out_columns], values, casting='unsafe', where=missing & tile_valid)
                valid[out_rows, out_columns] |= tile_valid
        return pixels, valid


class MosaicSource(ImagerySource):
    """The source of a scene that is a mosaic of other sources."""

    def __init__(self, name: Path, sources: Sequence[ImagerySource]) -> None:
        super().__init__(name, [file for source in sources for file in source.files])
        self._sources = sources
        self._tiles: list[MosaicTile] = []
        self._files_read: list[str] = []
        self._bands: dict[int, Band] = {}  # the selected ones, by number
        self._diagnostics = Diagnostics()
        for source in sources:
            source.fill_values = self.fill_values

    @property
    def cache_key_parts(self) -> list[object]:
        return ['mosaic', *(part for source in self._sources for part in source.cache_key_parts)]

    @property
    def conformance_key_parts(self) -> list[object]:
        return [part for source in self._sources for part in source.conformance_key_parts]

    @cached_property
    def record(self) -> list[object]:
        return [source.record for source in self._sources]

    def report(self, diagnostics: Diagnostics) -> None:
        diagnostics.include(self._diagnostics)
        for source in self._sources:
            source.report(diagnostics)

    def _index_tiles(self) -> None:
        """Read the grid and bands of every tile. Any problem is an error, since a skipped tile would leave a hole."""
        surveys, problems, diagnostics = [], [], Diagnostics()
        for source in self._sources:
            try:
                surveys.append(SceneSurvey.of(source))
            except InputError as error:
                problems.append(str(error))
        if ungeoreferenced := [survey.source for survey in surveys if not survey.grid.has_coordinates]:
            text = '{files} [has|have] no georeference, which --mosaic needs. Leave [it|them] out.'
            problems.append(format_message(text, ungeoreferenced))
        if surveys:
            self._bands = {band.number: band for band in harmonise(surveys, diagnostics, is_mosaic=True).bands}
        problems += [f'The tiles differ in their bands: {text}' for text in diagnostics.problems.texts()]
        raise_problems(f'{self} cannot be read as a mosaic:', problems)
        self._tiles = [MosaicTile(str(survey.source), survey.grid, survey.source.open) for survey in surveys]
        self._files_read, self._diagnostics = [name for survey in surveys for name in survey.files], diagnostics

    @contextmanager
    def open(self) -> Iterator[Imagery]:
        if not self._tiles:
            self._index_tiles()
        with self._sources[0].open() as first:
            bands = [self._bands.get(band.number, band) for band in first.all_bands]
            mosaic = MosaicImagery(self._tiles, first, bands, self._files_read, str(self))
        with closing(mosaic):
            yield mosaic
