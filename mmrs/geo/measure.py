"""Measuring pixels in metres, and the area of each class."""

import math
from collections.abc import Callable, Iterable, Sequence

import cv2
import numpy as np
from affine import Affine
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.io import DatasetReader
from rasterio.warp import transform as reproject_points
from rasterio.windows import Window

from .pixel_grid import PixelGrid, transform_points, wrap_near

_EQUAL_AREA = 'EPSG:6933'
_EQUAL_AREA_WIDTH = 34_735_060.890323  # its span of x once round the globe
_EXACT_IN_FLOAT32 = 1 << 24  # cv2.calcHist returns float32, which holds counts exactly up to here
_PIXEL_CORNERS = np.array([(0, 0), (1, 0), (0, 1)])


def _affine_from_corners(xs: Sequence[float], ys: Sequence[float]) -> Affine:
    """Return the transform that maps ``_PIXEL_CORNERS`` to these three points, without the translation."""
    return Affine(xs[1] - xs[0], xs[2] - xs[0], 0, ys[1] - ys[0], ys[2] - ys[0], 0)


def pixel_area(grid: PixelGrid, row: float, column: float) -> float | None:
    """Return the square metres of the pixel at a row and column, or None without a CRS.

    If the projection distorts area by less than 1% there, like UTM, this is the nominal area that a GIS shows.
    Otherwise, as in a geographic CRS or Web Mercator, the pixel is measured on the ellipsoid.
    """
    crs = grid.world_crs
    if not crs or not grid.has_coordinates:
        return None
    transform = grid.local_transform(row, column)
    nominal = abs(transform.determinant) * crs.linear_units_factor[1] ** 2 if crs.is_projected else None
    corners = transform_points(np.add(_PIXEL_CORNERS, (column, row)), transform)
    try:
        xs, ys = reproject_points(crs, _EQUAL_AREA, *corners.T)
    except (CRSError, CPLE_BaseError):
        return nominal
    if not np.isfinite([xs, ys]).all():
        return nominal
    measured = abs(_affine_from_corners(wrap_near(np.array(xs), xs[0], _EQUAL_AREA_WIDTH), ys).determinant)
    if not measured:
        return nominal
    return nominal if nominal and abs(nominal / measured - 1) < 0.01 else measured


def measure_column_areas(grid: PixelGrid, window: Window) -> np.ndarray:
    """Return the square metres of a pixel in each column of a block, half way down it. NaN without a CRS."""
    row, sides = window.row_off + window.height / 2, (0, window.width)
    areas = [pixel_area(grid, row, window.col_off + side) or np.nan for side in sides]
    return np.interp(np.arange(window.width) + 0.5, sides, areas)


def ground_resolution(grid: PixelGrid) -> float | None:
    """Return the metres per pixel at the grid's centre, or None without a CRS."""
    area = pixel_area(grid, grid.height / 2, grid.width / 2)
    return math.sqrt(area) if area else None


def pixels_to_metres(grid: PixelGrid) -> Affine:
    """Return the linear transform from pixels to metres, at the centre of a grid that has a CRS."""
    corners, crs = grid.to_world(np.add(_PIXEL_CORNERS, (grid.width / 2, grid.height / 2))), grid.world_crs
    unit = 1 if crs is None or crs.is_geographic else crs.units_factor[1]
    nominal = _affine_from_corners(*corners.T * unit)
    try:
        longitudes, latitudes = reproject_points(crs, 'EPSG:4326', *corners.T)
        local = CRS.from_dict(proj='aeqd', lon_0=longitudes[0], lat_0=latitudes[0], datum='WGS84')
        measured = _affine_from_corners(*reproject_points('EPSG:4326', local, longitudes, latitudes))
    except (CRSError, CPLE_BaseError):
        return nominal
    return nominal if abs(abs(nominal.determinant / measured.determinant) - 1) < 0.01 else measured


def measure_width(grid: PixelGrid) -> float | None:
    """Return the metres across the middle of a grid, or None without a CRS."""
    return math.hypot(*pixels_to_metres(grid).column_vectors[0]) * grid.width if grid.is_georeferenced else None


def value_counts(values: np.ndarray) -> np.ndarray:
    """Count each of 0 to 255 in a uint8 array. OpenCV is several times as fast at this as numpy."""
    flat, counts = values.ravel(), np.zeros(256, np.int64)
    for start in range(0, flat.size, _EXACT_IN_FLOAT32):
        part = flat[None, start : start + _EXACT_IN_FLOAT32]
        counts += cv2.calcHist([part], [0], None, [256], [0, 256]).ravel().astype(np.int64)
    return counts


def measure_class_areas(
    labels: DatasetReader, windows: Iterable[Window], num_classes: int, decode: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return each class's pixel count, and its square metres or None without a CRS.

    ``windows`` are the blocks that may hold data. ``decode`` turns the raster's values into class indices.
    """
    pixels, areas = np.zeros(256, np.int64), np.zeros(256)
    grid, is_georeferenced = PixelGrid.of(labels), True
    for window in windows:
        counts = value_counts(decode(labels.read(1, window=window)))
        area = pixel_area(grid, window.row_off + window.height / 2, window.col_off + window.width / 2)
        is_georeferenced = is_georeferenced and area is not None
        pixels += counts
        areas += counts * (area or 0)
    return pixels[:num_classes], areas[:num_classes] if is_georeferenced else None
