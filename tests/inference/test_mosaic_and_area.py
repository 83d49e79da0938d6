"""--mosaic, --area, and the polygons with --min-area and --simplify."""

from types import SimpleNamespace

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


def read_polygons(path):
    _, _, shapes, (values, _, areas, _) = pyogrio.raw.read(path)
    return SimpleNamespace(shapes=shapely.from_wkb(shapes), values=values, areas=areas)


@pytest.fixture(scope='module')
def whole(model, tmp_path_factory):
    """A folder with the whole scene, its map and its probabilities."""
    folder = tmp_path_factory.mktemp('whole')
    predict_scene(model, write_raster(folder / 'scene.tif', IMAGE, **UTM), folder / 'map.tif', probabilities=True)
    return folder


def test_a_mosaic_of_tiles_gives_the_map_of_the_whole(cli, tiny, whole, tmp_path, monkeypatch):
    monkeypatch.setattr('mmrs.sources.mosaic._MAX_OPEN_TILES', 2)
    for name, rows, columns in zip(
        'cadb', [(0, 90), (0, 90), (80, 200), (90, 200)], [(0, 101), (101, 230)] * 2, strict=True
    ):
        write_tile(tmp_path / f'{name}.tif', rows, columns)
    args = ('predict', tiny.checkpoint, tmp_path, '--mosaic', '--out', tmp_path / 'map.tif', '--preview')
    cli(*args)
    np.testing.assert_array_equal(read_raster(tmp_path / 'map.tif'), read_raster(whole / 'map.tif'))
    with rasterio.open(tmp_path / 'map.tif') as raster:
        assert (raster.crs, raster.transform) == (UTM['crs'], UTM['transform'])
    assert 'Skipped' in cli(*args)
    write_tile(tmp_path / 'b.tif', (90, 200), (120, 230))
    assert '--overwrite' in cli.fails(*args)
    cli(*args, '--overwrite')
    assert (read_raster(tmp_path / 'map.tif') == 255).sum() == 110 * 19


def test_a_tile_on_another_grid_is_resampled_and_an_incompatible_one_is_named(model, whole, tmp_path):
    write_tile(tmp_path / 'in/a.tif', (0, 200), (0, 112))
    finer = Affine(0.25, 0, 400056, 0, -0.25, 5800000)
    write_raster(tmp_path / 'in/b.tif', IMAGE[:, :, 112:].repeat(2, 1).repeat(2, 2), crs=UTM['crs'], transform=finer)
    labels = read_raster(predict_scene(model, tmp_path / 'in', tmp_path / 'map.tif', mosaic=True))
    assert np.mean(labels == read_raster(whole / 'map.tif')) > 0.97
    write_raster(tmp_path / 'in/photo.png', IMAGE[:1])
    with pytest.raises(InputError, match=r'(?s)photo.png has no georeference.*differ in their bands'):
        predict_scene(model, tmp_path / 'in', tmp_path / 'other.tif', mosaic=True)


@pytest.mark.parametrize('crs', [UTM['crs'], 'EPSG:4326'])
def test_only_the_area_is_read_and_predicted(model, whole, tmp_path, monkeypatch, crs):
    ring = shapely.Point(40.2, 50.1).buffer(20.3) - shapely.Point(40, 50).buffer(6.3)
    shape = ring | shapely.box(200.2, 180.2, 260, 260)
    was_read, read = np.zeros(IMAGE.shape[1:], bool), FileImagery.read

    def recording_read(self, window=None, size=None):
        was_read[window.toslices()] = True
        return read(self, window, size)

    monkeypatch.setattr(FileImagery, 'read', recording_read)
    predict_scene(model, whole / 'scene.tif', tmp_path / 'map.tif', area=write_area(tmp_path / 'a.gpkg', shape, crs))
    inside = rasterio.features.rasterize([shape], was_read.shape) > 0
    np.testing.assert_array_equal(
        read_raster(tmp_path / 'map.tif'), np.where(inside, read_raster(whole / 'map.tif'), 255)
    )
    assert not was_read[~scipy.ndimage.maximum_filter(inside, 2 * 32 + 1)].any()


def test_scenes_that_the_area_misses_get_no_map(cli, tiny, tmp_path):
    write_tile(tmp_path / 'in/near.tif', (0, 50), (0, 50))
    write_tile(tmp_path / 'in/far.tif', (100, 150), (0, 50))
    args = ('predict', tiny.checkpoint, tmp_path / 'in', '--out', tmp_path / 'out', '--area')
    cli(*args, write_area(tmp_path / 'a.gpkg', shapely.box(5, 5, 20, 20)))
    assert [path.name for path in (tmp_path / 'out').iterdir()] == ['near.tif']
    assert 'No polygon of --area' in cli.fails(*args, write_area(tmp_path / 'b.gpkg', shapely.box(900, 5, 920, 20)))
    assert 'holds no polygons' in cli.fails(*args, write_area(tmp_path / 'c.gpkg', shapely.Point(5, 5)))


def test_polygons_carry_their_area_and_confidence(model, whole, tmp_path):
    predict_scene(model, whole / 'scene.tif', tmp_path / 'map.tif', polygons='gpkg')
    _, _, shapes, (values, _, areas, confidence) = pyogrio.raw.read(tmp_path / 'map.gpkg')
    probabilities, shapes = read_raster(whole / 'map.probabilities.tif'), shapely.from_wkb(shapes)
    polygon_ids = rasterio.features.rasterize(
        zip(shapes, range(len(shapes)), strict=True), IMAGE.shape[1:], transform=UTM['transform']
    )
    np.testing.assert_array_equal(values[polygon_ids], read_raster(whole / 'map.tif'))
    np.testing.assert_allclose(areas, shapely.area(shapes))
    expected = scipy.ndimage.mean(probabilities.max(0), polygon_ids, range(len(shapes)))
    np.testing.assert_allclose(confidence, expected, atol=0.0021)


def test_min_area_sieves_both_the_map_and_the_polygons(cli, tiny, tmp_path):
    speckled = painted(
        scipy.ndimage.gaussian_filter(np.random.default_rng(0).random((3, 200, 230)), (0, 5, 5)).argmax(0)
    )
    args = ('predict', tiny.checkpoint, write_raster(tmp_path / 'scene.tif', speckled, **UTM), '--polygons', '--out')
    cli(*args, tmp_path / 'plain.tif')
    cli(*args, tmp_path / 'sieved.tif', '--min-area', 30)
    cli(*args, tmp_path / 'simplified.tif', '--min-area', 30, '--simplify', 1)
    plain, sieved, simplified = (read_polygons(tmp_path / f'{name}.gpkg') for name in ('plain', 'sieved', 'simplified'))
    assert plain.areas.min() < 30 <= sieved.areas.min()
    np.testing.assert_allclose(
        np.bincount(sieved.values, sieved.areas), np.bincount(read_raster(tmp_path / 'sieved.tif').ravel()) / 4
    )
    assert shapely.count_coordinates(simplified.shapes) < shapely.count_coordinates(sieved.shapes) / 2
    assert simplified.areas.sum() == pytest.approx(200 * 230 / 4)
    assert 'Add --polygons' in cli.fails(*args[:3], '--out', tmp_path / 'other.tif', '--simplify', 1)
