"""Tests that every label format must pass, and then tests of single formats."""

import base64
import io
import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import shapely
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from rasterio.warp import transform
from rasterio.windows import Window

from mmrs.common import limits
from mmrs.prepare.folder import plan_folder
from mmrs.prepare.labels import FORMATS
from mmrs.prepare.options import FolderOptions
from mmrs.sources.discovery import InputFile, pair_by_name

from ..helpers import COLOURS, UTM, blocky_labels, painted, write_raster
from . import formats
from .formats import HEIGHT, NAMES, WIDTH, WRITERS, reference_labels, write_vectors

IMAGE = painted(blocky_labels(HEIGHT, WIDTH))
HERE = Path()
ROOF, POND = ('roof', shapely.box(4, 4, 14, 14)), ('水体', shapely.box(20, 10, 40, 30))


@st.composite
def shapes(draw):
    """Generate star-shaped polygons, which may be concave, overlap each other and extend beyond the image."""
    generator = np.random.default_rng(draw(st.integers(0, 1 << 30)))
    found = []
    for name in draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=5)):
        count = draw(st.integers(4, 9))
        angles = (np.arange(count) + generator.uniform(0, 0.9, count)) * 2 * np.pi / count
        offsets = generator.uniform(2, 15, (count, 1)) * np.column_stack((np.cos(angles), np.sin(angles)))
        found.append((name, shapely.Polygon(generator.uniform((0, 0), (WIDTH, HEIGHT)) + offsets)))
    return found


def plan_for(folder, kind, shapes):
    (folder / 'labels').mkdir()
    image, labels = write_raster(folder / 'scene.tif', IMAGE, **UTM), WRITERS[kind](folder / 'labels', shapes)
    (folder / 'classes.csv').write_text('\n'.join(['background', *NAMES]), encoding='utf-8')
    return plan_folder(FolderOptions(images=[image], labels=[labels], classes=folder / 'classes.csv', val_fraction=0))


@pytest.mark.parametrize('kind', WRITERS)
@settings(max_examples=8)
@given(shapes=shapes(), top=st.integers(0, HEIGHT - 1), left=st.integers(0, WIDTH - 1))
def test_the_same_shapes_give_the_same_labels_on_any_window(tmp_path_factory, kind, shapes, top, left):
    plan = plan_for(tmp_path_factory.mktemp('format'), kind, shapes)
    assert plan.manifest.classes == ['background', *NAMES]
    (scene,) = plan.scenes
    with scene.image.open() as imagery, scene.labels['full'].open(imagery.grid, 'scene') as read:
        whole, part = read(imagery.grid.whole, Counter()), read(Window(left, top, WIDTH - left, 1), Counter())
    assert whole.dtype == np.uint8
    if kind.startswith(('coco', 'yolo')):  # small shapes are drawn over large ones, and runs hold only pixels
        size = (
            (lambda pair: np.count_nonzero(reference_labels([pair]))) if 'runs' in kind else lambda pair: pair[1].area
        )
        shapes = sorted(shapes, key=size, reverse=True)
    np.testing.assert_array_equal(whole, reference_labels(shapes))
    np.testing.assert_array_equal(part, whole[top : top + 1, left:])


def test_every_format_has_a_writer_and_a_cache_key_that_follows_the_labels(tmp_path_factory):
    notes = set()
    for kind in WRITERS.keys() - {'coco compressed runs'}:
        plans = [plan_for(tmp_path_factory.mktemp('format'), kind, shapes) for shapes in ([ROOF], [ROOF, POND])]
        assert len({plan.scenes[0].labels['full'].cache_key for plan in plans}) == 2
        notes.update(plans[0].diagnostics.notes.texts())
    assert {f'The labels were read as {label_format.TITLE}.' for label_format in FORMATS} <= notes


@pytest.fixture
def scene(bench):
    """The workbench, with a georeferenced scene.tif in its folder."""
    write_raster('scene.tif', IMAGE, **UTM)
    return bench


