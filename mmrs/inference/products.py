"""What can be made from a finished map: a preview, polygons and a table of areas."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ..checkpoints.card import ModelCard
from ..common.errors import logger
from ..common.spreadsheet import write_csv
from ..geo.measure import class_areas, column_areas, ground_resolution
from ..geo.pictures import image_picture, label_picture, save_panels
from ..geo.pixel_grid import PixelGrid
from ..geo.polygon_files import write_polygons
from ..geo.raster import Imagery, open_raster, strips
from ..geo.regions import MapRows, regions_of
from .map_values import MapValues
from .options import MapOptions
from .parts import Parts

_PREVIEW_SIDE = 1024


@dataclass
class FinishedMap:
    path: Path
    imagery: Imagery
    card: ModelCard
    values: MapValues
    options: MapOptions
    parts: Parts | None  # what the network gave, unless an earlier run made the map


def in_pixels(imagery: Imagery, flag: str, amount: float, power: int = 1) -> float:
    """Metres, or with ``power`` 2 square metres, as at the scene's centre."""
    resolution = ground_resolution(imagery.grid)
    if resolution is None:
        logger.warning(f'{imagery.name} has no CRS, so {flag} counts pixels.')
    return amount / (resolution or 1) ** power


def _preview(made: FinishedMap, path: Path) -> None:
    card, image = made.card, image_picture(made.imagery, _PREVIEW_SIDE)
    with open_raster(made.path) as labels:
        picture = label_picture(made.values.decode(labels.read(1, out_shape=image.shape[:2])), card.palette)
    save_panels({'image': image, 'prediction': picture}, card.classes, card.palette, path)


def _answers_on(parts: Parts, windows: list[Window]) -> Iterator[np.ndarray]:
    """The network's labels and confidence as (2, rows, width), on strips of the scene from the top down."""
    numbers, held = iter(sorted(parts.numbers())), np.empty((2, 0, windows[0].width), np.uint8)
    for window in windows:
        while held.shape[1] < window.height:
            strip = parts.get(next(numbers), 'confidence')
            held = np.concatenate((held, np.array([strip.labels, strip.confidence])), 1)
        yield held[:, : window.height]
        held = held[:, window.height :]


def _map_rows(made: FinishedMap, raster: DatasetReader, grid: PixelGrid) -> Iterator[MapRows]:
    windows = list(strips(raster.height, raster.width, multiple=128))
    answers = made.parts and _answers_on(made.parts, windows)
    for window in windows:
        labels = made.values.decode(raster.read(1, window=window))
        confidence = np.full(labels.shape, np.nan, np.float32)
        if answers:
            given, certainty = next(answers)
            # The network said nothing for the class of a speck that --min-area has merged into it.
            np.divide(certainty, np.float32(255), out=confidence, where=given == labels)
        yield MapRows(labels, confidence, column_areas(grid, window))


def _polygons(made: FinishedMap, path: Path) -> None:
    if made.parts is None:
        logger.warning(f'{path} has no confidence, since the map was made before. --overwrite maps the scene again.')
    tolerance = in_pixels(made.imagery, '--simplify', made.options.simplify) if made.options.simplify else 0
    with open_raster(made.path) as raster:
        grid = PixelGrid.of(raster)
        regions = regions_of(_map_rows(made, raster, grid), tolerance)
        write_polygons(regions, grid, made.values.values, made.card.classes, path)


def _areas(made: FinishedMap, path: Path) -> None:
    card, values = made.card, made.values
    with open_raster(made.path) as labels:
        pixels, areas = class_areas(labels, len(card.classes), values.decode)
    if areas is None:
        logger.warning(f'{made.imagery.name} has no CRS, so {path} gives pixels but no square metres.')
    shares = pixels if areas is None else areas
    rows: list[list[object]] = [['value', 'class', 'pixels', 'area_m2', 'percent']]
    for number, name in enumerate(card.classes):
        area = '' if areas is None else f'{areas[number]:.4f}'
        percent = 100 * shares[number] / (shares.sum() or 1)
        rows.append([values.values[number], name, pixels[number], area, f'{percent:.3f}'])
    write_csv(path, rows)


# By what follows the map's stem in the file's name.
PRODUCTS = {'.preview.png': _preview, '.gpkg': _polygons, '.geojson': _polygons, '.areas.csv': _areas}
