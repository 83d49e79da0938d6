"""Preparing again: a scene is kept only if it is current, and a refusal leaves the folder as it was."""

import json
import os
import shlex
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import rasterio

from mmrs.common.errors import InputError
from mmrs.datasets.class_locations import LOCATIONS_FILE
from mmrs.prepare import pipeline
from mmrs.prepare.folder import plan_folder
from mmrs.prepare.options import FolderOptions

from ..helpers import UTM, blocky_labels, write_raster
from . import inputs
from .inputs import SIDE, assert_same_contents, image, snapshot


def prepare(out='data', overwrite=False, **options):
    """Return how many scenes were kept."""
    options = {'images': 'photo.png', 'labels': 'roofs.shp', 'val_fraction': 0, **options}
    return pipeline.prepare(plan_folder(FolderOptions(**options)), Path(out), 1, overwrite)[1]


@pytest.fixture(autouse=True)
def _sources(_in_own_folder):
    inputs.write_photo('photo.png', image())
    inputs.write_boxes('roofs.shp')


def assert_only_overwrite_follows(edit, **options):
    prepare(**options)
    assert prepare(**options) == 1
    before = snapshot('data')
    options = {**options, **(edit() or {})}
    with pytest.raises(InputError, match='pass --overwrite'):
        prepare(**options)
    assert snapshot('data') == before
    assert prepare(overwrite=True, **options) == 0 and snapshot('data') != before
    prepare('fresh', **options)
    assert_same_contents('data', 'fresh')


@pytest.mark.parametrize(
    ('options', 'edit'),
    [
        ({}, lambda: inputs.write_world_file('photo.pgw', 3)),
        ({}, lambda: inputs.write_prj('photo.prj', 3)),
        ({}, lambda: inputs.write_prj('roofs.prj', 3)),
        ({}, lambda: inputs.write_nodata('photo.png', 200)),
        ({'labels': 'mask.png'}, lambda: inputs.write_world_file('mask.pgw', 3)),
        ({'area': 'area.shp'}, lambda: inputs.write_prj('area.prj', 3)),
        ({'images': 'outer.vrt'}, lambda: not write_raster('tile.tif', image(1), **UTM)),
        ({'extra_bands': 'heights.png'}, lambda: inputs.write_world_file('heights.pgw', 0.5)),
        ({'labels': 'years.gpkg', 'layer': 'old'}, lambda: {'layer': 'new'}),
    ],
    ids=['pgw', 'prj', 'labels prj', 'aux.xml', 'mask pgw', 'area prj', 'tile', 'extra pgw', 'layer'],
)
def test_an_edit_to_any_file_that_is_read_is_seen(options, edit):
    inputs.write_photo('mask.png', blocky_labels(SIDE, SIDE))
    inputs.write_photo('heights.png', image(1)[0])
    inputs.write_boxes('area.shp', side=20)
    inputs.write_nested_vrt()
    for side, layer in ((10, 'old'), (14, 'new')):
        inputs.write_boxes('years.gpkg', side=side, layer=layer)
    assert_only_overwrite_follows(edit, **options)


@pytest.mark.filterwarnings('ignore:.*WAL-enabled')
def test_an_edit_to_a_geopackage_that_is_still_open_is_seen():
    inputs.write_boxes('roofs.gpkg', ('roof', 'shed'), SPATIAL_INDEX='NO')
    with closing(sqlite3.connect('roofs.gpkg', isolation_level=None)) as gis:
        gis.execute('PRAGMA journal_mode = WAL')

        def edit():
            before = Path('roofs.gpkg').read_bytes()
            gis.execute('UPDATE roofs SET fid = 3 WHERE fid = 1')
            gis.execute("UPDATE roofs SET class = IIF(class = 'roof', 'shed', 'roof')")
            assert Path('roofs.gpkg').read_bytes() == before

        assert_only_overwrite_follows(edit, labels='roofs.gpkg')


def test_a_class_without_shapes_can_be_added():
    Path('classes.csv').write_text('name\nbackground\nroof\n')
    assert_only_overwrite_follows(
        lambda: not Path('classes.csv').write_text('name\nbackground\nroof\npond\n'), classes='classes.csv'
    )
    assert json.loads(Path('data/dataset.json').read_bytes())['class_counts'] == {'train': [SIDE**2 - 400, 400, 0]}


