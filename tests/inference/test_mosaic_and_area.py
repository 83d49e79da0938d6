"""Mosaics, areas and tidy polygons."""

import numpy as np
import pyogrio
import pytest
import rasterio.features
import scipy.ndimage
import shapely
from affine import Affine

from mmrs import InputError, predict_scene
from mmrs.geo.raster import FileImagery

from ..helpers import UTM, blocky_labels, painted, read_raster, write_area, write_raster

IMAGE = painted(blocky_labels(200, 230, block=16))


def write_tile(path, rows, columns, image=IMAGE):
    transform = Affine(0.5, 0, 400000 + columns[0] / 2, 0, -0.5, 5800000 - rows[0] / 2)
    return write_raster(path, image[:, slice(*rows), slice(*columns)], crs=UTM['crs'], transform=transform)


@pytest.fixture(scope='module')
def whole(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp('whole')
    predict_scene(model, write_raster(folder / 'scene.tif', IMAGE, **UTM), folder / 'map.tif', probabilities=True)
    return folder


def test_a_mosaic_of_tiles_gives_the_map_of_the_whole(cli, tiny, whole, tmp_path, monkeypatch):
    monkeypatch.setattr('mmrs.sources.mosaic._MAX_OPEN', 2)
    for name, rows, columns in zip(
        'cadb', [(0, 90), (0, 90), (80, 200), (90, 200)], [(0, 101), (101, 230)] * 2, strict=True
    ):
        write_tile(tmp_path / f'{name}.tif', rows, columns)
    words = ('predict', tiny.checkpoint, tmp_path, '--mosaic', '--out', tmp_path / 'map.tif', '--preview')
    cli(*words)
    np.testing.assert_array_equal(read_raster(tmp_path / 'map.tif'), read_raster(whole / 'map.tif'))
    with rasterio.open(tmp_path / 'map.tif') as raster:
        assert (raster.crs, raster.transform) == (UTM['crs'], UTM['transform'])
    assert 'Skipped' in cli(*words)
    write_tile(tmp_path / 'b.tif', (90, 200), (120, 230))
    assert '--overwrite' in cli.fails(*words)
    cli(*words, '--overwrite')
    assert (read_raster(tmp_path / 'map.tif') == 255).sum() == 110 * 19


def test_a_tile_on_another_grid_is_resampled_and_a_stranger_is_named(model, whole, tmp_path):
    write_tile(tmp_path / 'in/a.tif', (0, 200), (0, 112))
    finer = Affine(0.25, 0, 400056, 0, -0.25, 5800000)
    write_raster(tmp_path / 'in/b.tif', IMAGE[:, :, 112:].repeat(2, 1).repeat(2, 2), crs=UTM['crs'], transform=finer)
    labels = read_raster(predict_scene(model, tmp_path / 'in', tmp_path / 'map.tif', mosaic=True))
    assert np.mean(labels == read_raster(whole / 'map.tif')) > 0.97
    write_raster(tmp_path / 'in/photo.png', IMAGE[:1])
    with pytest.raises(InputError, match=r'(?s)photo.png has no georeference.*differ in their bands'):
        predict_scene(model, tmp_path / 'in', tmp_path / 'other.tif', mosaic=True)


@pytest.mark.parametrize('crs', [UTM['crs'], 'EPSG:4326'])
def test_only_the_area_is_read_and_mapped(model, whole, tmp_path, monkeypatch, crs):
    shape = shapely.Point(40.2, 50.1).buffer(20.3) - shapely.Point(40, 50).buffer(6.3) | shapely.box(
        200.2, 180.2, 260, 260
    )
    was_read, read = np.zeros(IMAGE.shape[1:], bool), FileImagery.read

    def watched(self, window=None, size=None):
        was_read[window.toslices()] = True
        return read(self, window, size)

    monkeypatch.setattr(FileImagery, 'read', watched)
    predict_scene(model, whole / 'scene.tif', tmp_path / 'map.tif', area=write_area(tmp_path / 'a.gpkg', shape, crs))
    inside = rasterio.features.rasterize([shape], was_read.shape) > 0
    np.testing.assert_array_equal(
        read_raster(tmp_path / 'map.tif'), np.where(inside, read_raster(whole / 'map.tif'), 255)
    )
    assert not was_read[~scipy.ndimage.maximum_filter(inside, 2 * 32 + 1)].any()


def test_scenes_that_the_area_misses_get_no_map(cli, tiny, tmp_path):
    write_tile(tmp_path / 'in/near.tif', (0, 50), (0, 50))
    write_tile(tmp_path / 'in/far.tif', (100, 150), (0, 50))
    words = ('predict', tiny.checkpoint, tmp_path / 'in', '--out', tmp_path / 'out', '--area')
    cli(*words, write_area(tmp_path / 'a.gpkg', shapely.box(5, 5, 20, 20)))
    assert [path.name for path in (tmp_path / 'out').iterdir()] == ['near.tif']
    assert 'No polygon of --area' in cli.fails(*words, write_area(tmp_path / 'b.gpkg', shapely.box(900, 5, 920, 20)))
    assert 'holds no polygons' in cli.fails(*words, write_area(tmp_path / 'c.gpkg', shapely.Point(5, 5)))


def test_polygons_carry_their_area_and_confidence(model, whole, tmp_path):
    predict_scene(model, whole / 'scene.tif', tmp_path / 'map.tif', polygons='gpkg')
    _, _, shapes, (values, _, areas, confidence) = pyogrio.raw.read(tmp_path / 'map.gpkg')
    probabilities, shapes = read_raster(whole / 'map.probabilities.tif'), shapely.from_wkb(shapes)
    numbers = rasterio.features.rasterize(
        zip(shapes, range(len(shapes)), strict=True), IMAGE.shape[1:], transform=UTM['transform']
    )
    np.testing.assert_array_equal(values[numbers], read_raster(whole / 'map.tif'))
    np.testing.assert_allclose(areas, shapely.area(shapes))
    expected = scipy.ndimage.mean(probabilities.max(0), numbers, range(len(shapes)))
    np.testing.assert_allclose(confidence, expected, atol=0.0021)


def test_specks_go_from_the_map_and_the_polygons_alike(cli, tiny, tmp_path):
    speckled = painted(
        scipy.ndimage.gaussian_filter(np.random.default_rng(0).random((3, 200, 230)), (0, 5, 5)).argmax(0)
    )
    words = ('predict', tiny.checkpoint, write_raster(tmp_path / 'scene.tif', speckled, **UTM), '--polygons', '--out')
    cli(*words, tmp_path / 'plain.tif')
    cli(*words, tmp_path / 'tidy.tif', '--min-area', 30)
    cli(*words, tmp_path / 'simple.tif', '--min-area', 30, '--simplify', 1)
    plain, tidy, simple = (pyogrio.raw.read(tmp_path / f'{name}.gpkg') for name in ('plain', 'tidy', 'simple'))
    assert plain[3][2].min() < 30 <= tidy[3][2].min()
    np.testing.assert_allclose(
        np.bincount(tidy[3][0], tidy[3][2]), np.bincount(read_raster(tmp_path / 'tidy.tif').ravel()) / 4
    )
    corners = [shapely.get_num_coordinates(shapely.from_wkb(each[2])).sum() for each in (tidy, simple)]
    assert corners[1] < corners[0] / 2 and simple[3][2].sum() == pytest.approx(200 * 230 / 4)
    assert 'Add --polygons' in cli.fails(*words[:3], '--out', tmp_path / 'other.tif', '--simplify', 1)
