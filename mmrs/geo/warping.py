"""Reading one raster on the grid of another, a window at a time.

``WarpedVRT`` is not used, because it reads a GDAL dataset, and our sources are arrays after masking or decoding.
"""

import math
from collections.abc import Callable

import numpy as np
import shapely
from affine import Affine
from rasterio.crs import CRS
from rasterio.enums import Resampling
from rasterio.warp import reproject
from rasterio.windows import Window

from .pixel_grid import PixelGrid, reproject_shapes, transform_shapes

# GDAL's warper needs a CRS and a transform other than the identity, so these stand in for missing ones.
_ANY_CRS = 'EPSG:3857'
_ANY_TRANSFORM = Affine(2, 0, 10, 0, -2, 10)
_MAX_CHUNK_WIDTH = 2048  # a long strip of a rotated grid would span much of the source
_MAX_OVERSAMPLING = 4  # at most this many source pixels are read per target pixel, along each axis

# read(window, size) returns a window of the source as (bands, H, W), subsampled to ``size`` unless that is None.
SourceReader = Callable[[Window, tuple[int, int] | None], np.ndarray]


class Warper:
    """A warp from a source grid to a target grid: by georeference, or else by stretching one over the other."""

    def __init__(self, source: PixelGrid, target: PixelGrid, by_georeference: bool = True) -> None:
        self.is_by_georeference = by_georeference and source.has_transform and target.has_transform
        if self.is_by_georeference:
            shared = target.crs or source.crs or CRS.from_string(_ANY_CRS)
            self.source = PixelGrid(*source.shape, source.transform, source.crs or shared)
            self.target = PixelGrid(*target.shape, target.transform, shared)
        else:
            self.target = PixelGrid(*target.shape, _ANY_TRANSFORM, CRS.from_string(_ANY_CRS))
            self.source = self.target.resized(*source.shape)

    def _to_source_pixels(self, shape: shapely.Geometry) -> shapely.Geometry | None:
        shape = reproject_shapes(shape, self.target.crs, self.source.crs)
        return None if shape is None else transform_shapes(shape, ~self.source.transform)

    @property
    def is_same_grid(self) -> bool:
        """Whether the grids agree to half a pixel, whatever their CRSs are called."""
        if self.source.shape != self.target.shape:
            return False
        corners = np.array([(0, 0), (self.target.width, 0), (0, self.target.height)], float)
        found = self._to_source_pixels(transform_shapes(shapely.MultiPoint(corners), self.target.transform))
        return found is not None and bool(np.abs(shapely.get_coordinates(found) - corners).max() <= 0.5)

    @property
    def coverage(self) -> float:
        """The fraction of the target that the source covers."""
        outline = self._to_source_pixels(self.target.outline())
        if outline is None or not outline.is_valid:
            return 0
        return outline.intersection(shapely.box(0, 0, self.source.width, self.source.height)).area / outline.area

    def source_window(self, part: PixelGrid | None = None, margin: int = 0) -> Window | None:
        """Return the window of the source that covers ``part``, by default the whole target. None if disjoint."""
        outline = self._to_source_pixels((part or self.target).outline(-0.25))
        if outline is None:
            return None
        left, top = (max(0, math.floor(edge) - margin) for edge in outline.bounds[:2])
        right = min(self.source.width, math.ceil(outline.bounds[2]) + margin)
        bottom = min(self.source.height, math.ceil(outline.bounds[3]) + margin)
        return Window(left, top, right - left, bottom - top) if left < right and top < bottom else None

    def warp(
        self, read: SourceReader, window: Window, out: np.ndarray, resampling: Resampling, nodata: float
    ) -> np.ndarray:
        """Fill ``out`` (bands, H, W) with a window of the target. Where the source has ``nodata``, ``out`` is kept."""
        target = self.target.part(window).resized(*out.shape[1:])
        for left in range(0, target.width, _MAX_CHUNK_WIDTH):
            part = target.part(Window(left, 0, min(_MAX_CHUNK_WIDTH, target.width - left), target.height))
            needed = self.source_window(part, margin=2)
            if needed is None:
                continue
            source, size = self.source.part(needed), None
            decimation = math.sqrt(source.height * source.width / (part.height * part.width)) / _MAX_OVERSAMPLING
            if decimation > 1:
                size = math.ceil(source.height / decimation), math.ceil(source.width / decimation)
                source = source.resized(*size)
            warped = np.ascontiguousarray(out[:, :, left : left + part.width])
            reproject(
                read(needed, size),
                warped,
                src_transform=source.transform,
                src_crs=source.crs,
                src_nodata=nodata,
                dst_transform=part.transform,
                dst_crs=part.crs,
                dst_nodata=nodata,
                init_dest_nodata=False,
                resampling=resampling,
            )
            out[:, :, left : left + part.width] = warped
        return out
