"""Synthetic inputs that have sidecars, and snapshots of the folders that are made from them."""

import os
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyogrio
import rasterio
import shapely
import torch
from PIL import Image
from rasterio.crs import CRS

from ..helpers import UTM, blocky_labels, painted, write_raster

SIDE = 48
WEST, NORTH = UTM['transform'].c, UTM['transform'].f


def image(seed=0):
    return painted(blocky_labels(SIDE, SIDE, seed=seed, block=16), seed)


def write_png(path, pixels):
    """Unlike GDAL, this leaves the sidecars of an earlier file in place."""
    Image.fromarray(pixels if pixels.ndim == 2 else pixels.transpose(1, 2, 0)).save(path)
    return Path(path)


def write_prj(path, metres=0):
    """UTM's zone, with its false easting off by ``metres``."""
    text = f'+proj=tmerc +lon_0=15 +k=0.9996 +x_0={500000 + metres} +datum=WGS84'
    Path(path).write_text((CRS.from_string(text) if metres else CRS.from_string(UTM['crs'])).to_wkt())


def write_world_file(path, metres=0):
    Path(path).write_text(f'0.5\n0\n0\n-0.5\n{WEST + 0.25 + metres}\n{NORTH - 0.25}\n')


def write_photo(path, pixels):
    """A PNG with a world file and a .prj."""
    write_world_file(write_png(path, pixels).with_suffix('.pgw'))
    write_prj(Path(path).with_suffix('.prj'))


def write_nodata(path, value):
    bands = ''.join(f'<PAMRasterBand band="{n}"><NoDataValue>{value}</NoDataValue></PAMRasterBand>' for n in (1, 2, 3))
    Path(f'{path}.aux.xml').write_text(f'<PAMDataset>{bands}</PAMDataset>')


def write_vrt(path, source):
    link = f'<SourceFilename relativeToVRT="1">{source}</SourceFilename>'
    bands = ''.join(
        f'<VRTRasterBand dataType="Byte" band="{n}"><SimpleSource>{link}<SourceBand>{n}</SourceBand></SimpleSource>'
        '</VRTRasterBand>'
        for n in (1, 2, 3)
    )
    place = f'<SRS>{UTM["crs"]}</SRS><GeoTransform>{WEST}, 0.5, 0, {NORTH}, 0, -0.5</GeoTransform>'
    Path(path).write_text(f'<VRTDataset rasterXSize="{SIDE}" rasterYSize="{SIDE}">{place}{bands}</VRTDataset>')


def write_nested_vrt(path='outer.vrt'):
    """A VRT of a VRT of tile.tif."""
    write_raster('tile.tif', image(), **UTM)
    write_vrt('inner.vrt', 'tile.tif')
    write_vrt(path, 'inner.vrt')


def write_boxes(path, names=('roof',), side=10, **options):
    """Squares in a row, one of each class."""
    boxes = [shapely.box(WEST + 2 + 11 * n, NORTH - 2 - side, WEST + 12 + 11 * n, NORTH - 2) for n in range(len(names))]
    columns = [np.array(names, object)]
    pyogrio.raw.write(
        path, shapely.to_wkb(boxes), columns, ['class'], geometry_type='Polygon', crs=UTM['crs'], **options
    )


def write_other_model(checkpoint, path):
    """The same network, with its classes' weights rotated."""
    content = torch.load(checkpoint, weights_only=True)
    for name in ('decode_head.conv_seg.weight', 'decode_head.conv_seg.bias'):
        content['state_dict'][name] = content['state_dict'][name].roll(1, 0)
    torch.save(content, path)
    return path


@contextmanager
def keeping_time(*paths):
    """Edit files as a tool does that preserves their modification times."""
    times = [os.stat(path).st_mtime_ns for path in paths]
    yield
    for path, time in zip(paths, times, strict=True):
        os.utime(path, ns=(time, time))


def truncate(path, fraction=0.9):
    os.truncate(path, int(os.path.getsize(path) * fraction))


def snapshot(folder):
    """Every file's bytes, and every folder, hidden ones too."""
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() if path.is_file() else None
        for path in Path(folder).rglob('*')
    }


def contents(folder):
    """The same, but for a GeoPackage, which holds the time of writing, its features."""
    found = snapshot(folder)
    for name in (name for name in found if name.endswith('.gpkg')):
        meta, _, shapes, columns = pyogrio.raw.read(Path(folder, name))
        found[name] = meta['crs'], list(shapes), [repr(column.tolist()) for column in columns]
    return found


def assert_same_contents(folder, other):
    left, right = contents(folder), contents(other)
    assert sorted(left) == sorted(right)
    assert [name for name in left if left[name] != right[name]] == []


def show_in_gis(path):
    """Store a raster's statistics beside it, as QGIS does on opening it."""
    with rasterio.open(path) as raster:
        raster.stats()
    assert 'STATISTICS_MEAN' in Path(f'{path}.aux.xml').read_text()
