"""The pixels of a raster and their place on the ground."""

from dataclasses import dataclass, replace
from typing import Any

from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.io import DatasetReader
from rasterio.rpc import RPC
from rasterio.transform import from_gcps
from rasterio.windows import Window

_IDENTITY = Affine.identity()


@dataclass(frozen=True)
class PixelGrid:
    """A size with whichever georeference there is: a transform, control points, a sensor model, or none."""

    height: int
    width: int
    transform: Affine = _IDENTITY
    crs: CRS | None = None
    control_points: tuple[GroundControlPoint, ...] = ()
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
    def is_placed(self) -> bool:
        return self.has_transform and bool(self.crs)

    @property
    def fitted_transform(self) -> Affine:
        """The transform, fitted to the control points where there are only those."""
        return from_gcps(self.control_points) if len(self.control_points) >= 3 else self.transform

    def part(self, window: Window) -> 'PixelGrid':
        """The grid of a window of this one."""
        top, left = window.row_off, window.col_off
        transform = self.transform * Affine.translation(left, top) if self.has_transform else self.transform
        points = tuple(
            GroundControlPoint(point.row - top, point.col - left, point.x, point.y, point.z, point.id, point.info)
            for point in self.control_points
        )
        rpcs = self.rpcs
        if rpcs:
            rpcs = RPC(**{**rpcs.to_dict(), 'line_off': rpcs.line_off - top, 'samp_off': rpcs.samp_off - left})
        return replace(
            self, height=window.height, width=window.width, transform=transform, control_points=points, rpcs=rpcs
        )

    def profile(self) -> dict[str, Any]:
        """As arguments for writing a raster."""
        profile = {'height': self.height, 'width': self.width, 'crs': self.crs}
        if self.has_transform:
            profile['transform'] = self.transform
        elif self.control_points:
            profile.update(gcps=list(self.control_points), crs=self.crs or CRS())
        if self.rpcs:
            profile['rpcs'] = self.rpcs
        return profile