def rewrite_manifest(change):
    content = json.loads(Path('data/dataset.json').read_bytes())
    change(content)
    Path('data/dataset.json').write_text(json.dumps(content))


@pytest.mark.parametrize('is_released', [False, True])
@pytest.mark.parametrize('damage', [inputs.truncate, os.remove])
@pytest.mark.parametrize('folder', ['img_dir', 'ann_dir'])
def test_a_damaged_scene_is_prepared_again(folder, damage, is_released):
    prepare()
    before = snapshot('data')
    if is_released:
        rewrite_manifest(lambda content: content.pop('records'))
    damage(f'data/{folder}/train/photo.tif')
    assert prepare() == 0 and snapshot('data') == before


def test_a_released_dataset_with_too_few_counts_is_mended():
    prepare()
    before = snapshot('data')
    rewrite_manifest(lambda content: (content.pop('records'), content['splits']['train'][0]['class_counts'].pop()))
    assert prepare() == 0 and snapshot('data') == before


def test_labels_that_were_edited_in_the_dataset_are_not_replaced_unasked():
    def edit():
        with rasterio.open('data/ann_dir/train/photo.tif', 'r+') as raster:
            raster.write(np.ones((1, SIDE, SIDE), np.uint8))

    prepare()
    edit()
    before = snapshot('data')
    with pytest.raises(InputError, match=r'edited since: ann_dir.train.photo\.tif'):
        prepare()
    assert snapshot('data') == before


def test_a_refusal_after_the_conversion_changes_nothing():
    prepare()
    before = snapshot('data')
    inputs.write_photo('photo.png', np.full((3, SIDE, SIDE), 7, np.uint8))
    for out in ('data', 'new/data'):
        with pytest.raises(InputError, match='Every pixel of every image is nodata'):
            prepare(out, overwrite=True, nodata=7)
    assert snapshot('data') == before and not Path('new').exists()


def test_an_interrupted_run_leaves_the_dataset_whole_and_resumes(monkeypatch):
    for name in 'abc':
        write_raster(f'later/{name}.tif', image(), **UTM)
    os.mkdir('images')
    shutil.move('later/a.tif', 'images')
    prepare(images='images')
    before, convert = snapshot('data'), pipeline.convert_scene
    for name in 'bc':
        shutil.move(f'later/{name}.tif', 'images')
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(
            pipeline, 'convert_scene', lambda scene, *rest: convert(scene, *rest) if scene.id < 'c' else 1 / 0
        )
        prepare(images='images')
    assert before.items() <= snapshot('data').items()
    assert prepare(images='images') == 2
    prepare('fresh', images='images')
    assert_same_contents('data', 'fresh')


def test_class_locations_follow_a_corrected_prj_and_a_lost_manifest_can_be_overwritten(cli):
    words = shlex.split(
        'prepare folder --images photo.png --labels roofs.shp --uncovered ignore --val-fraction 0 --out'
    )
    inputs.write_boxes('roofs.shp', ('roof', 'shed'))
    cli(*words, 'data')
    inputs.write_prj('roofs.prj', 1)
    inputs.truncate('data/dataset.json')
    shutil.copy('data/img_dir/train/photo.tif', 'data/img_dir/train/dropped.tif')
    assert 'missing or damaged' in cli.fails(*words, 'data')
    cli(*words, 'data', '--overwrite')
    cli(*words, 'fresh')
    assert sorted(snapshot('data')) == sorted(snapshot('fresh'))
    with np.load(f'data/{LOCATIONS_FILE}') as kept, np.load(f'fresh/{LOCATIONS_FILE}') as fresh:
        np.testing.assert_array_equal(kept['places'], fresh['places'])


def test_a_dataset_from_before_classes_were_named_after_files_stays_finished(monkeypatch):
    labels = write_raster('roofs.png', blocky_labels(SIDE, SIDE, 2))
    with monkeypatch.context() as earlier:
        earlier.setattr('mmrs.prepare.folder.name_from_files', lambda *files: None)
        prepare(labels=labels)
    before = Path('data/dataset.json').read_bytes()
    assert prepare(labels=labels) == 1 and Path('data/dataset.json').read_bytes() == before
    prepare(labels=labels, overwrite=True)
    assert json.loads(Path('data/dataset.json').read_bytes())['classes'] == ['background', 'roofs']