@pytest.mark.parametrize('kind', ['geojson', 'kml', 'coco', 'labelme', 'yolo', 'zipped shapefile'])
def test_a_label_file_past_its_limit_is_refused_unread(scene, monkeypatch, kind):
    Path('labels').mkdir()
    labels = WRITERS[kind](Path('labels'), [ROOF, POND])
    for name in ('MAX_TEXT_LABEL_BYTES', 'MAX_YOLO_FILE_BYTES', 'MAX_VECTOR_FILE_BYTES'):
        monkeypatch.setattr(limits, name, 50)
    assert 'past the limit of 50' in scene.prepare_error(f'--images scene.tif --labels {labels.as_posix()}')


@pytest.mark.parametrize(('crs', 'pixel'), [('EPSG:4326', 5e-6), ('EPSG:3857', 1), ('EPSG:2263', 2)])
def test_line_widths_are_metres_on_the_ground(bench, crs, pixel):
    left, top = {'EPSG:4326': (10, 60), 'EPSG:3857': (1e6, 8.4e6), 'EPSG:2263': (1e6, 2e5)}[crs]
    write_raster(
        'scene.tif', painted(blocky_labels(120, 120)), crs=crs, transform=Affine(pixel, 0, left, 0, -pixel, top)
    )
    point = shapely.Point(left + 60 * pixel, top - 60 * pixel)
    feature = {'type': 'Feature', 'properties': {'class': 'tree'}, 'geometry': shapely.geometry.mapping(point)}
    content = {'type': 'FeatureCollection', 'crs': {'type': 'name', 'properties': {'name': crs}}, 'features': [feature]}
    Path('trees.json').write_text(json.dumps(content))
    labels = bench.prepare('--images scene.tif --labels trees.json --line-width 20').labels()
    # A degree of longitude at 60 degrees north is 55.8 km; Web Mercator doubles lengths there; a foot is 0.3048 m.
    metres = {'EPSG:4326': (0.557, 0.279), 'EPSG:3857': (0.5, 0.5), 'EPSG:2263': (0.6096, 0.6096)}[crs]
    assert [labels.any(axis).sum() for axis in (1, 0)] == pytest.approx([20 / side for side in metres], abs=1.1)


def test_a_line_narrower_than_a_pixel_stays_unbroken(scene):
    write_vectors(
        'l.gpkg', [('path', shapely.LineString([(0, 10.2), (WIDTH, 20.2)])), ('well', shapely.Point(3.1, 30.1))]
    )
    labels = scene.prepare('--images scene.tif --labels l.gpkg --line-width 0.1').labels()
    assert (labels == 1).any(0).all() and np.argwhere(labels == 2).tolist() == [[30, 3]]


def test_holes_and_overlapping_parts(scene):
    court = shapely.box(2, 2, 22, 22).difference(shapely.box(7, 7, 17, 17))
    parts = shapely.MultiPolygon([shapely.box(30, 0, 40, 10), shapely.box(35, 0, 45, 10)])
    write_vectors('l.gpkg', [('court', court), ('parts', shapely.GeometryCollection([parts]))])
    assert scene.prepare('--images scene.tif --labels l.gpkg').counts() == {
        'background': 1790,
        'court': 300,
        'parts': 150,
    }


@pytest.mark.parametrize(('encoding', 'name'), [('CP1251', 'лес'), ('CP932', '森林'), ('CP1252', 'forêt')])
def test_code_pages_of_shapefiles(scene, encoding, name):
    write_vectors('l.shp', [(name, ROOF[1])], encoding=encoding)
    assert scene.prepare('--images scene.tif --labels l.shp').counts()[name] == 100
    Path('l.cpg').write_text('UTF-8')  # a wrong declaration
    assert scene.prepare(f'--images scene.tif --labels l.shp --encoding {encoding}').counts()[name] == 100
    Path('l.cpg').unlink()
    if encoding == 'CP1252':
        assert scene.prepare('--images scene.tif --labels l.shp').counts()[name] == 100 and 'cp1252' in scene.printed
    else:
        assert '--encoding' in scene.prepare_error('--images scene.tif --labels l.shp')


