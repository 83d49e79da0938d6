"""Rasters and polygons on a disk that fills, and under odd names. The sparse COG against GDAL's own."""

import errno
import os
import sqlite3
import struct
import sys
from contextlib import closing, contextmanager

import cv2
import numpy as np
import pyogrio
import pytest
import rasterio
from rasterio.control import GroundControlPoint
from rasterio.windows import Window

from mmrs.geo import sparse_cog
from mmrs.geo.pixel_grid import PixelGrid
from mmrs.geo.polygon_files import read_polygon_metadata, write_polygons
from mmrs.geo.polygonize import polygonize
from mmrs.geo.sparse_cog import sparse_cog_writer
from mmrs.geo.writing import ImageWriter, cog_writer, tiled_writer, write_class_metadata

from ..helpers import UTM, blocky_labels
from .label_blocks import label_blocks

LABELS = blocky_labels(40, 600, block=16)
GRID = PixelGrid(*LABELS.shape, UTM['transform'], rasterio.CRS.from_string(UTM['crs']))
METADATA = {'made: from=': ' "a"\n<b> & \udcff'}


def write_cog(path):
    with cog_writer(path, 1, 'uint8', 'nearest', nodata=255, **GRID.profile()) as out:
        write_class_metadata(out.raster, range(3), list('abc'), [(1, 2, 3)] * 3)
        out.append(LABELS[None])


def write_sparse_cog(path):
    with sparse_cog_writer(path, 1, 'uint8', 'nearest', nodata=255, **GRID.profile()) as out:
        out.write(LABELS[None], 0, np.arange(GRID.width))


def write_bands(path, valid=LABELS >= 0):
    with tiled_writer(path, 3, 'uint8', compress='packbits', interleave='band', **GRID.profile()) as out:
        ImageWriter(out).write(np.array([LABELS] * 3), valid, GRID.whole)
        out.update_tags(LATE='moves the directory to the end of the file')


def write_masked_bands(path):
    write_bands(path, LABELS > 0)


def write_regions(path):
    write_polygons(polygonize(label_blocks(LABELS, 512)), GRID, range(3), list('abc'), path, METADATA)


each_format = pytest.mark.parametrize(
    ('write', 'suffix'),
    [
        *((write, '.tif') for write in (write_cog, write_sparse_cog, write_bands, write_masked_bands)),
        *((write_regions, suffix) for suffix in ('.gpkg', '.geojson')),
    ],
)


@pytest.fixture(autouse=True)
def _fixed_date():
    pyogrio.set_gdal_config_options({'OGR_CURRENT_DATE': '2000-01-01T00:00:00.000Z'})
    yield
    pyogrio.set_gdal_config_options({'OGR_CURRENT_DATE': None})


@contextmanager
def file_size_limit(size):
    resource = pytest.importorskip('resource')
    previous = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, previous[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, previous)


@each_format
def test_a_file_is_whole_or_absent_wherever_the_disk_fills(tmp_path, write, suffix):
    write(path := tmp_path / f'a{suffix}')
    whole = path.read_bytes()
    path.unlink()
    for missing in {*np.geomspace(1, len(whole), 12, dtype=int), *np.linspace(1, len(whole), 8, dtype=int)}:
        with pytest.raises(OSError, match=f'a{suffix} could not be written') as raised:  # noqa: SIM117
            with file_size_limit(len(whole) - missing):
                write(path)
        assert raised.value.errno == errno.EFBIG and not os.listdir(tmp_path)
    with file_size_limit(3 * len(whole)):
        write(path)
    assert path.read_bytes() == whole


@pytest.mark.skipif(sys.platform != 'linux', reason='other systems refuse such names')
@each_format
def test_an_odd_name_gets_the_same_file(tmp_path, write, suffix):
    write(plain := tmp_path / f'plain{suffix}')
    for stem in (os.fsdecode(b'caf\xe9'), 'two\nlines', '"it\'s" ?#!%41;'):
        write(path := tmp_path / stem / f'{stem}{suffix}')
        assert os.listdir(path.parent) == [path.name] and path.read_bytes() == plain.read_bytes()
        assert suffix == '.tif' or read_polygon_metadata(path) == METADATA


