"""Finding the vector shapes that overlap a pixel grid, rasterising them, and polygonising masks."""

from collections.abc import Iterator, Sequence

import numpy as np
import shapely
from affine import Affine
from rasterio.crs import CRS
from rasterio.features import rasterize, shapes
from rasterio.windows import Window

from ..common.errors import InputError
from .pixel_grid import PixelGrid, reproject_shapes, shift_shapes, world_width, wrap_near

_FIRST_COLLECTION = shapely.GeometryType.MULTIPOINT  # this type and all later ones have parts
_MIN_JUMP = 355 / 360  # an edge that spans more of the globe than this takes the short way, across the antimeridian
_SEGMENTS_PER_SIDE = 64  # into which an edge as long as a scene is cut, where GCPs or RPCs bend it


def _join_across_antimeridian(geometries: np.ndarray, width: float | None) -> np.ndarray:
    """Return the shapes with x running on past 180 degrees, in those that have an edge from about 180 to -180."""
    if not width:
        return geometries
    west, _, east, _ = shapely.bounds(geometries).T
    joined = geometries.copy()
    for index in np.flatnonzero(east - west > _MIN_JUMP * width):
        parts, _ = explode(geometries[index : index + 1])
        steps = np.concatenate([np.abs(np.diff(shapely.get_coordinates(part)[:, 0])) for part in parts])
        if np.any((steps > _MIN_JUMP * width) & (steps < width)):  # a box round the world has edges of exactly `width`
            joined[index] = shapely.transform(
                geometries[index], lambda xy: np.column_stack((wrap_near(xy[:, 0], width / 2, width), xy[:, 1]))
            )
    return joined


def _clip(geometries: np.ndarray, outline: shapely.Geometry) -> np.ndarray:
    """Cut off what lies outside the outline's bounds."""
    box, clipped = shapely.envelope(outline), geometries.copy()
    protrudes = ~shapely.covers(box, shapely.envelope(geometries))
    clipped[protrudes] = shapely.intersection(shapely.make_valid(geometries[protrudes]), box)
    return clipped


class VectorIndex:
    """A spatial index of layers of shapes, each in its own CRS. Shape indices run on across the layers."""

    def __init__(self, layers: Sequence[tuple[np.ndarray, CRS | None]], name: str) -> None:
        self.name = name
        by_crs: dict[str, tuple[CRS, list[np.ndarray], list[np.ndarray]]] = {}
        start = 0
        for geometries, crs in layers:
            if crs:
                _, parts, indices = by_crs.setdefault(crs.wkt, (crs, [], []))
                parts.append(_join_across_antimeridian(geometries, world_width(crs)))
                indices.append(np.arange(start, start + len(geometries)))
            start += len(geometries)
        self._trees = [
            (crs, shapely.STRtree(np.concatenate(parts)), np.concatenate(indices))
            for crs, parts, indices in by_crs.values()
        ]

    def _find(self, grid: PixelGrid, margin: float) -> Iterator[tuple[np.ndarray, np.ndarray, shapely.Geometry, CRS]]:
        """Yield the shapes near a grid, their indices, and the grid's outline, all in a CRS that is yielded too.

        Each turn of the globe is searched, and what is found there is moved to the turn of the grid.
        """
        for crs, tree, indices in self._trees:
            outline, width = grid.outline_in(crs, margin), world_width(crs)
            for shift in () if outline is None else (0, -width, width) if width else (0,):
                if len(hits := tree.query(shift_shapes(outline, shift))):
                    yield shift_shapes(tree.geometries[hits], -shift), indices[hits], outline, crs

    def intersects(self, grid: PixelGrid) -> bool:
        return any(self._find(grid, 0))

    def _to_pixels(self, geometries: np.ndarray, outline: shapely.Geometry, crs: CRS, grid: PixelGrid) -> np.ndarray:
        width = world_width(grid.world_crs) if crs != grid.world_crs else None
        if width and np.abs(grid.outline(1).bounds[::2]).max() <= width / 2:
            width = None  # the grid does not cross the antimeridian
        if width or not grid.is_affine:  # neither is defined far from the grid
            geometries = _clip(geometries, outline)
        if not grid.is_affine:
            geometries = shapely.segmentize(geometries, outline.length / 4 / _SEGMENTS_PER_SIDE)
        geometries = reproject_shapes(geometries, crs, grid.world_crs)
        if geometries is None:
            raise InputError(
                f"{self.name} has shapes that cannot be reprojected to the images' CRS, {grid.world_crs}. "
                'Clip them to the images in a GIS.'
            )
        return shapely.transform(
            geometries,
            lambda xy: grid.to_pixels(np.column_stack((wrap_near(xy[:, 0], grid.centre[0], width), xy[:, 1]))),
        )

    def query(self, grid: PixelGrid, margin: float = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return the shapes within ``margin`` pixels of a grid, in its pixel coordinates, and their sorted indices."""
        found, found_indices = [np.empty(0, object)], [np.empty(0, int)]
        for geometries, indices, outline, crs in self._find(grid, margin + 1):
            found.append(self._to_pixels(geometries, outline, crs, grid))
            found_indices.append(indices)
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
        """Return the window as (H, W), in the data type of the values."""
        (top, bottom), (left, right) = window.toranges()
        hits = np.sort(self._tree.query(shapely.box(left, top, right, bottom)))
        out = np.full((window.height, window.width), self._fill, self._values.dtype)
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
