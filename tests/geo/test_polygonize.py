import json

import numpy as np
import pyogrio
import pytest
import rasterio.features
import scipy.ndimage
import shapely
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from rasterio.control import GroundControlPoint

from mmrs import InputError
from mmrs.geo.outlines import SpooledOutline
from mmrs.geo.pixel_grid import PixelGrid
from mmrs.geo.polygon_files import write_polygons
from mmrs.geo.polygonize import polygonize
from mmrs.geo.sieve import sieve

from ..helpers import UTM
from .label_blocks import label_blocks


@st.composite
def label_maps(draw):
    """Draw label maps, from pure noise, which has every kind of corner, to smooth blobs. Some have nodata."""
    generator = np.random.default_rng(draw(st.integers(0, 9999)))
    noise = generator.random((draw(st.integers(2, 4)), draw(st.integers(1, 40)), draw(st.integers(1, 40))))
    labels = scipy.ndimage.gaussian_filter(noise, (0, *[draw(st.sampled_from([0, 0.7, 2]))] * 2)).argmax(0)
    return np.where(labels == 2, 255, labels).astype(np.uint8)


def polygonize_in_blocks(labels, side, tolerance=0, confidence=None):
    return [region for batch in polygonize(label_blocks(labels, side, confidence), tolerance) for region in batch]


@given(labels=label_maps(), side=st.integers(1, 12))
def test_blocks_give_the_polygons_that_gdal_finds_in_the_whole_map(labels, side):
    confidence = np.random.default_rng(0).random(labels.shape)
    found = polygonize_in_blocks(labels, side, confidence=confidence)
    expected = [
        (shapely.geometry.shape(shape), value) for shape, value in rasterio.features.shapes(labels, labels != 255)
    ]
    assert len(found) == len(expected)
    for region in found:
        outline = region.outline()
        assert outline.is_valid and any(value == region.label and outline.equals(shape) for shape, value in expected)
        inside = rasterio.features.rasterize([outline], labels.shape) > 0
        assert region.totals == pytest.approx([inside.sum(), inside.sum() / 4, confidence[inside].sum(), inside.sum()])


@given(labels=label_maps(), side=st.integers(2, 20), tolerance=st.sampled_from([1, 3, 10]))
def test_simplified_neighbours_leave_no_gap_or_overlap(labels, side, tolerance):
    outlines = [region.outline() for region in polygonize_in_blocks(labels, side, tolerance)]
    assert len(outlines) == len(polygonize_in_blocks(labels, side)) and shapely.is_valid(outlines).all()
    mapped = np.sum(labels != 255)
    assert shapely.area(outlines).sum() == pytest.approx(mapped)
    assert shapely.union_all(outlines).area == pytest.approx(mapped)
    assert not outlines or shapely.coverage_is_valid(outlines)


def test_simplifying_removes_stair_steps():
    labels = np.tri(200, dtype=np.uint8)
    plain, simple = (
        [region.outline() for region in polygonize_in_blocks(labels, 64, tolerance)] for tolerance in (0, 2)
    )
    assert shapely.get_num_coordinates(simple).sum() < shapely.get_num_coordinates(plain).sum() / 5
    assert shapely.hausdorff_distance(plain, simple).max() < 2


@given(labels=label_maps(), min_size=st.integers(2, 30), rows=st.integers(1, 12))
def test_small_regions_are_sieved_whatever_the_strips_and_nothing_else_changes(labels, min_size, rows):
    sieved = np.concatenate(list(sieve(lambda: np.split(labels, range(rows, len(labels), rows)), min_size)))

    def region_sizes(labels):
        found = np.zeros(labels.shape, int)
        for value in set(np.unique(labels)) - {255}:
            components = scipy.ndimage.label(labels == value)[0]
            found += np.bincount(components.ravel())[components] * (components > 0)
        return found

    is_kept = (region_sizes(labels) >= min_size) | (labels == 255)
    assert np.array_equal(sieved[is_kept], labels[is_kept]) and np.array_equal(sieved == 255, labels == 255)
    islands = region_sizes(np.where(labels == 255, 255, 0))
    assert np.all(region_sizes(sieved) >= np.minimum(min_size, islands))


def test_a_small_region_takes_the_class_of_its_largest_neighbour_as_in_gdal():
    labels = np.zeros((20, 20), np.uint8)
    labels[:, 8:], labels[9:11, 7:9], labels[3, 3] = 1, 2, 1
    sieved = np.concatenate(list(sieve(lambda: np.split(labels, 2), 5)))
    np.testing.assert_array_equal(sieved, rasterio.features.sieve(labels, 5))


