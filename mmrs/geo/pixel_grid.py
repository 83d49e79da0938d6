"""A raster's size and georeference, and transforming points and shapes between grids."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from affine import Affine
from numpy.typing import ArrayLike
from rasterio._err import CPLE_BaseError
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.errors import CRSError, TransformError
from rasterio.io import DatasetReader
from rasterio.rpc import RPC
from rasterio.transform import GCPTransformer, RPCTransformer, from_gcps
from rasterio.warp import transform as reproject_points
from rasterio.windows import Window

_IDENTITY = Affine.identity()
DEGREES = CRS.from_epsg(4326)
EQUATOR = 2 * math.pi * 6378137  # in metres; the width of the world in Web Mercator
_MERCATOR_CODES = ('3857', '3395')


# transform_points and compose avoid Affine's operator, which is * in affine 2 and @ in affine 3.
def transform_points(points: ArrayLike, transform: Affine) -> np.ndarray:
    """Apply an affine transform to (N, 2) points."""
    xs, ys = np.asarray(points, float).T
    return np.column_stack(
        (xs * transform.a + ys * transform.b + transform.c, xs * transform.d + ys * transform.e + transform.f)
    )


def compose(first: Affine, then: Affine) -> Affine:
    matrix = np.reshape(tuple(then), (3, 3)) @ np.reshape(tuple(first), (3, 3))
    return Affine(*matrix[:2].ravel().tolist())


def transform_shapes(shapes: Any, transform: Affine) -> Any:
    """Apply an affine transform to a shape, or to an array of them."""
    return shapely.transform(shapes, lambda points: transform_points(points, transform))


def reproject_shapes(shapes: Any, source: CRS | None, target: CRS | None) -> Any:
    """Reproject a shape, or an array of them. Return None if any point is outside the target CRS's domain."""
    if not source or not target or source == target:
        return shapes

    def reproject(points: np.ndarray) -> np.ndarray:
        return np.column_stack(reproject_points(source, target, points[:, 0], points[:, 1])) if len(points) else points

    try:
        result = shapely.transform(shapes, reproject)
    except (CPLE_BaseError, CRSError, shapely.errors.GEOSException):
        return None
    return result if np.isfinite(shapely.get_coordinates(result)).all() else None


def world_width(crs: CRS | None) -> float | None:
    """Return the span of x once round the globe, in a CRS that jumps at the antimeridian, or else None."""
    if crs and crs.is_geographic:
        return round(2 * math.pi / crs.units_factor[1], 6)
    return EQUATOR if crs and crs.wkt.endswith(tuple(f'"{code}"]]' for code in _MERCATOR_CODES)) else None


def wrap_near(xs: Any, centre: float, width: float | None) -> Any:
    """Move each x by whole turns of the globe, of ``width`` each, to lie nearest to ``centre``."""
    return xs - width * np.round((xs - centre) / width) if width else xs


def shift_shapes(shapes: Any, distance: float) -> Any:
    return transform_shapes(shapes, Affine.translation(distance, 0)) if distance else shapes


