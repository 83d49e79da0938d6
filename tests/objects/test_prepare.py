"""``mmrs prepare folder --objects``, and the name of a single class."""

import json
from pathlib import Path

import numpy as np
import pytest
import shapely

from ..helpers import UTM, blocky_labels, painted, read_raster, write_area, write_raster
from ..prepare import formats
from ..prepare.formats import HEIGHT, WIDTH, WRITERS, write_vectors
from .shapes import assert_same_objects, to_ids

TERRACE = [shapely.box(left, 4, left + 8, 14) for left in (2, 10, 18, 26)]
SHED = shapely.box(40, 20, 50, 30)
SHAPES = [*(('roof', house) for house in (*TERRACE, SHED)), ('水体', shapely.box(2, 14, 20, 30))]
FLAGS = '--images scene.tif --val-fraction 0'


@pytest.fixture(autouse=True)
def scene(bench):
    write_raster('scene.tif', painted(blocky_labels(HEIGHT, WIDTH)), **UTM)
    Path('labels').mkdir()


def read_ids(bench):
    return bench.labels(folder='ann_object_dir')


@pytest.mark.parametrize('kind', WRITERS)
def test_every_format_keeps_its_shapes_apart_and_a_mask_its_regions(bench, kind):
    labels = WRITERS[kind](Path('labels'), SHAPES)
    Path('classes.csv').write_text('\n'.join(['background', *formats.NAMES]), encoding='utf-8')
    bench.prepare(f'{FLAGS} --labels {labels} --classes classes.csv --objects Roofs')
    expected = [shapely.union_all(TERRACE), SHED] if 'mask' in kind else [*TERRACE, SHED]
    assert_same_objects(read_ids(bench), to_ids(expected, (HEIGHT, WIDTH)))
    assert bench.manifest['objects'] == [2] and 'objects of roof' in bench.printed and 'touch' not in bench.printed
    assert bench.manifest['splits']['train'][0]['object_counts'] == [0, 0, len(expected), 0]


def test_the_parts_of_an_annotation_are_one_object_and_those_of_a_layer_or_a_crowd_are_not(bench):
    parts = shapely.MultiPolygon([TERRACE[0], SHED])

    def count(labels):
        return len(np.unique(read_ids(bench.prepare(f'{FLAGS} --labels {labels} --objects roof')))) - 1

    coco = formats.coco(
        Path(), [('roof', parts)], lambda shape: [formats.ring(p).ravel().tolist() for p in shape.geoms]
    )
    assert count(coco) == 1 and count(write_vectors('dissolved.gpkg', [('roof', parts)])) == 2
    content = json.loads(formats.coco(Path(), [('roof', parts)], formats.rle).read_text())
    content['annotations'][0]['iscrowd'] = 1
    coco.write_text(json.dumps(content))
    assert count(coco) == 2
    labelme = formats.labelme(Path('labels'), SHAPES) / 'renamed.json'
    content = json.loads(labelme.read_bytes())
    content['shapes'][0]['group_id'] = content['shapes'][4]['group_id'] = 0
    labelme.write_text(json.dumps(content))
    assert count(labelme) == 4


def test_touching_shapes_name_the_flag_and_it_cannot_change_in_silence(bench):
    flags = f'{FLAGS} --labels {write_vectors("l.gpkg", SHAPES)}'
    assert 'roof (80%). To keep them apart and count them, pass --objects roof.' in bench.prepare(flags).printed
    words = 'prepare', 'folder', *flags.split(), '--out', 'data'
    assert 'different object classes (prepared: none; requested: roof)' in bench.cli.fails(*words, '--objects', 'roof')
    bench.prepare(f'{flags} --objects roof')
    assert 'train objects' in Path('data/overview.html').read_text(encoding='utf-8')
    Path('data/ann_object_dir/train/scene.tif').unlink()
    assert 'earlier run' not in bench.cli(*words, '--objects', 'roof') and read_ids(bench).any()
    bench.prepare(flags)
    assert not Path('data/ann_object_dir').exists()
    assert 'no such class. The dataset has the classes background, roof' in bench.prepare_error(
        f'{flags} --objects car'
    )


def test_an_object_goes_on_outside_the_area_and_across_a_cut(bench):
    flags = f'--images scene.tif --labels {write_vectors("l.gpkg", SHAPES)} --objects roof'
    bench.prepare(f'{flags} --val-fraction 0 --area {write_area("area.gpkg", shapely.box(0, 0, 14, 40))}')
    assert_same_objects(read_ids(bench), whole := to_ids([*TERRACE, SHED], (HEIGHT, WIDTH)))
    assert bench.manifest['splits']['train'][0]['object_counts'][1] == 2
    write_raster('scene.tif', painted(blocky_labels(600, 600)), **UTM)
    houses = [shapely.box(x, y, x + 50, y + 37) for x in range(0, 600, 50) for y in range(0, 560, 40)]
    write_vectors('l.gpkg', [('roof', house) for house in houses])
    whole = to_ids(houses, (600, 600))
    for split, entries in bench.prepare(flags).manifest['splits'].items():
        for entry in entries:
            ids, cut = read_raster(f'data/ann_object_dir/{split}/{entry["id"]}.tif'), entry['cut_from']
            assert_same_objects(ids, whole[cut['top'] :, cut['left'] :][: entry['height'], : entry['width']])


@pytest.mark.parametrize(
    ('file', 'flags', 'name'),
    [
        ('buildings.gpkg', '', 'buildings'),
        ('scene_Solar-panels_v2.geojson', '--objects foreground', 'Solar_panels'),
        ('scene_roads_mask.png', '--objects road', 'roads'),
        ('train_labels_2024.gpkg', '', 'foreground'),
        ('labels.gpkg', '--objects roof', 'roof'),
        ('scene_mask.png', '--objects 1', 'class_1'),
    ],
)
def test_a_single_class_takes_its_name_from_the_label_file(bench, file, flags, name):
    if file.endswith('.png'):
        write_raster(file, (to_ids([SHED], (HEIGHT, WIDTH)) > 0).astype(np.uint8))
    else:
        write_area(file, SHED, 'EPSG:4326')
    manifest = bench.prepare(f'{FLAGS} --labels {file} {flags}').manifest
    assert manifest['classes'] == ['class_0' if name == 'class_1' else 'background', name]
    assert manifest['objects'] == ([1] if flags else [])
