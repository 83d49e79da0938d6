"""--mosaic, --area, and the polygons with --min-area and --simplify."""

import os
import shutil
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pyogrio
import pytest
import rasterio.features
import rasterio.shutil
import scipy.ndimage
import shapely
from affine import Affine
from rasterio.windows import Window

from mmrs import InputError, predict_scene
from mmrs.geo.geopackage import GeoPackageWriter
from mmrs.geo.raster import FileImagery
from mmrs.geo.sieve import sieve
from mmrs.geo.sparse_cog import SparseWriter
from mmrs.inference import outputs
from mmrs.inference.tiling.blender import Blender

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
    assert sorted(os.listdir(tmp_path / 'out')) == ['near.tif', 'near.tif.aux.xml']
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


@pytest.mark.parametrize(('window', 'overlap'), [(32, 0), (48, 30)])
def test_an_area_of_several_parts_gives_the_outputs_of_the_masked_whole(model, tmp_path, monkeypatch, window, overlap):
    monkeypatch.setattr('mmrs.inference.polygons.POLYGON_BLOCK', 48)
    # The boxes end exactly where windows do, and their columns are side by side in a strip.
    boxes = shapely.box(0, 0, 32, 32), shapely.box(128, 0, 160, 32), shapely.box(128, 96, 230, 110)
    shape = shapely.union_all([*boxes, shapely.LineString([(3.3, 50.1), (90.2, 108.4)]).buffer(2.2)])
    image = painted(blocky_labels(110, 230, block=6))
    scene, area = write_raster(tmp_path / 'scene.tif', image, **UTM), write_area(tmp_path / 'a.gpkg', shape)
    options = {'window': window, 'overlap': overlap, 'probabilities': True, 'batch_size': 16}
    predict_scene(model, scene, tmp_path / 'whole.tif', **options)
    predict_scene(model, scene, tmp_path / 'map.tif', area=area, min_area=12, polygons='gpkg', areas=True, **options)

    inside = rasterio.features.rasterize([shape], image.shape[1:]) > 0
    probabilities = np.where(inside, read_raster(tmp_path / 'whole.probabilities.tif'), np.nan)
    np.testing.assert_allclose(read_raster(tmp_path / 'map.probabilities.tif'), probabilities, atol=1e-5)
    plain, labels = np.where(inside, read_raster(tmp_path / 'whole.tif'), 255), read_raster(tmp_path / 'map.tif')
    strips = np.split(plain, range(window - overlap, 110 - overlap, window - overlap))
    np.testing.assert_array_equal(labels, np.concatenate(list(sieve(lambda: strips, 48))))
    assert (labels != plain).any()
    table = np.genfromtxt(tmp_path / 'map.areas.csv', delimiter=',', skip_header=1)
    np.testing.assert_array_equal(table[:, 2], np.bincount(labels[inside], minlength=3))
    _, _, shapes, (values, _, _, confidence) = pyogrio.raw.read(tmp_path / 'map.gpkg')
    numbered = zip(shapely.from_wkb(shapes), range(len(shapes)), strict=True)
    ids = rasterio.features.rasterize(numbered, labels.shape, -1, transform=UTM['transform'], dtype='int32')
    np.testing.assert_array_equal(np.append(values, 255)[ids], labels)
    expected = scipy.ndimage.mean(probabilities.max(0), np.where(plain == labels, ids, -1), range(len(shapes)))
    np.testing.assert_allclose(confidence, expected, atol=0.0021)


def write_sparse(path, side, corners, shift=0, nodata=0):
    """Write a large GeoTIFF that has imagery only at these points of its diagonal."""
    profile = {'crs': UTM['crs'], 'transform': Affine(0.5, 0, 400000 + shift / 2, 0, -0.5, 5800000 - shift / 2)}
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(
        path, 'w', 'GTiff', side, side, 3, dtype='uint8', nodata=nodata, tiled=True, sparse_ok=True, **profile
    ) as raster:
        for corner in corners:
            raster.write(IMAGE, window=Window(corner, corner, 230, 200))
    return path


