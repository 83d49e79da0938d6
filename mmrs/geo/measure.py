"""The ground size of pixels."""

import math

import numpy as np
from rasterio._err import CPLE_BaseError
from rasterio.errors import CRSError
from rasterio.io import DatasetReader
from rasterio.warp import transform as reproject_points

from .pixel_grid import PixelGrid

_EQUAL_AREA = 'EPSG:6933'


def pixel_area(grid: PixelGrid, row: float, column: float) -> float | None:
    """Square metres of one pixel at that place, or None without a CRS.

    A projection that is true to 1% there, as UTM is, gives its nominal area, the one that a GIS shows.
    For others, such as degrees or Web Mercator, the pixel is measured on the ellipsoid.
    """
    transform, crs = grid.fitted_transform, grid.crs
    if not crs or transform.is_identity:
        return None
    nominal = abs(transform.determinant) * crs.linear_units_factor[1] ** 2 if crs.is_projected else None
    corners = [transform * (column + right, row + down) for right, down in ((0, 0), (1, 0), (0, 1))]
    try:
        xs, ys = np.array(reproject_points(crs, _EQUAL_AREA, *zip(*corners, strict=True)))
    except (CRSError, CPLE_BaseError):
        return nominal
    true = abs(float((xs[1] - xs[0]) * (ys[2] - ys[0]) - (xs[2] - xs[0]) * (ys[1] - ys[0])))
    if not 0 < true < math.inf:
        return nominal
    return nominal if nominal and abs(nominal / true - 1) < 0.01 else true


def ground_resolution(grid: PixelGrid) -> float | None:
    """Metres a pixel at the centre, or None without a CRS."""
    area = pixel_area(grid, grid.height / 2, grid.width / 2)
    return math.sqrt(area) if area else None


def class_areas(labels: DatasetReader, classes: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Pixels and square metres of each class in a label map."""
    pixels, areas = np.zeros(256, np.int64), np.zeros(256)
    grid, placed = PixelGrid.of(labels), True
    for _, window in labels.block_windows(1):
        counts = np.bincount(labels.read(1, window=window).ravel(), minlength=256)
        area = pixel_area(grid, window.row_off + window.height / 2, window.col_off + window.width / 2)
        placed = placed and area is not None
        pixels += counts
        areas += counts * (area or 0)
    return pixels[:classes], areas[:classes] if placed else None
