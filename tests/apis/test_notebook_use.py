"""The Python API on what a notebook holds: arrays, open datasets and shapely's areas."""

import io
import warnings
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
import torch
from PIL import Image
from rasterio.vrt import WarpedVRT

import mmrs
from mmrs.common.public import public
from mmrs.geo.pixel_grid import reproject_shapes, transform_shapes

from ..helpers import UTM, blocky_labels, painted, read_raster, write_area, write_raster

LABELS = blocky_labels(70, 90, block=16)
PIXELS = painted(LABELS)


@pytest.fixture(autouse=True)
def _scene(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_raster('scene.tif', PIXELS, **UTM)


@pytest.mark.parametrize('options', [{}, {'tta': True}, {'window': 48, 'bands': [3, 2, 1]}])
def test_an_array_and_an_open_dataset_give_the_map_of_their_file(options, model):
    expected = read_raster(mmrs.predict_scene(model, 'scene.tif', 'map.tif', **options))
    assert len(np.unique(expected)) > 1
    with rasterio.open('scene.tif') as raster, WarpedVRT(raster) as view:
        for source in (PIXELS, torch.from_numpy(PIXELS), np.asfortranarray(PIXELS), raster, view):
            np.testing.assert_array_equal(model.predict(source, **options), expected)


def test_an_arrays_nodata_is_that_of_its_file(model):
    pixels = PIXELS.copy()
    pixels[:, :20, :30] = 0
    expected = read_raster(mmrs.predict_scene(model, write_raster('gap.tif', pixels, nodata=0, **UTM), 'map.tif'))
    assert (expected == 255).sum() == 600
    np.testing.assert_array_equal(model.predict(pixels, nodata=0), expected)
    np.testing.assert_array_equal(model.predict(np.ma.masked_equal(pixels, 0)), expected)


def test_a_shapely_area_is_the_area_of_its_file(model):
    box = shapely.box(10, 20, 50, 44)
    expected = model.predict('scene.tif', area=write_area('area.gpkg', box))
    assert (expected != 255).sum() == box.area
    placed = transform_shapes(box, UTM['transform'])
    for area in (placed, [placed], placed.__geo_interface__, reproject_shapes(placed, UTM['crs'], 'EPSG:4326')):
        np.testing.assert_array_equal(model.predict('scene.tif', area=area), expected)
    np.testing.assert_array_equal(model.predict(PIXELS, area=box), expected)


def test_a_map_of_one_array_is_not_kept_for_another(model):
    mmrs.predict_scene(model, PIXELS, 'map.tif')
    with pytest.raises(mmrs.InputError, match='overwrite'):
        mmrs.predict_scene(model, PIXELS[:, ::-1], 'map.tif')


@pytest.mark.parametrize(
    ('call', 'message'),
    [
        (lambda model: model.predict(PIXELS.transpose(1, 2, 0)), 'bands must come first'),
        (lambda model: model.predict(PIXELS[None]), r'\(bands, H, W\)'),
        (lambda model: model.predict(PIXELS[:2]), '^[Tt]he source'),
        (lambda model: model.predict(42), 'must be a path'),
        (lambda model: model.predict(PIXELS, area=shapely.Point(1, 1)), 'polygons'),
        (lambda model: model.predict(PIXELS, window='big'), 'whole number'),
        (lambda model: mmrs.predict_scene(model, 'scene.tif', None), 'must be a path'),
        (lambda model: mmrs.predict_scene(torch.nn.ReLU(), 'scene.tif', 'map.tif'), 'of the type ReLU'),
        (lambda model: mmrs.load_model({}), 'must be a path'),
        (lambda model: mmrs.evaluate('scene.tif', {'a': 1}), 'must be a path'),
        (lambda model: mmrs.prepare_dataset(PIXELS, LABELS, 'data'), 'must be a path'),
        (lambda model: mmrs.fit(images=PIXELS, labels=LABELS, out='fit'), 'must be a path'),
        (lambda model: mmrs.fit(images='a', labels='b', out='fit', minutes='ten'), 'must be a number'),
        (lambda model: mmrs.sample_points('scene.tif', 1.5, 'a.gpkg'), 'whole number'),
        (lambda model: mmrs.show(None), 'must be a path'),
        (lambda model: mmrs.show(LABELS[:9], PIXELS), 'not on the grid'),
    ],
)
def test_wrong_types_and_shapes_are_input_errors(call, message, model):
    with pytest.raises(mmrs.InputError, match=message):
        call(model)


def test_a_dependencys_warning_is_hidden_unless_the_caller_asks():
    noisy = public(lambda: warnings.warn('noise', stacklevel=1))
    with warnings.catch_warnings(record=True) as shown:
        warnings.resetwarnings()
        noisy()
        assert not shown
        warnings.simplefilter('always')
        noisy()
        assert len(shown) == 1


def test_arrays_are_scored_and_nothing_is_written(model, capsys):
    labels = model.predict(PIXELS)
    for reference in (LABELS, write_raster('truth.tif', LABELS, **UTM)):
        assert mmrs.evaluate(labels, reference)['OA'] == pytest.approx(100 * np.mean(labels == LABELS))
    assert sorted(path.name for path in Path().iterdir()) == ['scene.tif', 'truth.tif']
    assert not capsys.readouterr().out


def test_results_are_paths_that_draw_themselves(model, tiny):
    data = mmrs.prepare_dataset(tiny.source / 'images', tiny.source / 'masks', 'data')
    path = mmrs.predict_scene(model, data / 'img_dir/val/val0.tif', 'maps/val0.tif', polygons=True)
    scores = mmrs.evaluate(path, 'maps/val0.gpkg')
    assert (data, path) == (Path('data'), Path('maps/val0.tif')) and repr(scores) == 'Scores(mIoU=100.00, OA=100.00)'
    assert 'val0' in data._repr_html_() and 'Confusion matrix' in scores._repr_html_()
    assert 'resolution' in model._repr_html_() and Image.open(io.BytesIO(path._repr_png_())).width > 500
    assert [axes.get_title() for axes in mmrs.show(path).axes] == ['image', 'overlay', 'prediction']
    assert [len(mmrs.show(source).axes) for source in (PIXELS, LABELS, 'scene.tif')] == [1, 1, 1]


def test_arrays_with_different_classes_are_paired_by_value():
    truth, labels = np.array([[0, 1, 2, 4]] * 8), np.array([[0, 3, 3, 4]] * 8)
    assert mmrs.evaluate(labels, truth)['OA'] == 50
    assert mmrs.evaluate(labels, truth, classes=list('abcde'))['accuracy']['e']['users_accuracy'] == 100


def test_a_fits_folder_stands_for_its_model(tiny, model):
    Path('model.pth').write_bytes(tiny.checkpoint.read_bytes())
    assert mmrs.load_model('.').classes == model.classes
