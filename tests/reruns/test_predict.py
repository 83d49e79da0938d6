"""Predicting again: a map counts as finished only if it is current, and its by-products are its own."""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import torch
from affine import Affine

from mmrs import load_model, predict_scene
from mmrs.common.errors import InputError
from mmrs.inference.backends.cache import cache_folder
from mmrs.inference.backends.torch_backend import TorchBackend
from mmrs.inference.outputs import MapWriter

from ..helpers import UTM, read_raster, write_raster
from ..released.test_released_45a6879 import PREDICT, STORED
from . import inputs
from .inputs import assert_same_contents, image, keeping_time, snapshot

ALL = {'polygons': 'gpkg', 'areas': True, 'preview': True, 'probabilities': True}


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.fixture
def scene():
    return write_raster('scene.tif', image(), **UTM)


@pytest.fixture
def is_skipped(model, monkeypatch):
    def check(*arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(TorchBackend, '__call__', lambda *_: pytest.fail('the network ran'))
            return predict_scene(model, *arguments, **options).is_file()

    return check


EDITS = {
    'aux.xml': ('photo.png', 'other imagery', lambda: inputs.write_nodata('photo.png', 200)),
    'world file': ('photo.png', 'other imagery', lambda: inputs.write_world_file('photo.pgw', 3)),
    'prj': ('photo.png', 'other imagery', lambda: inputs.write_prj('photo.prj', 3)),
    'prj of the area': ('photo.png', 'another --area', lambda: inputs.write_prj('area.prj', 3)),
    'tile under two VRTs': ('outer.vrt', 'other imagery', lambda: write_raster('tile.tif', image(1), **UTM)),
}


@pytest.mark.parametrize('name', EDITS)
def test_an_edit_to_any_file_that_is_read_is_seen(model, is_skipped, name):
    source, cause, edit = EDITS[name]
    inputs.write_photo('photo.png', image())
    inputs.write_nested_vrt()
    inputs.write_boxes('area.shp')
    predict_scene(model, source, 'out/map.tif', area='area.shp')
    assert is_skipped(source, 'out/map.tif', area='area.shp')
    before = snapshot('out')
    edit()
    with pytest.raises(InputError, match=f'made from {cause}.*--overwrite'):
        predict_scene(model, source, 'out/map.tif', area='area.shp')
    assert snapshot('out') == before


@pytest.mark.parametrize('side', [48, 700])  # a file that is hashed whole, and one that is sampled
def test_two_tiles_of_one_size_and_time_are_told_apart(model, side):
    for seed, name in enumerate(('a/tile.tif', 'b/tile.tif')):
        os.utime(write_raster(name, np.resize(image(seed), (3, side, side)), **UTM), (1e9, 1e9))
    inputs.write_boxes('area.gpkg')
    predict_scene(model, 'a/tile.tif', 'map.tif', area='area.gpkg')
    with pytest.raises(InputError, match='other imagery'):
        predict_scene(model, 'b/tile.tif', 'map.tif', area='area.gpkg')


def test_the_order_of_a_mosaics_tiles_counts(model, is_skipped):
    for seed, name in enumerate(('a.tif', 'b.tif')):
        write_raster(
            name, image(seed), crs=UTM['crs'], transform=Affine(0.5, 0, inputs.WEST + 10 * seed, 0, -0.5, inputs.NORTH)
        )
    predict_scene(model, ['a.tif', 'b.tif'], 'map.tif', mosaic=True)
    assert is_skipped(['a.tif', 'b.tif'], 'map.tif', mosaic=True)
    with pytest.raises(InputError, match='other imagery'):
        predict_scene(model, ['b.tif', 'a.tif'], 'map.tif', mosaic=True)


@pytest.mark.parametrize('name', ['scene.tif', 'scene.png', 'scene.jpg'])
def test_viewing_an_input_or_building_its_overviews_keeps_the_map(model, is_skipped, name):
    predict_scene(model, write_raster(name, image(), **UTM), 'map.tif')
    inputs.show_in_gis(name)
    write_raster(f'{name}.ovr', image()[:, ::2, ::2])
    with rasterio.open(name) as raster:
        assert raster.overviews(1) == [2]
    assert is_skipped(name, 'map.tif')


def test_a_moved_project_keeps_its_maps(model, is_skipped):
    os.mkdir('here')
    inputs.write_photo('here/photo.png', image())
    predict_scene(model, 'here/photo.png', 'here/map.tif', **ALL)
    os.rename('here', 'there')
    assert is_skipped('there/photo.png', 'there/map.tif', **ALL)


def test_a_switch_in_the_config_of_bare_weights_is_seen(tiny, scene):
    torch.save(torch.load(tiny.checkpoint, weights_only=True)['state_dict'], 'bare.pth')
    for switch, expectation in ((False, None), (False, None), (True, 'another model or config')):
        Path('a.py').write_text(
            f'_base_ = {str(tiny.config)!r}\nmodel = dict(decode_head=dict(align_corners={switch}))'
        )
        model = load_model('bare.pth', config='a.py')
        if expectation:
            with pytest.raises(InputError, match=expectation):
                predict_scene(model, scene, 'map.tif')
        else:
            predict_scene(model, scene, 'map.tif')


def test_an_edit_to_a_module_that_ones_own_head_imports_is_seen(tiny, scene, monkeypatch):
    monkeypatch.setattr(sys, 'path', list(sys.path))
    Path('rerun_settings.py').write_text('GAIN = 1\n')
    Path('rerun_head.py').write_text(
        'from mmseg.registry import MODELS\nfrom mmrs.models import SCSMHead\nfrom rerun_settings import GAIN\n'
        'MODELS.register_module(module=type("RerunHead", (SCSMHead,), {"__module__": __name__}))\n'
    )
    Path('a.py').write_text(
        f'_base_ = {str(tiny.config)!r}\ncustom_imports = dict(imports=["rerun_head"])\n'
        'model = dict(decode_head=dict(type="RerunHead"))'
    )
    for _ in range(2):
        predict_scene(load_model(tiny.checkpoint, config='a.py'), scene, 'map.tif')
    Path('rerun_settings.py').write_text('GAIN = 2\n')
    with pytest.raises(InputError, match='another model or config'):
        predict_scene(load_model(tiny.checkpoint, config='a.py'), scene, 'map.tif')


@pytest.mark.parametrize('engine', ['onnxruntime', pytest.param('openvino', marks=pytest.mark.slow)])
def test_a_model_from_a_config_leaves_nothing_in_the_cache(tiny, scene, monkeypatch, engine):
    pytest.importorskip(engine)
    monkeypatch.setenv('MMRS_CACHE', 'cache')
    predict_scene(load_model(tiny.checkpoint, config=tiny.config, engine=engine), scene, 'map.tif')
    assert list(cache_folder().glob('*')) == []


def test_another_models_by_products_go_with_its_map(model, other_model, scene):
    predict_scene(model, scene, 'out/map.tif', **ALL)
    inputs.show_in_gis('out/map.tif')
    predict_scene(other_model, scene, 'out/map.tif', overwrite=True)
    assert sorted(os.listdir('out')) == ['map.tif', 'map.tif.aux.xml']
    predict_scene(other_model, scene, 'out/map.tif', **ALL)
    predict_scene(other_model, scene, 'fresh/map.tif', **ALL)
    assert_same_contents('out', 'fresh')


def test_ctrl_c_between_a_map_and_its_polygons_leaves_no_earlier_ones(model, other_model, scene, monkeypatch):
    options = {'polygons': 'geojson', 'areas': True}
    predict_scene(model, scene, 'out/map.tif', **options)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(MapWriter, '_write_polygons', interrupt)
        predict_scene(other_model, scene, 'out/map.tif', overwrite=True, **options)
    assert sorted(os.listdir('out')) == ['map.tif', 'map.tif.aux.xml']
    for folder in ('out', 'fresh'):
        predict_scene(other_model, scene, f'{folder}/map.tif', **options)
    assert_same_contents('out', 'fresh')


def test_edited_polygons_and_a_users_own_files_outlive_a_new_map(model, other_model, scene):
    predict_scene(model, scene, 'map.tif', polygons='geojson')
    edited = Path('map.geojson').read_text().replace('"class": "', '"class": "checked ', 1)
    Path('map.geojson').write_text(edited)
    inputs.write_boxes('map.gpkg')
    Path('map.areas.csv').write_text('field,hectares\n')
    own = {name: Path(name).read_bytes() for name in ('map.gpkg', 'map.areas.csv')}
    predict_scene(other_model, scene, 'map.tif', overwrite=True)
    assert not Path('map.geojson').exists() and Path('map.earlier.geojson').read_text() == edited
    assert {name: Path(name).read_bytes() for name in own} == own


def test_polygons_that_serve_as_the_area_are_left_in_place(model, other_model, scene):
    before = predict_scene(model, scene, 'map.tif', polygons='gpkg').with_suffix('.gpkg').read_bytes()
    predict_scene(other_model, scene, 'map.tif', area='map.gpkg', overwrite=True)
    assert Path('map.gpkg').read_bytes() == before


@pytest.mark.parametrize(
    ('name', 'option'),
    [
        ('map.gpkg', {'polygons': 'gpkg'}),
        ('map.geojson', {'polygons': 'geojson'}),
        ('map.areas.csv', {'areas': True}),
        ('map.preview.png', {'preview': True}),
    ],
)
def test_a_file_in_a_by_products_place_is_refused(model, other_model, scene, name, option):
    """The user's own, and one of another map."""
    predict_scene(model, scene, 'out/map.tif')
    predict_scene(other_model, scene, 'other/map.tif', **option)
    inputs.write_boxes(name) if 'polygons' in option else Path(name).write_text('mine')
    for intruder in (name, f'other/{name}'):
        shutil.copy(intruder, 'out')
        before = snapshot('out')
        with pytest.raises(InputError, match=f'{name} exists already.*--overwrite'):
            predict_scene(model, scene, 'out/map.tif', **option)
        assert snapshot('out') == before


def test_a_released_map_does_not_take_the_users_file_for_its_polygons(cli):
    shutil.copytree(STORED, '.', dirs_exist_ok=True)
    for path in (*Path('bands').iterdir(), *Path().glob('*.*')):
        os.utime(path, (1e9, 1e9))
    inputs.write_boxes('finished/map.gpkg')
    flags = (*PREDICT, '--out', 'finished/map.tif')
    assert 'Skipped' in cli('predict', 'model.pth', *flags, '--polygons', 'geojson')
    assert 'map.gpkg exists already' in cli.fails('predict', 'model.pth', *flags, '--polygons')


def test_a_truncated_map_is_predicted_again(model, scene):
    whole = read_raster(predict_scene(model, scene, 'map.tif'))
    os.truncate('map.tif', os.path.getsize('map.tif') - 20)
    np.testing.assert_array_equal(read_raster(predict_scene(model, scene, 'map.tif')), whole)


@pytest.mark.parametrize('is_overwritten', [False, True])
def test_stored_strips_serve_neither_changed_imagery_nor_overwrite(model, monkeypatch, is_overwritten):
    tall = np.tile(image(), (1, 9, 1))
    write_raster('scene.tif', tall, **UTM)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(MapWriter, 'write', interrupt)
        predict_scene(model, 'scene.tif', 'out/map.tif')
    strips = list(Path('out').glob('.*/*/*.npz'))
    assert strips
    if is_overwritten:
        for path in strips:
            path.write_bytes(b'not a strip')
    else:
        with keeping_time('scene.tif'):
            write_raster('scene.tif', tall[::-1], **UTM)
    predict_scene(model, 'scene.tif', 'out/map.tif', overwrite=is_overwritten)
    predict_scene(model, 'scene.tif', 'fresh/map.tif')
    assert_same_contents('out', 'fresh')