@pytest.fixture
def work(monkeypatch):
    """A counter of what a prediction reads, blends, traces, measures and compresses."""
    counts = Counter()

    def count(owner, name, amount=lambda *args: 1):
        function = getattr(owner, name)

        def counting(*args, **kwargs):
            counts[name] += amount(*args, **kwargs)
            return function(*args, **kwargs)

        monkeypatch.setattr(owner, name, counting)

    count(FileImagery, 'read', lambda self, window=None, size=None: (window or self).width * (window or self).height)
    count(Blender, 'add')
    count(outputs.MapEncoding, 'encode', lambda self, labels: labels.size)
    count(outputs.MapEncoding, 'decode', lambda self, stored: stored.size)
    count(SparseWriter, '_store')
    monkeypatch.setattr(outputs, 'save_figure', lambda figure, path, metadata: path.touch())
    return counts


@pytest.mark.parametrize('kind', ['GeoTIFF', 'VRT', 'mosaic'])
def test_the_work_for_an_area_does_not_grow_with_the_raster(model, tmp_path, work, kind):
    found = []
    for side in (6144, 64512):
        folder, far = tmp_path / str(side), side - 1536  # at the same place among the windows and blocks
        scene = write_sparse(
            folder / 'in/a.tif', side // 2 if kind == 'mosaic' else side, [0] + [far] * (kind != 'mosaic')
        )
        if kind == 'mosaic':
            scene = write_sparse(folder / 'in/b.tif', side // 2, [far - side // 2], side // 2).parent
        elif kind == 'VRT':
            rasterio.shutil.copy(scene, scene := folder / 'in/a.vrt', driver='VRT')
        shape = shapely.box(60, 60, 90, 90) | shapely.box(far + 60, far + 60, far + 90, far + 90)
        options = {'polygons': 'gpkg', 'areas': True, 'min_area': 2, 'mosaic': kind == 'mosaic', 'preview': True}
        options['resample'] = kind == 'VRT' and 0.25
        work.clear()
        predict_scene(model, scene, folder / 'map.tif', area=write_area(folder / 'a.gpkg', shape), **options)
        found.append(dict(work))
        with rasterio.open(folder / 'map.tif') as raster:
            assert raster.shape == (side, side) and raster.transform == UTM['transform']
            assert (raster.read(1, window=Window(far, far, 200, 200)) != 255).sum() == 900
        assert read_polygons(folder / 'map.gpkg').areas.sum() == 2 * 900 / 4
    assert all(0 < found[1][name] < 2 * found[0][name] for name in ('read', 'add', 'encode', 'decode', '_store')), found


def test_an_area_looks_for_undeclared_margins_only_if_one_is_near(model, tmp_path, work):
    image = np.tile(IMAGE, (1, 4, 6))
    image[:, :, :200] = image[:, 400:404, 900:904] = 0
    scene = write_raster(tmp_path / 'scene.tif', image, **UTM)
    for name, left, valid in (('far', 880, 40 * 40), ('near', 190, 30 * 40)):
        area = write_area(tmp_path / f'{name}.area.gpkg', shapely.box(left, 380, left + 40, 420))
        work.clear()
        assert (read_raster(predict_scene(model, scene, tmp_path / f'{name}.tif', area=area)) != 255).sum() == valid
        assert (work['read'] < image[0].size / 10) == (name == 'far')


@pytest.mark.parametrize('rerun', [{'polygons': 'gpkg'}, {}])
def test_a_run_that_was_killed_during_the_polygons_leaves_nothing_after_the_next(model, tmp_path, monkeypatch, rerun):
    scene, out = write_raster(tmp_path / 'scene.tif', IMAGE[:, :32, :224].repeat(4, 1), **UTM), tmp_path / 'out'
    with monkeypatch.context() as patch:  # a kill leaves the folder as it is at that moment
        patch.setattr(GeoPackageWriter, 'finish', lambda self: shutil.copytree(tmp_path / 'killed', out))
        predict_scene(model, scene, tmp_path / 'killed/map.tif', polygons='gpkg')
    assert {'.map.gpkg.partial', '.map.tif.parts.partial', 'map.tif'} <= set(os.listdir(out))
    predict_scene(model, scene, out / 'map.tif', **rerun)
    assert set(os.listdir(out)) == {'map.tif', 'map.tif.aux.xml', *(f'map.{suffix}' for suffix in rerun.values())}
