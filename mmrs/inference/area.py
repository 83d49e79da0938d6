"""``--area``: the part of a scene that is to be mapped."""

import math

import numpy as np
import shapely
from affine import Affine
from rasterio.features import rasterize
from rasterio.windows import Window

from ..common.errors import InputError
from ..geo.raster import Imagery
from ..geo.vectors import PlacedShapes, single_parts


class Area:
    """Polygons on one scene's grid. A pixel is inside if its centre is."""

    def __init__(self, shapes: PlacedShapes, imagery: Imagery) -> None:
        if not imagery.grid.is_placed:
            raise InputError(f'{imagery.name} has no CRS, so --area cannot be placed on it. Georeference it.')
        parts = single_parts(shapes.on(imagery.grid)[0])[0]
        whole = shapely.box(0, 0, imagery.width, imagery.height)
        parts = shapely.intersection(shapely.make_valid(parts[shapely.get_dimensions(parts) == 2]), whole)
        parts = single_parts(parts)[0]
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
