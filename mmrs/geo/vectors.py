"""Finding the vector shapes that overlap a pixel grid, rasterising them, and polygonising masks."""

from collections.abc import Sequence

import numpy as np
import shapely
from affine import Affine
from rasterio.crs import CRS
from rasterio.features import rasterize, shapes
from rasterio.windows import Window

from ..common.errors import InputError
from .pixel_grid import PixelGrid, reproject_shapes, transform_shapes

_FIRST_COLLECTION = shapely.GeometryType.MULTIPOINT  # this type and all later ones have parts


class VectorIndex:
    """A spatial index of layers of shapes, each in its own CRS. Shape indices run on across the layers."""

    def __init__(self, layers: Sequence[tuple[np.ndarray, CRS | None]], name: str) -> None:
        self.name = name
        by_crs: dict[str, tuple[CRS, list[np.ndarray], list[np.ndarray]]] = {}
        start = 0
        for geometries, crs in layers:
            if crs:
                _, parts, indices = by_crs.setdefault(crs.wkt, (crs, [], []))
                parts.append(geometries)
                indices.append(np.arange(start, start + len(geometries)))
            start += len(geometries)
        self._trees = [
            (crs, shapely.STRtree(np.concatenate(parts)), np.concatenate(indices))
            for crs, parts, indices in by_crs.values()
        ]

    def intersects(self, grid: PixelGrid) -> bool:
        outline = grid.outline()
        return any(len(tree.query(reproject_shapes(outline, grid.crs, crs))) for crs, tree, _ in self._trees)

    def query(self, grid: PixelGrid, margin: float = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return the shapes within ``margin`` pixels of a grid, in its pixel coordinates, and their sorted indices."""
        found, found_indices = [], []
        for crs, tree, indices in self._trees:
            hits = tree.query(reproject_shapes(grid.outline(margin + 1), grid.crs, crs))
            geometries = reproject_shapes(tree.geometries[hits], crs, grid.crs)
            if geometries is None:
                raise InputError(
                    f"{self.name} has shapes that cannot be reprojected to the images' CRS, {grid.crs}. "
                    'Clip them to the images in a GIS.'
                )
            found.append(transform_shapes(geometries, ~grid.transform))
            found_indices.append(indices[hits])
        order = np.argsort(np.concatenate(found_indices))
        return np.concatenate(found)[order], np.concatenate(found_indices)[order]


class Rasterizer:
    """A reader that rasterises shapes, given in pixel coordinates, one window at a time.

    A pixel takes the value of the last shape that contains its centre, or else ``fill``.
    """

    def __init__(self, geometries: np.ndarray, values: np.ndarray, fill: int = 0) -> None:
        # Rounded, so that an edge through a pixel's centre falls on the same side whatever CRS it came from.
        self._tree = shapely.STRtree(shapely.transform(geometries, lambda points: points.round(5)))
        self._values, self._fill = values, fill

    def read(self, window: Window) -> np.ndarray:
        """Return the window as (H, W) uint8."""
        (top, bottom), (left, right) = window.toranges()
        hits = np.sort(self._tree.query(shapely.box(left, top, right, bottom)))
        out = np.full((window.height, window.width), self._fill, np.uint8)
        if len(hits):
            pairs = zip(self._tree.geometries[hits], self._values[hits].tolist(), strict=True)
            rasterize(pairs, out=out, transform=Affine.translation(left, top))
        return out


def explode(geometries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split collections at any depth. Return the parts in order, and the index of the shape that each is from."""
    parts, owners = geometries.copy(), np.arange(len(geometries))
    while np.any(shapely.get_type_id(parts) >= _FIRST_COLLECTION):
        parts, indices = shapely.get_parts(parts, return_index=True)
        owners = owners[indices]
    kept = ~shapely.is_empty(parts)
    return parts[kept], owners[kept]


def polygonize_mask(mask: np.ndarray) -> shapely.MultiPolygon:
    """Return the polygons, in pixel coordinates, that cover exactly the mask's nonzero pixels."""
    rows, columns = np.flatnonzero(mask.any(1)), np.flatnonzero(mask.any(0))
    if not len(rows):
        return shapely.MultiPolygon()
    inside = np.ascontiguousarray(mask[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] != 0)
    regions = shapes(inside.view(np.uint8), inside, transform=Affine.translation(columns[0], rows[0]))
    return shapely.MultiPolygon([shapely.geometry.shape(region) for region, _ in regions])
