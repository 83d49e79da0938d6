"""Inputs that users have reported trouble with in similar tools, each checked against its correct result."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
import rasterio

from mmrs.datasets import EvenWindowSampler, LoadRandomWindow, SceneDataset
from mmrs.visualization import fonts

from ..helpers import read_raster
from . import cases

HERE = Path()
TWO_SHAPES = {'background': 3596, 'building': 100, 'water': 400}
HALVES = {'class_1': 2048, 'class_2': 2048}
# A function of `cases`, the flags to prepare its files with, and the expected pixel count of each class.
COUNTS = [
    ('jpeg_mask', '--images photo.png --labels mask.jpg', {'background': 2851, 'foreground': 1245}),
    ('jpeg_mask', '--images photo.png --labels mask.jpg --classes classes.csv', {'ground': 2851, 'roof': 1245}),
    (
        'area_of_interest',
        '--images ortho.tif --labels roofs.gpkg --area surveyed.gpkg',
        {'background': 924, 'roof': 100, 'ignore': 3072},
    ),
    (
        'area_of_interest',
        '--images ortho.tif --labels roofs.gpkg --area surveyed.gpkg --uncovered ignore',
        {'background': 924, 'roof': 100, 'ignore': 3072},
    ),
    (
        'shapefile_without_cpg',
        '--images ortho.tif --labels gbk.shp --encoding gbk',
        {'background': 3596, '建筑': 100, '水体': 400},
    ),
    (
        'shapefile_without_cpg',
        '--images ortho.tif --labels utf-8.shp --encoding utf-8',
        {'background': 3596, '建筑': 100, '水体': 400},
    ),
    ('shapefile_without_cpg', '--images ortho.tif --labels utf-8.shp', {'background': 3596, '建筑': 100, '水体': 400}),
    ('one_layer_per_class', '--images ortho.tif --labels layers --classes classes.csv', TWO_SHAPES),
    ('one_layer_per_class', '--images ortho.tif --labels layers', TWO_SHAPES),
    ('one_layer_per_class', '--images ortho.tif --labels layers.gpkg --layer building --layer water', TWO_SHAPES),
    ('repaired_polygon', '--images ortho.tif --labels roofs.gpkg', {'background': 3896, 'roof': 200}),
    ('labels_on_another_grid', '--images images/west.tif --labels coarse.tif', HALVES),
    ('labels_on_another_grid', '--images images/west.tif --labels heights.tif', HALVES),
    ('kml_polygons', '--images ortho.tif --labels roofs.kml', {'background': 3996, 'roofs': 100}),
    ('coco_and_labelme', '--images images --labels coco.json', {'background': 3896, 'roof': 200}),
    ('coco_and_labelme', '--images images --labels images', {'background': 3896, 'roof': 200}),
    (
        'cvat_labelmap',
        '--images JPEGImages --labels SegmentationClass --classes labelmap.txt',
        {'background': 2560, 'roof': 1024, 'water': 512},
    ),
    ('cvat_labelmap', '--images JPEGImages --labels .', {'background': 2560, 'roof': 1024, 'water': 512}),
    (
        'sensor_suffixes',
        '--images S1Hand --labels LabelHand --ignore -1',
        {'class_0': 4096, 'class_1': 2048, 'ignore': 2048},
    ),
    ('sensor_suffixes', '--images . --labels .', {'class_0': 4096, 'class_1': 2048, 'ignore': 2048}),
    (
        'land_cover_codes',
        '--images ortho.tif --labels codes/ortho.tif --classes merged.csv',
        {'urban': 2048, 'forest': 1024, 'water': 1024},
    ),
]


@pytest.mark.parametrize(('case', 'flags', 'expected'), COUNTS, ids=[row[0] for row in COUNTS])
def test_pixels_by_class(bench, case, flags, expected):
    getattr(cases, case)(HERE)
    assert bench.prepare(flags).counts() == expected
    assert ('snapped' in bench.printed) == (case == 'jpeg_mask')


def test_exif_rotation(bench):
    cases.exif_rotation(HERE)
    for photo in ('photo3.jpg', 'photo6.jpg'):
        labels = bench.prepare(f'--images {photo} --labels mask.png').labels()
        assert labels.shape == (64, 96) and labels.sum() == 512 and '--no-exif' in bench.printed
        assert bench.image()[:, labels == 1].mean() == pytest.approx(240, abs=1)
    checkpoint = bench.train()
    bench.run(f'predict {checkpoint} photo6.jpg --out upright.tif')
    bench.run(f'predict {checkpoint} photo6.jpg --out stored.tif --no-exif')
    assert (read_raster('upright.tif').shape, read_raster('stored.tif').shape) == ((64, 96), (96, 64))


def test_one_file_per_band(bench):
    cases.one_file_per_band(HERE)
    bench.prepare('--images scene --labels fields.gpkg')
    assert bench.ids == {'train': ['T33TWM_20240601T100031']} and bench.counts()['crop'] == 100
    assert bench.manifest['band_mean'] == [1000, 2000, 3000, 4000]
    assert bench.manifest['bands'] == ['B02', 'B03', 'B04', 'B08']


def test_few_polygons_on_a_mosaic(bench):
    cases.few_polygons_on_a_mosaic(HERE)
    bench.prepare('--images ortho.tif --labels samples.gpkg --uncovered ignore')
    assert bench.manifest['class_counts'] == {'train': [1600, 1600], 'val': [1600, 1600]}
    window = LoadRandomWindow(256, scale_range=(0.5, 1.4), cat_max_ratio=0.6, mosaic=2, mosaic_prob=0.75)
    dataset = SceneDataset('data', pipeline=[window])
    for draw in itertools.islice(EvenWindowSampler(dataset, seed=0), 50 * 4):
        assert (dataset[draw]['gt_seg_map'] != 255).any()


def test_few_labelled_tiles(bench):
    cases.few_labelled_tiles(HERE)
    bench.prepare('--images images --labels three.gpkg --uncovered ignore')
    assert bench.manifest['class_counts'] == {'train': [200, 800], 'val': [100, 400]}
    bench.prepare('--images images --labels one.gpkg --uncovered ignore')
    assert bench.manifest['class_counts'] == {'train': [100, 400]}
    assert 'warning: No scene is left for val' in bench.printed


def test_the_remedy_for_partly_digitised_roofs_is_an_area(bench):
    cases.area_of_interest(HERE)
    printed = bench.prepare('--images ortho.tif --labels roofs.gpkg').printed
    assert '--area' in printed and 'pass --uncovered ignore' not in printed
    assert 'as --area' in bench.prepare_error('--images ortho.tif --labels roofs.gpkg --uncovered ignore')


def test_an_area_given_as_labels_hides_a_class(bench):
    cases.area_of_interest(HERE)
    bench.prepare('--images ortho.tif --labels roofs.gpkg surveyed.gpkg --uncovered ignore')
    assert 'warning: The class roof has no pixels: other shapes cover it' in bench.printed and '--area' in bench.printed


def test_each_empty_class_is_given_its_own_cause(bench):
    image = cases.noise()
    image[:, :8, :8] = 0
    cases.write_raster(Path('ortho.tif'), image, nodata=0)
    corners = {'roof': (10, 10), 'pond': (0, 0), 'field': (50, 50), 'forest': (900, 0)}
    cases.write_shapes(Path('labels.gpkg'), [cases.box(*corner, 8) for corner in corners.values()], list(corners))
    cases.write_shapes(Path('area.gpkg'), [cases.box(0, 0, 32)])
    Path('classes.csv').write_text('\n'.join([*corners, 'snow', 'ice']))
    bench.prepare('--images ortho.tif --labels labels.gpkg --area area.gpkg --classes classes.csv')
    for warning in (
        'The class pond has no pixels: the images are nodata wherever it is labelled',
        'The class field has no pixels: it is labelled only outside --area',
        'The class forest has no pixels: none of its labels lies on a pixel of the images',
        'The classes snow, ice have no pixels: the labels of these images do not use them',
    ):
        assert warning in bench.printed
    assert bench.printed.count('no pixels') == 4


def test_undeclared_nodata(bench):
    cases.undeclared_nodata(HERE)
    bench.prepare('--images scene.tif --labels mask.tif')
    assert bench.counts() == {'class_0': 1792, 'class_1': 1792, 'ignore': 512}
    assert bench.manifest['band_mean'] == [0.5] * 3 and bench.manifest['value_range'] == [0.25, 0.75]
    assert '-9999' in bench.printed and '--nodata' in bench.printed
    bench.run(f'predict {bench.train()} scene.tif --out map.tif')
    assert '-9999' in bench.printed and '--input-range' not in bench.printed
    np.testing.assert_array_equal(read_raster('map.tif') == 255, bench.labels() == 255)


def test_reflectance_scale(bench):
    cases.reflectance_scale(HERE)
    checkpoint = bench.prepare('--images unit.tif --labels mask.tif').train()
    printed = bench.run(f'predict {checkpoint} scaled.tif --out scaled_map.tif').printed
    assert all(text in printed for text in ('warning', '39 to 9961', '0.0039 to 0.9961', '--input-range'))
    assert 'warning' not in bench.run(f'predict {checkpoint} unit.tif --out unit_map.tif').printed
    cases.write_raster(Path('dim.tif'), read_raster('unit.tif') / 255)
    assert '--input-range' in bench.run(f'predict {checkpoint} dim.tif --out dim_map.tif').printed


def test_an_undeclared_code_page_is_an_error(bench):
    cases.shapefile_without_cpg(HERE)
    assert '--encoding gbk' in bench.prepare_error('--images ortho.tif --labels gbk.shp')


def test_chinese_legend(bench, monkeypatch):
    cases.chinese_legend(HERE)
    checkpoint = bench.prepare('--images ortho.tif --labels mask.tif --classes classes.csv').train()
    # Pretend that no installed font has these characters.
    monkeypatch.setattr(fonts, '_select_families', lambda characters: (['DejaVu Sans'], characters))
    printed = bench.run(f'predict {checkpoint} ortho.tif --out m.tif --preview').printed
    assert 'No installed font has the characters of 林地, 水体' in printed and Path('m.preview.png').is_file()


def test_one_label_raster_for_many_images(bench):
    cases.labels_on_another_grid(HERE)
    bench.prepare('--images images --labels city.tif')
    assert bench.counts('west') == {'class_0': 3072, 'class_1': 1024}
    assert bench.counts('east') == {'class_0': 2048, 'class_2': 2048}


def test_empty_geojson(bench):
    cases.empty_geojson(HERE)
    bench.prepare('--images images --labels labels')
    assert (bench.counts('a'), bench.counts('b')) == ({'background': 3996, 'building': 100}, {'background': 4096})
    assert bench.ids == {'train': ['a'], 'val': ['b']}


def test_road_lines(bench):
    cases.road_lines(HERE)
    assert '--line-width' in bench.prepare_error('--images ortho.tif --labels roads.geojson')
    labels = bench.prepare('--images ortho.tif --labels roads.geojson --line-width 4').labels()
    assert labels[38:42].all() and bench.counts() == {'background': 3840, 'road': 256}


def test_land_cover_codes(bench):
    cases.land_cover_codes(HERE)
    for classes in ('merged.csv', 'plain.csv'):
        bench.prepare(f'--images ortho.tif --labels codes/ortho.tif --classes {classes}')
        bench.run('evaluate codes data --split train --out scores --overwrite')
        assert json.loads(Path('scores/metrics.json').read_text())['mIoU'] == 100
    checkpoint = bench.train()
    bench.run(f'predict {checkpoint} ortho.tif --out indices/ortho.tif --areas')
    bench.run(f'predict {checkpoint} ortho.tif --out coded/ortho.tif --codes --areas --polygons --preview')
    indices, codes = read_raster('indices/ortho.tif'), np.array([111, 112, 311, 512])
    np.testing.assert_array_equal(read_raster('coded/ortho.tif'), codes[indices])
    with rasterio.open('indices/ortho.tif') as plain, rasterio.open('coded/ortho.tif') as coded:
        assert plain.tags()['CODES_2'] == '311' and coded.tags()['CLASS_311'] == 'forest'
    assert f'311,forest,{np.sum(indices == 2)},' in Path('coded/ortho.areas.csv').read_text()
    for folder in ('indices', 'coded'):
        bench.run(f'evaluate {folder} data --split train --out {folder}_scores')
        accuracy = json.loads(Path(f'{folder}_scores/metrics.json').read_text())['OA']
        assert accuracy == pytest.approx(100 * np.mean(indices == bench.labels()), abs=0.01)


def test_batch_of_one(bench):
    cases.batch_of_one(HERE)
    bench.prepare('--images ortho.tif --labels mask.tif').run('config uperhead_cswin_dubai-256 data --out mine.py')
    bench.run('train mine.py --from-scratch --max-iters 1 --crop-size 64 --accumulate 4')
    assert Path('work_dirs/mine/iter_1.pth').is_file()
