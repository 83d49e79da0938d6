"""The area of interest (``--area``) of ``mmrs prepare`` and ``mmrs predict``."""

import math
from collections.abc import Collection
from pathlib import Path

import numpy as np
import shapely
from rasterio.windows import Window

from ..common.errors import InputError
from ..geo.pixel_grid import DEGREES, PixelGrid
from ..geo.vectors import Rasterizer, VectorIndex, explode
from .vector_files import fits_degrees, read_layers


class Area:
    """An area of interest on one scene's grid. A pixel is inside if its centre is."""

    def __init__(self, shapes: VectorIndex, grid: PixelGrid, scene_name: str) -> None:
        if not grid.is_georeferenced:
            raise InputError(f'{scene_name} has no CRS, so --area cannot be placed on it. Georeference it.')
        parts, _ = explode(shapes.query(grid)[0])
        polygons = shapely.make_valid(parts[shapely.get_dimensions(parts) == 2])
        parts, _ = explode(shapely.intersection(polygons, shapely.box(0, 0, grid.width, grid.height)))
        self._polygons = parts[shapely.area(parts) > 0]
        self._tree = shapely.STRtree(self._polygons)
        self._rasterizer = Rasterizer(self._polygons, np.ones(len(self._polygons), np.uint8))

    @property
    def is_empty(self) -> bool:
        return not len(self._polygons)

    @property
    def bounding_window(self) -> Window:
        left, top, right, bottom = shapely.total_bounds(self._polygons)
        return Window.from_slices((math.floor(top), math.ceil(bottom)), (math.floor(left), math.ceil(right)))

    def intersects(self, window: Window) -> bool:
        (top, bottom), (left, right) = window.toranges()
        return len(self._tree.query(shapely.box(left, top, right, bottom), 'intersects')) > 0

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
    return VectorIndex([(layer.shapes, layer.crs or DEGREES) for layer in layers], str(path))
