"""Maps that name their classes, and points on them."""

import csv
from pathlib import Path

import numpy as np
import pyogrio.raw
import rasterio
import shapely
from rasterio.transform import rowcol, xy

from ..helpers import UTM, write_raster

NAMES = ('water', 'forest', 'town')


def write_map(path, labels, names=NAMES, **profile):
    write_raster(path, labels, **{'nodata': 255, **UTM, **profile})
    with rasterio.open(path, 'r+') as raster:
        raster.update_tags(**{f'CLASS_{index}': name for index, name in enumerate(names)})
    return Path(path)


def write_points(path, rows, columns, names, transform=UTM['transform']):
    points = shapely.to_wkb(shapely.points(*xy(transform, rows, columns)))
    pyogrio.raw.write(path, points, [np.array(names, object)], ['class'], geometry_type='Point', crs=UTM['crs'])
    return path


def to_pixels(points):
    return tuple(map(np.array, rowcol(UTM['transform'], *shapely.get_coordinates(points).T)))


def read_pixels(path):
    """Return the rows and columns of a sample's points."""
    return to_pixels(shapely.from_wkb(pyogrio.raw.read(path)[2]))


def fill_in(path, names):
    """Label a sample's points, as a user would in a GIS or a spreadsheet."""
    if Path(path).suffix == '.csv':
        header, *rows = csv.reader(Path(path).read_text('utf-8-sig').splitlines())
        lines = [header, *([*row[:3], name, row[4]] for row, name in zip(rows, names, strict=True))]
        Path(path).write_text(''.join(','.join(line) + '\n' for line in lines))
        return
    meta, _, points, columns = pyogrio.raw.read(path)
    columns[list(meta['fields']).index('class')] = np.array(names, object)
    Path(path).unlink()
    pyogrio.raw.write(path, points, columns, meta['fields'], geometry_type='Point', crs=meta['crs'])