def test_each_date_takes_only_its_own_shapes(bench):
    for date, shapes in (('2020', [ROOF]), ('2021', [ROOF, ('roof', POND[1])])):
        write_raster(f'images/site_{date}.tif', IMAGE, **UTM)
        write_vectors(f'labels/site_{date}_buildings.geojson', shapes, field='note')
    bench.prepare('--images images --labels labels')
    assert [bench.counts(f'site_{date}')['buildings'] for date in (2020, 2021)] == [100, 500]


@pytest.mark.parametrize('name', ['{scene}_{kind}.geojson', '{kind}/{scene}.geojson'])
def test_a_file_for_each_image_and_class(bench, name):
    for scene in ('tile1', 'tile2'):
        write_raster(f'images/{scene}.tif', IMAGE, **UTM)
        for kind, (_, shape) in (('roof', ROOF), ('pond', POND)):
            write_vectors('labels/' + name.format(scene=scene, kind=kind), [('', shape)], field='note')
    assert bench.prepare('--images images --labels labels').counts('tile1') == {
        'background': 1740,
        'pond': 400,
        'roof': 100,
    }


def test_the_area_may_be_a_layer_beside_the_labels_and_the_output_among_the_inputs(scene):
    write_vectors('all.gpkg', [ROOF, POND], layer='things')
    write_vectors('all.gpkg', [('', shapely.box(0, 0, 20, 20))], layer='surveyed')
    for _ in range(2):
        scene.prepare('--images . --labels all.gpkg --layer things --area all.gpkg --ignore 水体')
        assert scene.counts() == {'background': 300, 'roof': 100, 'ignore': 1840}
    assert '--ignore pond: no such value' in scene.prepare_error(
        '--images . --labels all.gpkg --layer things --ignore pond'
    )


def test_damaged_features_and_misspelt_classes_are_warned_of(scene):
    path = Path(write_vectors('l.geojson', [ROOF, ('Roof.', POND[1]), POND]))
    content = json.loads(path.read_bytes())
    content['features'][2]['geometry'] = None
    path.write_text(json.dumps(content), encoding='utf-16')
    printed = scene.prepare('--images scene.tif --labels l.geojson').printed
    assert '1 feature without a valid geometry in l.geojson' in printed and 'Roof., roof have similar names' in printed


def test_coco_files_name_their_splits_and_number_their_classes_each_in_its_own_way(bench):
    for split, first in (('train', 1), ('val', 5)):
        write_raster(f'images/of_{split}.png', IMAGE)
        content = {
            'images': [{'id': 1, 'file_name': f'of_{split}.png'}],
            'categories': [{'id': 0, 'name': 'project'}, {'id': first, 'name': 'roof', 'supercategory': 'project'}],
            'annotations': [{'image_id': 1, 'category_id': first, 'segmentation': [[0, 0, first, 0, first, 9, 0, 9]]}],
        }
        Path(f'instances_{split}2017.json').write_text(json.dumps(content))
    assert bench.prepare('--images images --labels .').manifest['class_counts'] == {
        'train': [2231, 9],
        'val': [2195, 45],
    }


def test_labelme_has_many_kinds_of_shape(scene):
    picture = io.BytesIO()
    Image.fromarray(np.tri(4, dtype=np.uint8)).save(picture, 'PNG')
    items = [
        {'label': 'box', 'shape_type': 'rectangle', 'points': [[12, 8], [2, 2]]},
        {'label': 'disc', 'shape_type': 'circle', 'points': [[30, 20], [30, 28]]},
        {
            'label': 'patch',
            'shape_type': 'mask',
            'points': [[50, 2], [53, 5]],
            'mask': base64.b64encode(picture.getvalue()).decode(),
        },
        {'label': '__ignore__', 'shape_type': 'polygon', 'points': [[0, 30], [5, 30], [5, 35], [0, 35]]},
        {'label': 'box', 'shape_type': 'line', 'points': [[0, 38], [9, 38]]},
    ]
    Path('scene.json').write_text(json.dumps({'shapes': items}))
    counts = scene.prepare('--images . --labels .').counts()
    disc = np.sum(np.hypot(*(np.mgrid[-9:9, -9:9] + 0.5)) < 8)
    assert [counts[name] for name in ('box', 'disc', 'patch', 'ignore')] == [60, disc, 10, 25]
    assert '1 line or point in' in scene.printed


