"""Reading one raster on the grid of another, a window at a time.

``WarpedVRT`` is not used, because it reads a GDAL dataset, and our sources are arrays after masking or decoding.
GDAL cannot warp onto GCPs or RPCs, or reliably across the antimeridian, so there each pixel is looked up.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import shapely
from affine import Affine
from rasterio.crs import CRS
from rasterio.enums import Resampling
from rasterio.warp import reproject
from rasterio.windows import Window, union

from .pixel_grid import PixelGrid, reproject_shapes, shift_shapes, world_width, wrap_near

# GDAL's warper needs a CRS and a transform other than the identity, so these stand in for missing ones.
_ANY_CRS = 'EPSG:3857'
_ANY_TRANSFORM = Affine(2, 0, 10, 0, -2, 10)
_MAX_CHUNK_WIDTH = 2048  # a long strip of a rotated grid would span much of the source
_MAX_OVERSAMPLING = 4  # at most this many source pixels are read per target pixel, along each axis
_LATTICE_STEP = 8  # pixels between the points that are transformed exactly, where GDAL does not warp

# read(window, size) returns a window of the source as (bands, H, W), subsampled to ``size`` unless that is None.
SourceReader = Callable[[Window, tuple[int, int] | None], np.ndarray]


def _interpolate_lattice(values: np.ndarray, knots: list[np.ndarray]) -> np.ndarray:
    """Interpolate (rows, columns) values at the pixels ``knots``, along each axis, to every pixel between them."""
    for axis, known in enumerate(knots):
        position = np.interp(np.arange(known[-1] + 1), known, np.arange(len(known)))
        before = position.astype(int)
        low, high = (values.take(index, axis, mode='clip') for index in (before, before + 1))
        values = low + (high - low) * np.expand_dims(position - before, 1 - axis)
    return values


class Warper:
    """A warp from a source grid to a target grid: by georeference, or else by stretching one over the other."""

    def __init__(self, source: PixelGrid, target: PixelGrid, by_georeference: bool = True) -> None:
        self.is_by_georeference = by_georeference and source.has_coordinates and target.has_coordinates
        if self.is_by_georeference:
            shared = target.world_crs or source.world_crs or CRS.from_string(_ANY_CRS)
            self.source, self.target = (replace(grid, crs=grid.world_crs or shared) for grid in (source, target))
        else:
            self.target = PixelGrid(*target.shape, _ANY_TRANSFORM, CRS.from_string(_ANY_CRS))
            self.source = self.target.resized(*source.shape)
        self._world_width = world_width(self.source.crs)

    def to_source_pixels(self, points: np.ndarray, near: float | None = None) -> np.ndarray | None:
        """Return where (N, 2) pixel coordinates of the target lie in the source, or None if it has no such place.

        They are put on the turn of the globe that is nearest to the x ``near``, by default the source's centre.
        """
        world = reproject_shapes(shapely.multipoints(self.target.to_world(points)), self.target.crs, self.source.crs)
        if world is None:
            return None
        xs, ys = shapely.get_coordinates(world).T
        xs = wrap_near(xs, self.source.centre[0] if near is None else near, self._world_width)
        return self.source.to_pixels(np.column_stack((xs, ys)))

    @property
    def is_same_grid(self) -> bool:
        """Whether the grids agree to half a pixel, whatever their CRSs are called."""
        if self.source.shape != self.target.shape:
            return False
        if not self.source.is_affine and self.coverage < 0.5:
            return False
        height, width = self.target.shape
        points = np.array([(x, y) for x in (0.5, width / 2, width - 0.5) for y in (0.5, height / 2, height - 0.5)])
        found = self.to_source_pixels(points)
        return found is not None and bool(np.abs(found - points).max() <= 0.5 + 1e-6)

    def _find_overlaps(self, part: PixelGrid, margin: float) -> tuple[list[shapely.Geometry], float]:
        """Return the pieces of the source under a part of the target, and the part's area, in the source's CRS.

        A source that spans the globe has two pieces under a part across the antimeridian.
        """
        outline, width = part.outline_in(self.source.crs, margin, self.source.centre[0]), self._world_width
        if outline is None or not outline.is_valid:
            return [], 0
        whole = shapely.make_valid(self.source.outline())
        pieces = [whole & shift_shapes(outline, shift) for shift in ((0, -width, width) if width else (0,))]
        return [piece for piece in pieces if piece.area], outline.area

    @property
    def coverage(self) -> float:
        """The fraction of the target that the source covers."""
        pieces, area = self._find_overlaps(self.target, 0)
        return sum(piece.area / area for piece in pieces)

    def _window_around(self, piece: shapely.Geometry, margin: int) -> Window:
        pixels = self.source.to_pixels(shapely.get_coordinates(piece)).round(6)
        size = self.source.width, self.source.height
        left, top = np.clip(np.floor(pixels.min(0)) - margin, 0, np.subtract(size, 1)).astype(int).tolist()
        right, bottom = np.clip(np.ceil(pixels.max(0)) + margin, (left + 1, top + 1), size).astype(int).tolist()
        return Window(left, top, right - left, bottom - top)

    def source_window(self) -> Window | None:
        """Return the window of the source that covers the target, or None if they are disjoint."""
        windows = [self._window_around(piece, 0) for piece in self._find_overlaps(self.target, -0.25)[0]]
        return union(*windows) if windows else None

    def _can_gdal_warp(self, part: Window, piece: shapely.Geometry) -> bool:
        """Tell whether both grids are affine, and a piece of the source is on the same turn of the globe as a part."""
        if not (self.source.is_affine and self.target.is_affine):
            return False
        if not (width := self._world_width):
            return True
        if self.source.crs == self.target.crs:
            return abs(self.target.part(part).centre[0] - piece.centroid.x) < width / 2
        return max(map(abs, piece.bounds[::2])) < width / 2

    def _look_up(
        self, pixels: np.ndarray, needed: Window, part: Window, out: np.ndarray, order: int, nodata: float
    ) -> None:
        """Fill ``out`` with a part of the target, from the ``pixels`` of the source's window ``needed``."""
        from scipy.ndimage import map_coordinates  # slow to import, and seldom needed

        knots = [np.union1d(np.arange(0, length, _LATTICE_STEP), length - 1) for length in out.shape[1:]]
        rows = part.row_off + (knots[0] + 0.5) * part.height / out.shape[1]
        columns = part.col_off + (knots[1] + 0.5) * part.width / out.shape[2]
        lattice = np.stack(np.meshgrid(columns, rows), -1)
        found = self.to_source_pixels(lattice.reshape(-1, 2), self.source.part(needed).centre[0])
        if found is None:
            return
        found = (found - (needed.col_off, needed.row_off)) / (needed.width, needed.height)
        xs, ys = (_interpolate_lattice(each.reshape(lattice.shape[:2]), knots) for each in found.T)
        inside = (xs >= 0) & (xs < 1) & (ys >= 0) & (ys < 1)
        at = ys[inside] * pixels.shape[1] - 0.5, xs[inside] * pixels.shape[2] - 0.5
        for band, filled in zip(pixels, out, strict=True):
            values = map_coordinates(band, at, order=order, mode='nearest')
            filled[inside] = np.where(np.isnan(values) | (values == nodata), filled[inside], values)

    def _reproject(
        self, pixels: np.ndarray, needed: Window, part: Window, out: np.ndarray, resampling: Resampling, nodata: float
    ) -> None:
        source = self.source.part(needed).resized(*pixels.shape[1:])
        target = self.target.part(part).resized(*out.shape[1:])
        reproject(
            pixels,
            out,
            src_transform=source.transform,
            src_crs=source.crs,
            src_nodata=nodata,
            dst_transform=target.transform,
            dst_crs=target.crs,
            dst_nodata=nodata,
            init_dest_nodata=False,
            resampling=resampling,
        )

    def warp(
        self, read: SourceReader, window: Window, out: np.ndarray, resampling: Resampling, nodata: float
    ) -> np.ndarray:
        """Fill ``out`` (bands, H, W) with a window of the target. Where the source has ``nodata``, ``out`` is kept."""
        step = window.width / out.shape[2]
        for left in range(0, out.shape[2], _MAX_CHUNK_WIDTH):
            warped = np.ascontiguousarray(out[:, :, left : left + _MAX_CHUNK_WIDTH])
            part = Window(window.col_off + left * step, window.row_off, warped.shape[2] * step, window.height)
            for piece in self._find_overlaps(self.target.part(part), -0.25)[0]:
                needed, size = self._window_around(piece, margin=2), None
                decimation = math.sqrt(needed.height * needed.width / warped[0].size) / _MAX_OVERSAMPLING
                if decimation > 1:
                    size = math.ceil(needed.height / decimation), math.ceil(needed.width / decimation)
                pixels = read(needed, size)
                if self._can_gdal_warp(part, piece):
                    self._reproject(pixels, needed, part, warped, resampling, nodata)
                else:
                    self._look_up(pixels, needed, part, warped, int(resampling != Resampling.nearest), nodata)
            out[:, :, left : left + _MAX_CHUNK_WIDTH] = warped
        return out
