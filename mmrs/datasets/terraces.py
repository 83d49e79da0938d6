"""A synthetic town of terraced houses, with a polygon for each, on which to try objects."""

import io
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import pyogrio.raw
import shapely
from affine import Affine
from rasterio.features import rasterize
from shapely import affinity

from ..common.files import atomic_path
from ..geo.pixel_grid import transform_shapes
from ..geo.writing import tiled_writer

_ROOF_COLOURS = ((168, 78, 58), (150, 70, 54), (186, 110, 78), (96, 100, 116), (176, 172, 164))
_PLOT_HEIGHT, _PLOT_WIDTH, _ROAD_WIDTH = 88, 180, 18
_CRS, _PIXEL_SIZE = 'EPSG:32633', 0.3
_SHADOW = 4  # pixels to the south-east


def _lay_out_plot(generator: np.random.Generator) -> list[shapely.Polygon]:
    """Return the buildings of one plot around the origin: a terrace, a house with a wing, or round tanks."""
    kind, depth = generator.random(), generator.uniform(28, 44)
    if kind < 0.12:
        return [shapely.Point(x, 0).buffer(generator.uniform(14, 20), 32) for x in (-44, 0, 44)]
    if kind < 0.3:
        length = generator.uniform(60, 100)
        return [shapely.box(-length / 2, -24, length / 2, 2).union(shapely.box(-length / 2, 0, 30 - length / 2, 26))]
    walls = np.append(0, generator.uniform(20, 32, generator.integers(3, 6)).cumsum())
    walls -= walls[-1] / 2
    return list(shapely.box(walls[:-1], -depth / 2, walls[1:], depth / 2))


def draw_terraces(side: int, seed: int) -> tuple[np.ndarray, list[shapely.Polygon]]:
    """Return an RGB image (side, side, 3) of a random town, and its buildings in pixel coordinates."""
    generator, buildings = np.random.default_rng(seed), list[shapely.Polygon]()
    angle, centre = generator.uniform(0, 180), (side / 2, side / 2)
    ys, xs = np.arange(-side, 2 * side, _PLOT_HEIGHT), np.arange(-side, 2 * side, _PLOT_WIDTH)
    for y, x in ((y, x) for y in ys for x in xs):
        turn = generator.uniform(-4, 4)
        for shape in _lay_out_plot(generator):
            placed = affinity.translate(affinity.rotate(shape, turn, (0, 0)), x + _PLOT_WIDTH / 2, y + _PLOT_HEIGHT / 2)
            buildings.append(affinity.rotate(placed, angle, centre))
    buildings = [shape for shape in buildings if shape.intersects(shapely.box(0, 0, side, side))]
    roads = [shapely.LineString([(-side, y), (2 * side, y)]) for y in ys]
    roads += [shapely.LineString([(x, -side), (x, 2 * side)]) for x in xs]
    is_road = rasterize([affinity.rotate(road, angle, centre).buffer(_ROAD_WIDTH / 2) for road in roads], (side, side))
    ids = rasterize(zip(buildings, range(1, len(buildings) + 1), strict=True), (side, side), dtype='float32')

    patches = cv2.resize(generator.normal(0, 12, (side // 30 + 2,) * 2), (side, side), interpolation=cv2.INTER_CUBIC)
    image = np.where(is_road[..., None], (128, 128, 132), patches[..., None] + (104, 138, 74))
    image[_SHADOW:, _SHADOW:][ids[:-_SHADOW, :-_SHADOW] > 0] *= 0.6
    roofs = generator.choice(_ROOF_COLOURS, len(buildings) + 1) + generator.normal(0, 5, (len(buildings) + 1, 3))
    image = np.where(ids[..., None] > 0, roofs[ids.astype(int)], image)
    image[(ids > 0) & (cv2.morphologyEx(ids, cv2.MORPH_GRADIENT, np.ones((2, 2), np.uint8)) > 0)] *= 0.72  # gutters
    image = cv2.GaussianBlur(image, (0, 0), 0.7) + generator.normal(0, 5, image.shape)
    return image.clip(0, 255).astype(np.uint8), buildings


def write_terraces(image_path: Path, labels_path: Path, side: int, seed: int) -> None:
    """Write a random town as a GeoTIFF, and its buildings as a GeoPackage. Each seed has a place of its own."""
    image, buildings = draw_terraces(side, seed)
    transform = Affine(_PIXEL_SIZE, 0, 400_000 + 2000 * seed, 0, -_PIXEL_SIZE, 5_800_000)
    profile: dict[str, Any] = {'height': side, 'width': side, 'crs': _CRS, 'transform': transform}
    with tiled_writer(image_path, 3, 'uint8', photometric='rgb', **profile) as raster:
        raster.write(np.moveaxis(image, 2, 0))
    shapes, file = shapely.to_wkb(transform_shapes(np.array(buildings), transform)), io.BytesIO()
    pyogrio.raw.write(file, shapes, [], [], layer=labels_path.stem, driver='GPKG', geometry_type='Polygon', crs=_CRS)
    with atomic_path(labels_path) as scratch:
        scratch.write_bytes(file.getvalue())