def test_yolo_classes_merge_by_number_and_keep_their_codes(bench):
    for split, shapes in (('train', [ROOF, POND, ('forêt', shapely.box(0, 30, 5, 35))]), ('valid', [ROOF])):
        write_raster(f'set/{split}/images/scene.png', IMAGE)
        Path(f'set/{split}/labels').mkdir()
        (formats.yolo(Path(f'set/{split}/labels'), shapes) / 'data.yaml').replace('set/data.yaml')
    Path('coarse.csv').write_text('name,value\nthing,1\nthing,2\nignore,0\n')
    for flags in ('--images set --labels set/data.yaml', '--images set/train/images set/valid/images --labels set'):
        bench.prepare(f'{flags} --classes coarse.csv')
        assert bench.manifest['class_counts'] == {'train': [1715, 500], 'val': [2140, 100]}
        assert bench.manifest['codes'] == [[3], [1, 2]]


@pytest.mark.parametrize(
    ('row', 'message'),
    [
        ('0 0.5 0.5 0.2 0.2', 'only boxes'),
        ('0 10 10 30 10 30 20', 'line 1 has coordinates outside 0 to 1'),
        ('0 .1 .1 .3 .1 .3', 'line 1 is not a class number followed by pairs'),
        ('3 .1 .1 .3 .1 .3 .2', 'the class 3, which has no name'),
    ],
)
def test_many_files_with_the_same_error_get_one_message(bench, row, message):
    for number in range(30):
        write_raster(f'{number}.png', IMAGE[:, :8, :8])
        Path(f'{number}.txt').write_text(row)
    Path('classes.txt').write_text('roof\nroad\n')
    printed = bench.prepare_error('--images . --labels .')
    assert printed.count(message) == 1 and ' more' in printed


@pytest.mark.parametrize(
    ('change', 'message'),
    [
        (
            {'images': [{'id': 7, 'file_name': 'scene.tif', 'height': 80, 'width': 112}]},
            'is 112 x 80 but scene.tif is 56 x 40',
        ),
        ({'images': [{'id': 7, 'file_name': 'other.tif'}]}, 'annotate none of the images'),
        ({'categories': []}, 'the category 11 is used, but not listed'),
        ({'annotations': [{'image_id': 7, 'category_id': 11, 'bbox': [1, 1, 5, 5]}]}, 'only boxes'),
        (
            {'annotations': [{'image_id': 7, 'category_id': 11, 'segmentation': {'size': [9**9, 9**9], 'counts': ''}}]},
            'a mask is',
        ),
    ],
)
def test_coco_errors_name_their_cause(scene, change, message):
    path = formats.coco(HERE, [ROOF])
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    assert message in scene.prepare_error('--images scene.tif --labels coco.json')


