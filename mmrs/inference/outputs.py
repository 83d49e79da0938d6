"""The values that a map holds: class numbers from 0, or the codes of the user's own labels.

MERGED: What can be made from a finished map: a preview, polygons and a table of areas.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ..checkpoints.card import ModelCard
from ..common.errors import InputError, logger
from ..common.files import write_csv
from ..common.limits import IGNORE
from ..geo.measure import class_areas, column_areas, ground_resolution
from ..geo.pixel_grid import PixelGrid
from ..geo.polygonize import LabelStrip, polygonize, write_polygons
from ..geo.raster import Imagery, apply_lut, open_raster, strips
from ..visualization.pictures import colourise_labels, read_thumbnail, save_panels
from .options import PredictOptions
from .resume import Parts

# The smallest types first, each with its value for nodata.
_TYPES = {'uint8': IGNORE, 'uint16': 65535, 'int32': -(2**31)}
_PREVIEW_SIDE = 1024


@dataclass(frozen=True)
class MapValues:
    values: list[int]  # by class
    dtype: str = 'uint8'
    nodata: int = IGNORE

    @classmethod
    def of(cls, card: ModelCard, as_codes: bool) -> 'MapValues':
        """A class that was merged from several codes takes the first."""
        if not as_codes:
            return cls(list(range(len(card.classes))))
        if not card.codes:
            raise InputError(
                'This model has no codes: its labels had only names or colours, or it was trained before mmrs kept '
                'them. Leave --codes out, or prepare the data with a value for each class and train again.'
            )
        values = [codes[0] for codes in card.codes]
        for dtype, nodata in _TYPES.items():
            if nodata not in values and np.iinfo(dtype).min <= min(values) and max(values) <= np.iinfo(dtype).max:
                return cls(values, dtype, nodata)
        raise InputError(f'The codes {min(values)} to {max(values)} do not fit 32 bits. Leave --codes out.')

    def encode(self, labels: np.ndarray) -> np.ndarray:
        table = np.full(256, self.nodata, self.dtype)
        table[: len(self.values)] = self.values
        return table[labels]

    def decode(self, stored: np.ndarray) -> np.ndarray:
        return apply_lut(stored, {value: number for number, value in enumerate(self.values)})[0]


@dataclass
class FinishedMap:
    path: Path
    imagery: Imagery
    card: ModelCard
    values: MapValues
    options: PredictOptions
    parts: Parts | None  # what the network gave, unless an earlier run made the map


def in_pixels(imagery: Imagery, flag: str, amount: float, power: int = 1) -> float:
    """Metres, or with ``power`` 2 square metres, as at the scene's centre."""
    resolution = ground_resolution(imagery.grid)
    if resolution is None:
        logger.warning(f'{imagery.name} has no CRS, so {flag} counts pixels.')
    return amount / (resolution or 1) ** power


def _preview(made: FinishedMap, path: Path) -> None:
    card, image = made.card, read_thumbnail(made.imagery, _PREVIEW_SIDE)
    with open_raster(made.path) as labels:
        picture = colourise_labels(made.values.decode(labels.read(1, out_shape=image.shape[:2])), card.palette)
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


def _map_rows(made: FinishedMap, raster: DatasetReader, grid: PixelGrid) -> Iterator[LabelStrip]:
    windows = list(strips(raster.height, raster.width, multiple=128))
    answers = made.parts and _answers_on(made.parts, windows)
    for window in windows:
        labels = made.values.decode(raster.read(1, window=window))
        confidence = np.full(labels.shape, np.nan, np.float32)
        if answers:
            given, certainty = next(answers)
            # The network said nothing for the class of a speck that --min-area has merged into it.
            np.divide(certainty, np.float32(255), out=confidence, where=given == labels)
        yield LabelStrip(labels, confidence, column_areas(grid, window))


def _polygons(made: FinishedMap, path: Path) -> None:
    if made.parts is None:
        logger.warning(f'{path} has no confidence, since the map was made before. --overwrite maps the scene again.')
    tolerance = in_pixels(made.imagery, '--simplify', made.options.simplify) if made.options.simplify else 0
    with open_raster(made.path) as raster:
        grid = PixelGrid.of(raster)
        regions = polygonize(_map_rows(made, raster, grid), tolerance)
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
