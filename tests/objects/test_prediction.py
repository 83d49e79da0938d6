"""Objects in ``mmrs predict``, ``test``, ``evaluate`` and ``compare``."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
import torch
from affine import Affine

import mmrs
from mmrs.apis import export_model
from mmrs.datasets.terraces import draw_terraces
from mmrs.geo.measure import ground_resolution
from mmrs.geo.pixel_grid import PixelGrid, transform_shapes
from mmrs.geo.raster import read_grid
from mmrs.geo.vectors import VectorIndex
from mmrs.inference import polygons as polygons_module
from mmrs.inference.backends.torch_backend import TorchBackend
from mmrs.sources.vector_files import read_layers

from ..helpers import UTM, read_raster, torchrun, write_area, write_raster
from .shapes import assert_same_objects, best_ious, perfect_cores, to_ids

HOUSES = draw_terraces(700, 8)[1]
TRUE = to_ids(HOUSES, (700, 700))[:, :560].copy()


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def predict_perfectly(cli, town, monkeypatch):
    """Return a function that predicts a scene of ids with a network that reads the right answer from the pixels."""

    def read_answer(self, windows):
        is_house = windows[:, :1] / 255
        return torch.cat((0.9 - 0.8 * is_house, 0.1 + 0.8 * is_house, windows[:, 1:2] / 255), 1)

    def predict(ids, name, *flags, run=cli):
        if not Path('scene.tif').exists():
            write_raster('scene.tif', np.uint8([255 * (ids > 0), perfect_cores(ids), np.full_like(ids, 9)]), **UTM)
        return run('predict', town.checkpoint, 'scene.tif', '--out', f'{name}.tif', '--engine', 'torch', *flags)

    monkeypatch.setattr(TorchBackend, '__call__', read_answer)
    return predict


def read_polygons(path):
    """Return the polygons in pixels, and their fields."""
    meta, _, shapes, columns = pyogrio.raw.read(path)
    return transform_shapes(shapely.from_wkb(shapes), ~UTM['transform']), dict(
        zip(meta['fields'], columns, strict=True)
    )


def predict_in_every_way(predict, ids, monkeypatch):
    """Return the objects, after checking that other strips and several ranks give the same."""
    predict(ids, 'one', '--window', 256)
    predict(ids, 'thin', '--window', 200, '--overlap', 77)
    monkeypatch.setenv('SLURM_NTASKS', '3')
    for rank in '210':
        monkeypatch.setenv('SLURM_PROCID', rank)
        assert ('shard' in predict(ids, 'ranks', '--window', 128)) == (rank != '0')
    found = read_raster('one.objects.tif')
    for name in ('thin', 'ranks'):
        np.testing.assert_array_equal(read_raster(f'{name}.objects.tif'), found)
    return found


def test_any_strips_and_ranks_give_the_same_objects(predict_perfectly, monkeypatch):
    found = predict_in_every_way(predict_perfectly, TRUE, monkeypatch)
    ious = np.sort(best_ious(TRUE, found)[np.bincount(TRUE.ravel())[1:] > 100])
    assert ious[0] > 0.5 and ious[1] > 0.9  # the map's border leaves one house a neck, at which it is split
    np.testing.assert_array_equal(read_raster('one.tif'), found > 0)
    assert np.mean((found > 0) != (TRUE > 0)) < 1e-3


@pytest.mark.slow
def test_perfect_outputs_recover_98_percent_of_banepas_buildings(real_data, predict_perfectly, monkeypatch):
    grids = [read_grid(path) for path in (real_data / 'banepa/images').glob('*.tif')]
    left, top = min(grid.transform.c for grid in grids), max(grid.transform.f for grid in grids)
    whole = PixelGrid(
        8 * 512, 4 * 512, Affine(grids[0].transform.a, 0, left, 0, grids[0].transform.e, top), grids[0].crs
    )
    (layer,) = read_layers(real_data / 'banepa/buildings.geojson', None)
    true = to_ids(VectorIndex([(layer.shapes, layer.crs)], 'buildings').query(whole)[0], whole.shape)
    is_large = np.bincount(true.ravel())[1:] * ground_resolution(whole) ** 2 > 4
    recovered = best_ious(true, predict_in_every_way(predict_perfectly, true, monkeypatch))[is_large] > 0.5
    print(f'{recovered.sum()} of {len(recovered)} buildings were recovered')
    assert len(recovered) > 900 and recovered.mean() >= 0.98


@pytest.mark.parametrize('flags', [(), ('--simplify', 1), ('--regularize',)])
def test_each_object_has_a_polygon_and_a_count_and_all_polygons_tile_the_map(predict_perfectly, monkeypatch, flags):
    monkeypatch.setattr(polygons_module, '_TILE', 512)
    predict_perfectly(TRUE, 'map', '--window', 256, '--polygons', '--areas', *flags)
    ids, (shapes, fields) = read_raster('map.objects.tif'), read_polygons('map.gpkg')
    is_house = fields['class'] == 'house'
    assert sorted(fields['id'][is_house]) == list(range(1, ids.max() + 1)) and not fields['id'][~is_house].any()
    np.testing.assert_allclose(fields['area_m2'], shapely.area(shapes) / 4, rtol=1e-4)
    np.testing.assert_allclose(fields['confidence'], 0.9, atol=0.01)
    assert shapely.is_valid(shapes).all()
    assert [shapely.area(shapes).sum(), shapely.union_all(shapes).area] == pytest.approx([ids.size] * 2, abs=0.5)
    inner = shapely.get_coordinates(shapely.point_on_surface(shapes[is_house])).astype(int)
    np.testing.assert_array_equal(ids[inner[:, 1], inner[:, 0]], fields['id'][is_house])
    assert (np.median(shapely.get_num_coordinates(shapes[is_house])) == 5) or flags != ('--regularize',)
    with open('map.areas.csv', encoding='utf-8-sig') as file:
        assert [row['count'] for row in csv.DictReader(file)] == ['', str(ids.max())]
    assert 'already complete' in predict_perfectly(TRUE, 'map', '--window', 256, '--polygons', '--areas', *flags)


def test_only_leaves_the_background_out_and_is_part_of_the_files_record(cli, predict_perfectly):
    flags = '--window', 256, '--polygons', 'geojson'
    predict_perfectly(TRUE, 'map', *flags, '--only', 'houses')
    properties = [feature['properties'] for feature in json.loads(Path('map.geojson').read_bytes())['features']]
    assert {each['class'] for each in properties} == {'house'}
    assert len({each['id'] for each in properties}) == len(properties) == read_raster('map.objects.tif').max()
    assert 'with another --only or --regularize' in predict_perfectly(TRUE, 'map', *flags, run=cli.fails)
    assert 'The model has the classes background' in predict_perfectly(
        TRUE, 'x', *flags, '--only', 'car', run=cli.fails
    )
    assert 'Add --polygons' in predict_perfectly(TRUE, 'x', '--regularize', run=cli.fails)


def test_an_area_and_a_minimum_area_apply_to_the_objects(predict_perfectly):
    area = shapely.box(30, 520, 540, 690)
    flags = '--area', write_area('area.gpkg', area), '--min-area', 25, '--polygons', '--regularize'
    predict_perfectly(TRUE, 'map', '--window', 128, *flags)
    ids, labels = read_raster('map.objects.tif'), read_raster('map.tif')
    assert not ids[labels != 1].any() and np.bincount(ids.ravel()).min() >= 100
    inside = [number for number, house in enumerate(HOUSES, 1) if area.buffer(-40).contains(house)]
    assert inside and best_ious(TRUE, ids)[np.subtract(inside, 1)].min() > 0.9
    assert read_polygons('map.gpkg')[1]['id'].max() == ids.max()


def test_a_model_without_objects_squares_the_classes_that_are_named(cli, tiny):
    words = (
        'predict',
        tiny.checkpoint,
        tiny.data / 'img_dir/val/val0.tif',
        '--out',
        'map.tif',
        '--polygons',
        '--regularize',
    )
    assert 'Name them with --only' in cli.fails(*words)
    cli(*words, '--only', 'class_1')
    shapes, fields = read_polygons('map.gpkg')
    assert 'id' not in fields and set(fields['class']) == {'class_1'} and not Path('map.objects.tif').exists()
    assert shapely.area(shapes).sum() == pytest.approx(np.sum(read_raster('map.tif') == 1), rel=0.1)


@pytest.mark.parametrize('engine', ['onnxruntime', 'openvino'])
def test_an_exported_model_gives_the_same_objects(town, engine):
    pytest.importorskip(engine)
    scene, exported = town.data / 'img_dir/val/d.tif', export_model(town.checkpoint, 'model.onnx')
    outputs = pytest.importorskip('onnx').load(exported).graph.output
    assert [(each.name, each.type.tensor_type.shape.dim[1].dim_value) for each in outputs] == [
        ('probabilities', 2),
        ('cores', 1),
    ]
    mmrs.predict_scene(town.checkpoint, scene, 'torch.tif', probabilities=True)
    mmrs.predict_scene(mmrs.load_model(exported, engine=engine), scene, 'onnx.tif', probabilities=True)
    np.testing.assert_allclose(*(read_raster(f'{name}.probabilities.tif') for name in ('torch', 'onnx')), atol=1e-3)
    assert best_ious(read_raster('torch.objects.tif'), read_raster('onnx.objects.tif')).min() > 0.97


def read_objects(folder):
    return json.loads(Path(folder, 'metrics.json').read_bytes())['objects']


def test_test_predict_and_evaluate_agree_and_compare_tells_objects_from_regions(cli, town):
    assert list(town.checkpoint.parent.glob('best_object_F1_*.pth'))
    printed = cli('test', town.config, town.checkpoint, '--work-dir', 'tested', '--out', 'pngs')
    cli('predict', town.checkpoint, town.data / 'img_dir/val', '--out', 'maps', '--confidence')
    for folder in ('pngs', 'maps'):
        cli('evaluate', folder, town.data, '--out', f'{folder}_scores')
        assert read_objects(f'{folder}_scores') == read_objects('tested')
    assert_same_objects(read_raster('pngs/d.objects.tif'), read_raster('maps/d.objects.tif'))
    page = Path('tested/report.html').read_text(encoding='utf-8')
    assert page.index('object F1') < page.index('Wrong objects') < page.index('mIoU') and 'object F1' in printed

    shutil.copyfile('maps/d.objects.tif', 'pngs/e.objects.tif')
    with (
        rasterio.open('pngs/e.objects.tif', 'r+', IGNORE_COG_LAYOUT_BREAK='YES') as other,
        rasterio.open('maps/e.tif') as own,
    ):
        other.transform = own.transform
    assert 'are from another map' in cli.fails('evaluate', 'pngs', town.data, '--out', 'stale')
    for path in Path('pngs').glob('*.objects.tif'):
        path.unlink()
    assert 'each of its connected regions' in cli('evaluate', 'pngs', town.data, '--out', 'regions')
    split, merged = read_objects('tested'), read_objects('regions')
    assert (
        split['F1'] > merged['F1'] + 20 and split['classes']['house']['merged'] < merged['classes']['house']['merged']
    )

    printed = cli('compare', 'regions', 'tested', '--out', 'both', '--no-costs')
    rows = json.loads(Path('both/comparison.json').read_bytes())['rows']
    assert rows[0]['objects']['lead']['points'] == pytest.approx(merged['F1'] - split['F1'])
    assert 'difference in F1' in printed and 'For regions: each connected region' in printed


@pytest.mark.slow
def test_two_ranks_score_the_same_objects(cli, town):
    cli(
        'test', town.config, town.checkpoint, '--work-dir', 'one', '--cfg-options', 'test_dataloader.dataset.scenes=[d]'
    )
    words = town.config, town.checkpoint, '--work-dir', 'two', '--launcher', 'pytorch'
    result = torchrun('-m', 'mmrs', 'test', *words, '--cfg-options', 'test_dataloader.dataset.scenes=[d]')
    assert result.returncode == 0, result.stderr
    assert read_objects('two') == read_objects('one')


def test_footprints_score_100_as_objects_against_their_own_polygons(town, tmp_path):
    scene = town.folder / 'images/val/d.tif'
    path = mmrs.predict_scene(town.checkpoint, scene, tmp_path / 'map.tif', polygons=True, only='house')
    metrics = mmrs.evaluate(path, tmp_path / 'map.gpkg')
    assert (metrics['OA'], metrics['objects']['F1'], metrics['objects']['PQ']) == (100, 100, 100)