@pytest.mark.parametrize('has_class_file', [False, True])
@pytest.mark.parametrize(
    'colours', [COLOURS, np.uint8([0, 128, 255]), np.uint8([0, 60, 120])], ids=['colour', 'grey', 'dim']
)
def test_jpeg_masks_are_snapped_to_their_classes(bench, colours, has_class_file):
    truths = [np.roll(blocky_labels(96, 96, seed=seed, block=19), 3, 1) for seed in range(2)]
    Path('masks').mkdir()
    for number, truth in enumerate(truths):
        write_raster(f'images/{number}.png', painted(truth))
        Image.fromarray(colours[truth]).save(f'masks/{number}.jpg')
    Path('classes.json').write_text(
        json.dumps({name: colour for name, colour in zip('abc', colours.tolist(), strict=True)})
    )
    bench.prepare('--images images --labels masks' + (' --classes classes.json' if has_class_file else ''))
    assert len(bench.manifest['classes']) == 3
    # Without a class file, the classes are sorted by colour.
    order = np.array([2, 1, 0] if colours.ndim == 2 and not has_class_file else [0, 1, 2])
    for number, truth in enumerate(truths):
        assert np.mean(bench.labels(number) == order[truth]) > (0.995 if colours.ndim == 2 else 0.999)


def test_thin_roads_in_a_jpeg_are_a_class(bench):
    truth = np.uint8(np.abs(np.subtract(*np.mgrid[:HEIGHT, :WIDTH])) < 2)
    write_raster('scene.png', IMAGE)
    Image.fromarray(truth * 255).save('roads.jpg')
    np.testing.assert_array_equal(bench.prepare('--images scene.png --labels roads.jpg').labels(), truth)


def test_a_class_with_no_wide_area_is_found_in_a_jpeg(bench):
    truth = blocky_labels(96, 96, 2, block=48, seed=1)
    truth[:, 21:26] = 2
    write_raster('scene.png', painted(truth))
    Image.fromarray(COLOURS[truth]).save('mask.jpg')
    assert np.mean(bench.prepare('--images scene.png --labels mask.jpg').labels() == 2 - truth) > 0.99


def test_label_rasters_in_tiles_and_in_another_crs(scene):
    for name, value, left in (('west', 11, 13.5), ('east', 22, 13.53025)):
        grid = {'crs': 'EPSG:4326', 'transform': Affine(0.00121, 0, left, 0, -0.01, 52.4)}
        write_raster(f'cover/{name}.tif', np.full((25, 25), value, np.uint8), **grid)
    write_raster('wide.tif', IMAGE, crs=UTM['crs'], transform=Affine(100, 0, 397000, 0, -100, 5800000))
    labels = scene.prepare('--images wide.tif --labels cover').labels()
    rows, columns = np.mgrid[:HEIGHT, :WIDTH].reshape(2, -1) + 0.5
    longitudes = np.reshape(
        transform(UTM['crs'], 'EPSG:4326', 397000 + 100 * columns, 5800000 - 100 * rows)[0], labels.shape
    )
    expected = np.array([255, 0, 1, 255])[np.digitize(longitudes, (13.5, 13.53025, 13.5605))]
    assert np.mean(labels == expected) > 0.995 and set(np.unique(labels)) == {0, 1, 255}


def test_two_label_rasters_of_one_area_are_ambiguous(scene):
    for year in (2019, 2020):
        write_raster(f'cover/{year}.tif', blocky_labels(HEIGHT, WIDTH), **UTM)
    assert 'Several label rasters cover the same area' in scene.prepare_error('--images scene.tif --labels cover')


@pytest.mark.parametrize(
    ('image', 'mask'),
    [
        ('Delta_{}_S1Hand', 'Delta_{}_LabelHand'),
        ('vegas_rgb_{}_v2', 'vegas_roads_{}_v2'),
        ('img{:03}', 'truth{}'),
        ('{}ortho', '{}karte'),
        ('影像_{}', '标签_{}'),
        ('tile_{}_2019', 'tile_{}_lc_2020'),
    ],
)
def test_names_that_differ_by_a_consistent_word(image, mask):
    images, masks = (
        [InputFile(Path(f'{name.format(n)}.tif'), (), None) for n in (1, 2, 10, 12)] for name in (image, mask)
    )
    assert pair_by_name(images, masks[::-1]) == dict(zip(images, masks, strict=True))
    assert pair_by_name(images[:3], masks[1:]) == dict(zip(images[1:3], masks[1:3], strict=True))
    assert pair_by_name(images[:1], masks[1:2]) == {}
