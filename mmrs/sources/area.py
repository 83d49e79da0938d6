"""The area of interest (``--area``) of ``mmrs prepare`` and ``mmrs predict``."""

import json
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from rasterio.crs import CRS
from rasterio.windows import Window

from ..common.errors import InputError, logger, plural
from ..common.public import describe_value
from ..geo.blocks import block_window
from ..geo.pixel_grid import DEGREES, PixelGrid
from ..geo.vectors import Rasterizer, VectorIndex, explode
from .cache_key import cache_key
from .vector_files import fits_degrees, read_layers


@dataclass(frozen=True)
class DrawnArea:
    """Polygons that a caller holds in memory.

    Without a CRS of their own they are in the scene's, or in its pixels if it has none. Where they miss a projected
    scene, and fit degrees, they are longitude and latitude.
    """

    shapes: np.ndarray
    crs: CRS | None

    @classmethod
    def of(cls, value: Any) -> 'DrawnArea':
        """Take a shapely geometry, a list of them, GeoJSON's mapping, or geopandas' series or frame."""
        items = getattr(value, 'geometry', value)
        is_several = isinstance(items, Iterable) and not isinstance(items, bytes | Mapping)
        try:
            listed = [getattr(item, '__geo_interface__', item) for item in (items if is_several else [items])]
            shapes = np.array([shapely.from_geojson(json.dumps(item)) for item in listed], object)
        except (TypeError, ValueError, shapely.errors.GEOSException):
            shapes = np.empty(0, object)
        if not np.any(shapely.get_dimensions(shapes) == 2):
            raise InputError(f"The area is {describe_value(value)}, but must be a vector file or shapely's polygons.")
        return cls(shapes, CRS.from_user_input(crs) if (crs := getattr(value, 'crs', None)) else None)

    def __str__(self) -> str:
        return '(the given polygons)'

    @property
    def record(self) -> str:
        return cache_key((shapely.to_wkb(self.shapes, hex=True).tolist(), self.crs and self.crs.to_wkt()))

    def to_pixels(self, grid: PixelGrid, scene_name: str) -> np.ndarray:
        if not grid.is_georeferenced and not self.crs:
            return shapely.transform(self.shapes, grid.to_pixels)
        _require_georeference(grid, scene_name)
        found = VectorIndex([(self.shapes, self.crs or grid.world_crs)], 'The area').query(grid)[0]
        if not len(found) and not self.crs and fits_degrees(self.shapes):
            return VectorIndex([(self.shapes, DEGREES)], 'The area').query(grid)[0]
        return found


def _require_georeference(grid: PixelGrid, scene_name: str) -> None:
    if not grid.is_georeferenced:
        raise InputError(f'{scene_name} has no CRS, so --area cannot be placed on it. Georeference it.')


class Area:
    """An area of interest on one scene's grid. A pixel is inside if its centre is."""

    def __init__(self, shapes: VectorIndex | DrawnArea, grid: PixelGrid, scene_name: str) -> None:
        if isinstance(shapes, VectorIndex):
            _require_georeference(grid, scene_name)
        parts, _ = explode(
            shapes.query(grid)[0] if isinstance(shapes, VectorIndex) else shapes.to_pixels(grid, scene_name)
        )
        polygons = shapely.make_valid(parts[shapely.get_dimensions(parts) == 2])
        parts, _ = explode(shapely.intersection(polygons, shapely.box(0, 0, grid.width, grid.height)))
        self._polygons = parts[shapely.area(parts) > 0]
        self._shape = grid.shape
        self._cells: dict[tuple[int, ...], dict[int, np.ndarray]] = {}
        self._tree = shapely.STRtree(self._polygons)
        self._rasterizer = Rasterizer(self._polygons, np.ones(len(self._polygons), np.uint8))

    @property
    def is_empty(self) -> bool:
        return not len(self._polygons)

    @property
    def bounding_window(self) -> Window:
        left, top, right, bottom = shapely.total_bounds(self._polygons)
        return Window.from_slices((math.floor(top), math.ceil(bottom)), (math.floor(left), math.ceil(right)))

    def find_cells(self, size: Sequence[int], stride: Sequence[int], counts: Sequence[int]) -> dict[int, np.ndarray]:
        """Return the columns, by row, of the cells that come within a pixel of the area. Empty rows are left out.

        The cells have a ``size``, and start at every ``stride``. Each argument is for the rows, and then the columns.
        """

        def cells_between(bounds: np.ndarray, axis: int) -> np.ndarray:
            lows, highs = bounds[:, 1 - axis], bounds[:, 3 - axis]
            firsts = np.floor((lows - 1 - size[axis]) / stride[axis]).astype(int) + 1
            stops = np.ceil((highs + 1) / stride[axis]).astype(int)
            ranges = set(zip(np.maximum(firsts, 0).tolist(), np.minimum(stops, counts[axis]).tolist(), strict=True))
            return np.unique(np.concatenate([np.empty(0, int), *(np.arange(*each) for each in ranges)]))

        if (key := (*size, *stride, *counts)) not in self._cells:
            cells = {}
            for row in cells_between(shapely.bounds(self._polygons), 0).tolist():
                band = shapely.box(-1, row * stride[0] - 1, self._shape[1] + 1, row * stride[0] + size[0] + 1)
                parts, _ = explode(shapely.intersection(self._polygons[self._tree.query(band)], band))
                if len(columns := cells_between(shapely.bounds(parts), 1)):
                    cells[row] = columns
            self._cells[key] = cells
        return self._cells[key]

    def blocks(self, side: int) -> list[Window]:
        """List the square blocks of the grid that the area touches, row by row."""
        cells = self.find_cells((side, side), (side, side), [math.ceil(length / side) for length in self._shape])
        return [block_window(row, column, *self._shape, side) for row in cells for column in cells[row].tolist()]

    def mask(self, window: Window) -> np.ndarray:
        """Return (H, W) booleans that are True inside the area."""
        return self._rasterizer.read(window).view(bool)


def read_area(path: Path, encoding: str | None = None, label_layers: Collection[str] = ()) -> VectorIndex:
    """Read the polygons of ``--area``. Layers named in ``label_layers`` are skipped, unless the file has no others."""
    if not path.is_file():
        raise InputError(f'--area {path}: no such file. Check the path.')
    layers = read_layers(path, encoding)
    layers = [layer for layer in layers if layer.name not in label_layers] or layers
    if not any(np.any(shapely.get_dimensions(layer.shapes) == 2) for layer in layers):
        raise InputError(f'--area {path} holds no polygons. Draw a polygon around the area of interest.')
    if path.suffix.lower() == '.gpkg' and len(layers) > 1:
        raise InputError(f'--area {path} has several layers. Save the one with the area as a file of its own.')
    if any(len(layer.shapes) and not layer.crs and not fits_degrees(layer.shapes) for layer in layers):
        raise InputError(f'--area {path} has no CRS. Put its CRS beside it, as {path.stem}.prj.')
    if damaged := sum(layer.invalid_count for layer in layers):
        logger.warning(f'Left out {plural(damaged, "feature")} without a valid geometry in --area {path}.')
    return VectorIndex([(layer.shapes, layer.crs or DEGREES) for layer in layers], str(path))
