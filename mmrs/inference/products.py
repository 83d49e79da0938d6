"""What can be made from a finished map: a preview, polygons and a table of areas."""

from pathlib import Path

from ..checkpoints.card import ModelCard
from ..common.errors import logger
from ..common.spreadsheet import write_csv
from ..geo.measure import class_areas
from ..geo.pictures import image_picture, label_picture, save_panels
from ..geo.raster import Imagery, open_raster
from ..geo.vectors import write_polygons
from .map_values import MapValues

_PREVIEW_SIDE = 1024


def _preview(map_path: Path, imagery: Imagery, card: ModelCard, values: MapValues, path: Path) -> None:
    image = image_picture(imagery, _PREVIEW_SIDE)
    with open_raster(map_path) as labels:
        picture = label_picture(values.decode(labels.read(1, out_shape=image.shape[:2])), card.palette)
    save_panels({'image': image, 'prediction': picture}, card.classes, card.palette, path)


def _polygons(map_path: Path, imagery: Imagery, card: ModelCard, values: MapValues, path: Path) -> None:
    with open_raster(map_path) as labels:
        write_polygons(labels, dict(zip(values.values, card.classes, strict=True)), path)


def _areas(map_path: Path, imagery: Imagery, card: ModelCard, values: MapValues, path: Path) -> None:
    with open_raster(map_path) as labels:
        pixels, areas = class_areas(labels, len(card.classes), values.decode)
    if areas is None:
        logger.warning(f'{imagery.name} has no CRS, so {path} gives pixels but no square metres.')
    shares = pixels if areas is None else areas
    rows: list[list[object]] = [['value', 'class', 'pixels', 'area_m2', 'percent']]
    for number, name in enumerate(card.classes):
        area = '' if areas is None else f'{areas[number]:.4f}'
        percent = 100 * shares[number] / (shares.sum() or 1)
        rows.append([values.values[number], name, pixels[number], area, f'{percent:.3f}'])
    write_csv(path, rows)


# By what follows the map's stem in the file's name.
PRODUCTS = {'.preview.png': _preview, '.gpkg': _polygons, '.geojson': _polygons, '.areas.csv': _areas}