@pytest.mark.parametrize('name', ['a.gpkg', 'a.geojson'])
def test_only_a_whole_file_of_ours_has_metadata(tmp_path, name):
    path = tmp_path / name
    assert read_polygon_metadata(path) == {} and not path.exists()
    write_regions(path)
    assert read_polygon_metadata(path) == METADATA and os.listdir(tmp_path) == [name]
    whole = path.read_bytes()
    for size in (0, 50, len(whole) // 2, len(whole) - 2):
        path.write_bytes(whole[:size])
        assert read_polygon_metadata(path) == {}
    write_polygons([], GRID, [], [], path)
    assert read_polygon_metadata(path) == {}


def test_gdal_can_search_and_edit_the_geopackage(tmp_path):
    write_regions(path := tmp_path / 'a.gpkg')
    meta, _, shapes, columns = pyogrio.raw.read(path)
    layer = {'layer': 'classes', 'geometry_type': 'Polygon', 'crs': meta['crs']}
    pyogrio.raw.write(tmp_path / 'gdal.gpkg', shapes, columns, meta['fields'], **layer)
    found = []
    for each in (path, tmp_path / 'gdal.gpkg'):
        pyogrio.raw.write(each, shapes[:1], [column[:1] for column in columns], meta['fields'], append=True, **layer)
        info, near = pyogrio.read_info(each), pyogrio.read_bounds(each, bbox=(400000, 5799990, 400050, 5800000))[0]
        with closing(sqlite3.connect(each)) as database:
            queries = (
                'geom FROM classes',
                'id FROM rtree_classes_geom',
                "name FROM sqlite_master WHERE type = 'trigger'",
            )
            tables = [set(database.execute(f'SELECT {query}')) for query in queries]
        found.append((info['features'], info['total_bounds'], info['capabilities'], sorted(near), tables))
    assert found[0] == found[1]


POINTS = [GroundControlPoint(row, column, column, -row) for row, column in ((0, 0), (0, 90), (70, 0))]


@pytest.mark.parametrize(
    ('count', 'dtype', 'nodata', 'resampling', 'georeference', 'limits'),
    [
        (1, 'uint8', 255, 'nearest', UTM, {}),
        (1, 'uint16', 65535, 'nearest', {'gcps': POINTS, 'crs': UTM['crs']}, {'_MAX_CLASSIC_BYTES': 0}),
        (2, 'float32', np.nan, 'average', UTM, {'_MAX_EMPTY_BYTES': 0}),
    ],
)
def test_a_sparse_cog_reads_like_gdals(tmp_path, monkeypatch, count, dtype, nodata, resampling, georeference, limits):
    for name, value in limits.items():
        monkeypatch.setattr(sparse_cog, name, value)
    pixels, columns = np.full((count, 600, 1600), nodata, dtype), np.r_[8:40, 500:524, 1580:1600]
    pixels[:, 480:540, columns] = [blocky_labels(60, len(columns), seed=band, block=4) for band in range(count)]
    profile = {'height': 600, 'width': 1600, 'nodata': nodata, **georeference}
    with (
        cog_writer(tmp_path / 'gdal.tif', count, dtype, resampling, **profile) as dense,
        sparse_cog_writer(tmp_path / 'sparse.tif', count, dtype, resampling, **profile) as sparse,
    ):
        for out in (dense, sparse):
            write_class_metadata(out.raster, range(3), ['a', 'forêt', 'c'], [(1, 2, 3)] * 3)
        dense.append(pixels)
        for top in (480, 500, 520):
            sparse.write(pixels[:, top : top + 20, columns], top, columns)

    def describe(name):
        with rasterio.open(tmp_path / name) as raster:
            tags = raster.tags(), raster.tags(ns='IMAGE_STRUCTURE')['LAYOUT'], raster.overviews(1), raster.descriptions
            places = raster.crs, raster.transform, [(point.row, point.x) for point in raster.gcps[0]], raster.gcps[1]
            levels = [raster.read(out_shape=(600 // factor, 1600 // factor)) for factor in (1, 2, 4)]
            colours = count == 1 and raster.colormap(1)[1]
            return (
                tags,
                places,
                colours,
                raster.nodata,
                raster.block_shapes,
                levels,
                raster.read(window=Window(9, 490, 9, 9)),
            )

    np.testing.assert_equal(describe('sparse.tif'), describe('gdal.tif'))
    content, end = (tmp_path / 'sparse.tif').read_bytes(), None
    for level in (1, 0, None):  # the layout that the file declares
        with rasterio.open(tmp_path / 'sparse.tif', overview_level=level) as raster:
            for (row, column), _ in raster.block_windows(1):
                items = (raster.get_tag_item(f'BLOCK_{item}_{column}_{row}', 'TIFF', 1) for item in ('OFFSET', 'SIZE'))
                if all(place := [int(item or 0) for item in items]):
                    assert (
                        end in (None, place[0] - 4) and struct.unpack_from('<I', content, place[0] - 4)[0] == place[1]
                    )
                    end = sum(place) + 4
                    assert content[end - 8 : end - 4] == content[end - 4 : end]
    assert end == len(content)
    if dtype == 'uint8':
        assert (cv2.imread(str(tmp_path / 'sparse.tif')).any(2) == (pixels[0] != 255)).all()