@dataclass(frozen=True)
class PixelGrid:
    """A raster's size with whichever georeference it has: a transform, GCPs, RPCs or none.

    World coordinates are those of ``world_crs``. On a scene across the antimeridian they run on past 180 degrees.
    """

    height: int
    width: int
    transform: Affine = _IDENTITY
    crs: CRS | None = None
    gcps: tuple[GroundControlPoint, ...] = ()
    rpcs: RPC | None = None

    @classmethod
    def of(cls, raster: DatasetReader) -> 'PixelGrid':
        points, points_crs = raster.gcps
        if points and raster.transform.is_identity:
            return cls(raster.height, raster.width, _IDENTITY, points_crs, tuple(points), raster.rpcs)
        return cls(raster.height, raster.width, raster.transform, raster.crs, (), raster.rpcs)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def whole(self) -> Window:
        return Window(0, 0, self.width, self.height)

    @property
    def has_transform(self) -> bool:
        return not self.transform.is_identity

    @cached_property
    def _has_gcps(self) -> bool:
        """Whether GCPs place the grid, which takes three that are not on one line."""
        points = [(point.col, point.row, 1) for point in self.gcps]
        return len(points) >= 3 and np.linalg.matrix_rank(np.array(points)) == 3

    @property
    def is_affine(self) -> bool:
        """Whether ``transform`` is all of the georeference. If not, GCPs or RPCs place the grid."""
        return self.has_transform or not (self._has_gcps or self.rpcs)

    @property
    def has_coordinates(self) -> bool:
        """Whether a transform, GCPs or RPCs give world coordinates, in a known CRS or not."""
        return self.has_transform or not self.is_affine

    @property
    def world_crs(self) -> CRS | None:
        return self.crs if self.is_affine or self._has_gcps else DEGREES

    @property
    def is_georeferenced(self) -> bool:
        return self.has_coordinates and bool(self.world_crs)

    @property
    def has_location(self) -> bool:
        """Whether the grid lies somewhere. With no CRS, a transform whose origin is (0, 0) is only a pixel size."""
        return self.is_georeferenced or not self.is_affine or (self.transform.c, self.transform.f) != (0, 0)

    def _apply_model(self, points: np.ndarray, is_inverse: bool) -> np.ndarray:
        """Transform points as GDAL's warper does: by a polynomial through the GCPs, or by the RPCs.

        With no elevation model, RPCs are evaluated at the mean height of the scene, which they state.
        """
        width, gcps = world_width(self.crs), self.gcps
        gcps = tuple(GroundControlPoint(p.row, p.col, wrap_near(p.x, gcps[0].x, width), p.y) for p in gcps)
        heights = np.full(len(points), self.rpcs.height_off if self.rpcs else 0.0)
        try:
            with GCPTransformer(gcps) if self._has_gcps else RPCTransformer(self.rpcs) as model:
                if is_inverse:
                    return np.column_stack(model.rowcol(*points.T, heights, op=float)[::-1])
                return np.column_stack(model.xy(*points.T[::-1], heights, offset='ul'))
        except (CPLE_BaseError, TransformError):
            if not self._has_gcps:
                raise
            fitted = from_gcps(gcps)  # GCPs on two lines do not determine a polynomial
            return transform_points(points, ~fitted if is_inverse else fitted)

    def to_world(self, pixels: ArrayLike) -> np.ndarray:
        """Return the world coordinates of (N, 2) columns and rows."""
        points = np.asarray(pixels, float)
        if self.is_affine or not len(points):
            return transform_points(points, self.transform)
        return self._apply_model(points, is_inverse=False)

    def to_pixels(self, points: np.ndarray) -> np.ndarray:
        """Return the columns and rows of (N, 2) world coordinates. With GCPs or RPCs, these must be near the grid."""
        if self.is_affine or not len(points):
            return transform_points(points, ~self.transform)
        pixels = self._apply_model(points, is_inverse=True)
        # GDAL fits the inverse on its own. One correction makes it undo to_world.
        return 2 * pixels - self._apply_model(self.to_world(pixels), is_inverse=True)

    @cached_property
    def centre(self) -> np.ndarray:
        """The world coordinates of the grid's centre."""
        return self.to_world([(self.width / 2, self.height / 2)])[0]

    def local_transform(self, row: float, column: float) -> Affine:
        """Return the affine transform that matches the georeference around a pixel."""
        if self.is_affine:
            return self.transform
        origin, right, down = self.to_world([(column, row), (column + 1, row), (column, row + 1)])
        (a, d), (b, e) = right - origin, down - origin
        return compose(Affine.translation(-column, -row), Affine(a, b, origin[0], d, e, origin[1]))

    def part(self, window: Window) -> 'PixelGrid':
        """Return this grid cropped to a window, with its georeference shifted to match."""
        top, left = window.row_off, window.col_off
        transform = compose(Affine.translation(left, top), self.transform) if self.has_transform else self.transform
        points = tuple(
            GroundControlPoint(point.row - top, point.col - left, point.x, point.y, point.z, point.id, point.info)
            for point in self.gcps
        )
        rpcs = self.rpcs
        if rpcs:
            rpcs = RPC(**{**rpcs.to_dict(), 'line_off': rpcs.line_off - top, 'samp_off': rpcs.samp_off - left})
        return replace(self, height=window.height, width=window.width, transform=transform, gcps=points, rpcs=rpcs)

    def resized(self, height: int, width: int) -> 'PixelGrid':
        """Return the grid that covers the same area at a new size. GCPs and RPCs are dropped."""
        scale = Affine.scale(self.width / width, self.height / height)
        return PixelGrid(height, width, compose(scale, self.transform), self.crs)

    def outline(self, margin: float = 0) -> shapely.Polygon:
        """Return the footprint in world coordinates, grown by ``margin`` pixels and densified for reprojection."""
        box = shapely.box(-margin, -margin, self.width + margin, self.height + margin)
        return shapely.transform(shapely.segmentize(box, max(self.shape) / 16), self.to_world)

    def outline_in(self, crs: CRS | None, margin: float = 0, near: float | None = None) -> shapely.Polygon | None:
        """Return the footprint in another CRS, or None if it is outside that CRS's domain.

        It stays in one piece across the antimeridian, on the turn of the globe that is nearest to the x ``near``.
        """
        outline, width = reproject_shapes(self.outline(margin), self.world_crs, crs), world_width(crs)
        if outline is None or not width or outline.is_empty:
            return outline
        xs, ys = shapely.get_coordinates(outline).T
        unwrapped = np.unwrap(xs, period=width)
        if abs(unwrapped[0] - unwrapped[-1]) > width / 2:  # it goes round a pole
            return outline
        middle = (unwrapped.min() + unwrapped.max()) / 2
        shift = 0 if near is None else wrap_near(middle, near, width) - middle
        return shapely.Polygon(np.column_stack((unwrapped + shift, ys))[:-1])  # rounding may have moved the last

    def profile(self) -> dict[str, Any]:
        """Return the size and georeference as arguments for ``rasterio.open``."""
        profile = {'height': self.height, 'width': self.width, 'crs': self.crs}
        if self.has_transform:
            profile['transform'] = self.transform
        elif self.gcps:
            profile.update(gcps=list(self.gcps), crs=self.crs or CRS())
        if self.rpcs:
            profile['rpcs'] = self.rpcs
        return profile
