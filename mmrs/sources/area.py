"""``--area``: the part of a scene that is to be mapped."""

import math
from collections.abc import Collection
from pathlib import Path

import numpy as np
import shapely
from affine import Affine
from rasterio.features import rasterize
from rasterio.windows import Window

from ..common.errors import InputError
from ..geo.raster import Imagery
from ..geo.vectors import VectorIndex, explode
from .vector_files import read_layers


class Area:
    """Polygons on one scene's grid. A pixel is inside if its centre is."""

    def __init__(self, shapes: VectorIndex, imagery: Imagery) -> None:
        if not imagery.grid.is_georeferenced:
            raise InputError(f'{imagery.name} has no CRS, so --area cannot be placed on it. Georeference it.')
        parts = explode(shapes.on(imagery.grid)[0])[0]
        whole = shapely.box(0, 0, imagery.width, imagery.height)
        parts = shapely.intersection(shapely.make_valid(parts[shapely.get_dimensions(parts) == 2]), whole)
        parts = explode(parts)[0]
        self._polygons = parts[shapely.area(parts) > 0]
        self._tree = shapely.STRtree(self._polygons)

    @property
    def pixels(self) -> float:
        return float(shapely.area(self._polygons).sum())

    @property
    def bounds(self) -> Window:
        left, top, right, bottom = shapely.total_bounds(self._polygons)
        return Window.from_slices((math.floor(top), math.ceil(bottom)), (math.floor(left), math.ceil(right)))

    def _on(self, window: Window) -> np.ndarray:
        (top, bottom), (left, right) = window.toranges()
        return self._polygons[self._tree.query(shapely.box(left, top, right, bottom), 'intersects')]

    def touches(self, window: Window) -> bool:
        return len(self._on(window)) > 0

    def mask(self, window: Window) -> np.ndarray:
        inside = np.zeros((window.height, window.width), np.uint8)
        if len(polygons := self._on(window)):
            rasterize(polygons, out=inside, transform=Affine.translation(window.col_off, window.row_off))
        return inside.view(bool)


def read_area(path: Path, encoding: str | None = None, other_layers: Collection[str] = ()) -> VectorIndex:
    """``other_layers`` are those of the labels, which may lie in the same file."""
    if not path.is_file():
        raise InputError(f'--area {path}: no such file. Check the path.')
    layers = read_layers(path, encoding)
    layers = [layer for layer in layers if layer.name not in other_layers] or layers
    if not any(np.any(shapely.get_dimensions(layer.shapes) == 2) for layer in layers):
        raise InputError(f'--area {path} holds no polygons. Draw one around the ground that is meant.')
    if path.suffix.lower() == '.gpkg' and len(layers) > 1:
        raise InputError(f'--area {path} has several layers. Save the one with the area as a file of its own.')
    return VectorIndex([(layer.shapes, layer.crs) for layer in layers], str(path))
