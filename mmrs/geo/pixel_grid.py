"""A raster's size and georeference, and transforming points and shapes between grids."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
from affine import Affine
from numpy.typing import ArrayLike
from rasterio._err import CPLE_BaseError
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.io import DatasetReader
from rasterio.rpc import RPC
from rasterio.transform import from_gcps
from rasterio.warp import transform as reproject_points
from rasterio.windows import Window

_IDENTITY = Affine.identity()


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


@dataclass(frozen=True)
class PixelGrid:
    """A raster's size with whichever georeference it has: a transform, GCPs, RPCs or none."""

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

    @property
    def is_georeferenced(self) -> bool:
        return self.has_transform and bool(self.crs)

    @property
    def approximate_transform(self) -> Affine:
        """The affine transform fitted to the GCPs if there are at least three, or else the grid's own transform."""
        return from_gcps(self.gcps) if len(self.gcps) >= 3 else self.transform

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
        """Return the footprint in the grid's CRS, grown by ``margin`` pixels and densified for reprojection."""
        box = shapely.box(-margin, -margin, self.width + margin, self.height + margin)
        return transform_shapes(shapely.segmentize(box, max(self.shape) / 16), self.transform)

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