@pytest.mark.parametrize('name', ['a.gpkg', 'a.geojson'])
@pytest.mark.parametrize('profile', [{**UTM, 'crs': rasterio.CRS.from_string(UTM['crs'])}, {}])
def test_every_batch_is_written_and_an_empty_map_gives_an_empty_file(tmp_path, name, profile):
    labels, grid = np.arange(8, dtype=np.uint8).repeat(4).reshape(8, 4) % 2, PixelGrid(8, 4, **profile)
    found = polygonize_in_blocks(labels, 2)
    write_polygons([[], found[:3], [], found[3:]], grid, [311, 512], ['forêt', '=水'], tmp_path / name)
    meta, _, _, (values, names, areas, confidence) = pyogrio.raw.read(tmp_path / name)
    assert list(meta['fields']) == ['value', 'class', 'area_m2', 'confidence']
    assert (
        sorted(zip(values, names, areas, confidence, strict=True))
        == [(311, 'forêt', 1, 1)] * 4 + [(512, '=水', 1, 1)] * 4
    )
    write_polygons([[]], grid, [311], ['forêt'], tmp_path / name)
    assert pyogrio.read_info(tmp_path / name)['features'] == 0 and [path.name for path in tmp_path.iterdir()] == [name]


NOISE = (np.random.default_rng(0).random((24, 30)) > 0.68).astype(np.uint8)  # class 0 percolates, and touches itself
POINTS = tuple(GroundControlPoint(row, x, 400000 + x, 5800000 + row) for row, x in ((0, 0), (0, 30), (24, 0)))
GRIDS = {
    'transform': PixelGrid(*NOISE.shape, UTM['transform'], rasterio.CRS.from_string(UTM['crs'])),
    'mirrored GCPs': PixelGrid(*NOISE.shape, crs=rasterio.CRS.from_string(UTM['crs']), gcps=POINTS),
    'antimeridian': PixelGrid(*NOISE.shape, Affine(0.125, 0, 179, 0, -0.125, 10), rasterio.CRS.from_epsg(4326)),
    'none': PixelGrid(*NOISE.shape),
}


def limit_batches(monkeypatch, points):
    for module in ('polygonize', 'polygon_files'):
        monkeypatch.setattr(f'mmrs.geo.{module}.MAX_BATCH_POINTS', points)


def write_noise(path, grid):
    blocks = label_blocks(NOISE, 8, np.full(NOISE.shape, np.nan))
    write_polygons(polygonize(blocks), grid, [7, 9], ['forêt', 'b'], path)
    _, _, shapes, fields = pyogrio.raw.read(path)
    shapes = shapely.normalize(shapely.from_wkb(shapes))
    order = np.lexsort(shapely.get_coordinates(shapely.centroid(shapes)).round(7).T)
    return shapes[order], [field[order].tolist() for field in fields[:3]], pyogrio.read_info(path)['total_bounds']


@pytest.mark.parametrize('suffix', ['.gpkg', '.geojson'])
@pytest.mark.parametrize('grid', GRIDS)
def test_a_large_polygon_is_written_in_parts_as_it_would_be_whole(tmp_path, monkeypatch, grid, suffix):
    shapes, fields, bounds = write_noise(tmp_path / f'whole{suffix}', GRIDS[grid])
    limit_batches(monkeypatch, 100)
    sizes, load = [], SpooledOutline.load
    monkeypatch.setattr(SpooledOutline, 'load', lambda self: sizes.append(self.num_points) or load(self))
    found = write_noise(path := tmp_path / f'parts{suffix}', GRIDS[grid])
    assert shapely.equals_exact(found[0], shapes, 2e-9).all() and found[1:] == (fields, pytest.approx(bounds))
    assert shapely.get_num_coordinates(shapes).max() > 400
    assert (max(sizes) > 100) == (grid == 'antimeridian' and suffix == '.geojson')
    if suffix == '.geojson' and grid != 'none':
        features = json.loads(path.read_bytes(), parse_constant=pytest.fail)['features']
        for polygon in shapely.get_parts([shapely.geometry.shape(feature['geometry']) for feature in features]):
            assert polygon.exterior.is_ccw and not any(ring.is_ccw for ring in polygon.interiors)


def test_a_polygon_past_the_geopackages_limit_is_refused(tmp_path, monkeypatch):
    limit_batches(monkeypatch, 100)
    monkeypatch.setattr('mmrs.geo.geopackage._MAX_GEOMETRY_BYTES', 5000)
    with pytest.raises(InputError, match=r'a.gpkg cannot hold a polygon of forêt.*--min-area'):
        write_noise(tmp_path / 'a.gpkg', GRIDS['none'])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize('pattern', [[[0, 1], [1, 0]], [[0, 0], [0, 1]]])
def test_no_batch_and_no_simplification_grows_with_the_map(monkeypatch, pattern):
    limit_batches(monkeypatch, 200)
    simplified, simplify = [], shapely.coverage_simplify

    def counting_simplify(polygons, *args, **kwargs):
        simplified.append(shapely.count_coordinates(polygons))
        return simplify(polygons, *args, **kwargs)

    monkeypatch.setattr(shapely, 'coverage_simplify', counting_simplify)
    for batch in polygonize(label_blocks(np.tile(np.uint8(pattern), (12, 24)), 8), 1):
        assert shapely.count_coordinates([each.shape for each in batch if shapely.is_geometry(each.shape)]) <= 400
    assert len(simplified) == 18 and max(simplified) <= 5 * 8 * 8
