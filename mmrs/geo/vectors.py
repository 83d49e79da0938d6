"""Polygons in and out: labels from vector files, and predicted maps as vector files."""

import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio
import rasterio
import shapely
from affine import Affine
from pyogrio.errors import DataLayerError, DataSourceError
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS
from rasterio.features import rasterize, shapes
from rasterio.io import DatasetReader
from rasterio.warp import transform as reproject_points
from shapely.affinity import affine_transform

from ..common.errors import InputError, first_line, listing, logger
from ..common.limits import IGNORE
from .pixel_grid import PixelGrid

VECTOR_SUFFIXES = ('.geojson', '.json', '.gpkg', '.shp')
_POLYGONS = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)


@dataclass
class Polygons:
    path: Path
    crs: CRS
    shapes: np.ndarray
    fields: dict[str, np.ndarray]

    def reprojected(self, crs: CRS) -> np.ndarray:
        def move(points: np.ndarray) -> np.ndarray:
            return np.array(reproject_points(self.crs, crs, points[:, 0], points[:, 1])).T

        try:
            return self.shapes if crs == self.crs else shapely.transform(self.shapes, move)
        except CPLE_BaseError as error:
            raise InputError(
                f'{self.path}: its coordinates do not fit its CRS, {self.crs} ({first_line(error)}). '
                'Assign the right CRS in a GIS, and save it again.'
            ) from error


def read_polygons(path: Path, layer: str | None = None) -> Polygons:
    try:
        layers = [name for name, geometry in pyogrio.list_layers(path) if geometry]
        if layer not in layers and (layer or len(layers) != 1):
            raise InputError(f'{path} has the layers {listing(layers) or "(none)"}. Choose one with --layer.')
        meta, _, geometries, columns = pyogrio.raw.read(path, layer=layer or layers[0], force_2d=True)
        geometries = shapely.from_wkb(geometries)
    except (DataSourceError, DataLayerError, UnicodeDecodeError, shapely.errors.GEOSException) as error:
        raise InputError(
            f'{path} cannot be read as vectors ({first_line(error)}). '
            'Give a GeoJSON in UTF-8, a GeoPackage, or a Shapefile with its sidecar files.'
        ) from error
    if not meta['crs']:
        raise InputError(f'{path} has no CRS. Assign one in a GIS; a Shapefile needs its .prj beside it.')
    kept = np.isin(shapely.get_type_id(geometries), _POLYGONS) & ~shapely.is_empty(geometries)
    if not kept.any():
        raise InputError(f'{path} holds no polygons. Buffer lines or points in a GIS first.')
    if not kept.all():
        logger.warning(f'{path}: {np.sum(~kept)} features are not polygons and were left out.')
    fields = {name: column[kept] for name, column in zip(meta['fields'], columns, strict=True)}
    return Polygons(path, CRS.from_user_input(meta['crs']), geometries[kept], fields)


def footprint(transform: Affine, height: int, width: int) -> shapely.Polygon:
    return shapely.Polygon([transform * corner for corner in ((0, 0), (width, 0), (width, height), (0, height))])


def burn(tree: shapely.STRtree, values: np.ndarray, transform: Affine, size: tuple[int, int], fill: int) -> np.ndarray:
    """Labels from the polygons that hold each pixel's centre. Later ones lie on top."""
    hits = np.sort(tree.query(footprint(transform, *size)))
    labels = np.full(size, fill, np.uint8)
    if len(hits):
        rasterize(zip(tree.geometries[hits], values[hits].tolist(), strict=True), out=labels, transform=transform)
    return labels


def write_polygons(labels: DatasetReader, classes: Sequence[str], path: Path) -> None:
    """One polygon for each connected region of a class. GeoJSON is in longitude and latitude, as its standard asks."""
    grid = PixelGrid.of(labels)
    transform, crs = grid.fitted_transform, grid.crs
    fitted = transform.to_shapely()  # needed only where control points stand in for a transform
    options: dict[str, Any] = {'driver': 'GPKG', 'layer': 'classes'}
    if path.suffix == '.geojson':
        options = {'driver': 'GeoJSON', 'layer': 'classes'}
        if crs:
            options['layer_options'] = {'RFC7946': 'YES', 'COORDINATE_PRECISION': '9'}

    geometries, values = [], []
    for shape, value in shapes(rasterio.band(labels, 1)):
        if value != IGNORE:
            polygon = shapely.geometry.shape(shape)
            geometries.append((polygon if transform == labels.transform else affine_transform(polygon, fitted)).wkb)
            values.append(int(value))
    columns = [np.array(values, np.int32), np.array([classes[value] for value in values], object)]
    # The drivers want the real suffix, so the temporary name is a folder's.
    with tempfile.TemporaryDirectory('.partial', '.', path.parent) as folder, warnings.catch_warnings():
        warnings.simplefilter('ignore')
        scratch = Path(folder, path.name)
        crs_text = crs.to_wkt() if crs else None
        pyogrio.raw.write(
            scratch,
            np.array(geometries, object),
            columns,
            ['value', 'class'],
            geometry_type='Polygon',
            crs=crs_text,
            **options,
        )
        scratch.replace(path)
