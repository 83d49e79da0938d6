"""``mmrs evaluate`` against a raster, shapes or points, with no prepared dataset."""

from pathlib import Path

import numpy as np
import pytest
import shapely
from affine import Affine
from rasterio.transform import xy
from rasterio.warp import transform
from sklearn import metrics as sklearn

from ..helpers import UTM, blocky_labels, write_area, write_raster
from ..prepare.formats import write_vectors
from .maps import NAMES, write_map, write_points

TRUTH = blocky_labels(64, 80)
MAP = np.where(blocky_labels(64, 80, 4, seed=1, block=4) == 0, 1, TRUTH).astype(np.uint8)


def assert_scores(metrics, truth, labels):
    truth, labels = np.ravel(truth), np.ravel(labels)
    assert metrics['OA'] == pytest.approx(100 * sklearn.accuracy_score(truth, labels))
    assert metrics['protocols']['all_classes']['confusion_matrix'] == sklearn.confusion_matrix(truth, labels).tolist()
    for key, oracle in (('users_accuracy', sklearn.precision_score), ('producers_accuracy', sklearn.recall_score)):
        found = [metrics['accuracy'][name][key] for name in NAMES]
        assert found == pytest.approx(100 * oracle(truth, labels, average=None))


def test_a_raster_gives_accuracies_hectares_and_the_score_of_an_empty_map(score):
    metrics = score(write_map('map.tif', MAP), write_map('truth.tif', TRUTH))
    assert_scores(metrics, TRUTH, MAP)
    mapped, true, forest = np.sum(MAP == 1), np.sum(TRUTH == 1), metrics['accuracy']['forest']
    assert (forest['mapped_hectares'], forest['reference_hectares']) == pytest.approx((mapped / 40_000, true / 40_000))
    assert forest['overstatement'] == pytest.approx(100 * (mapped / true - 1))
    assert metrics['empty_map']['OA'] == pytest.approx(100 * np.bincount(TRUTH.ravel()).max() / TRUTH.size)
    assert f'{np.sum((MAP == 1) & (TRUTH == 1)):,}' in metrics['report'] and 'An empty map' in metrics['report']


def test_classes_are_paired_by_name_and_pixels_by_place(score):
    part = (2 - TRUTH[16:, 8:]).repeat(2, 0).repeat(2, 1)
    placed = Affine(0.25, 0, 400_004, 0, -0.25, 5_799_992)
    metrics = score(write_map('map.tif', MAP), write_map('truth.tif', part, NAMES[::-1], transform=placed))
    assert_scores(metrics, TRUTH[16:, 8:], MAP[16:, 8:])


def test_another_tools_codes_are_named_by_a_class_file(score):
    codes = np.array([80, 10, 50], np.uint8)
    Path('classes.csv').write_text('name,value\nwater,80\nforest,10\ntown,50\n')
    paths = write_raster('map.tif', codes[MAP], **UTM), write_raster('truth.tif', codes[TRUTH], **UTM)
    assert_scores(score(*paths, '--classes', 'classes.csv'), TRUTH, MAP)


def test_numbers_that_cannot_be_paired_are_refused(cli, score):
    paths = write_map('map.tif', MAP), write_raster('truth.tif', 10 * TRUTH + 10, **UTM)
    assert '--classes' in cli.fails('evaluate', *paths, '--out', 'scores')


@pytest.mark.parametrize('suffix', ['gpkg', 'csv'])
def test_points_are_looked_up_and_those_outside_are_counted(suffix, score):
    rows, columns = np.random.default_rng(0).integers(64, size=(2, 200))
    names, all_rows, all_columns = [*np.array(NAMES)[TRUTH[rows, columns]], 'town'], [*rows, 500], [*columns, 500]
    write_points('points.gpkg', all_rows, all_columns, names)
    places = transform(UTM['crs'], 'EPSG:4326', *xy(UTM['transform'], all_rows, all_columns))
    lines = [f'{x:.9f},{y:.9f},{name}\n' for x, y, name in zip(*places, names, strict=True)]
    Path('points.csv').write_text(''.join(['longitude,latitude,class\n', *lines]))
    metrics = score(write_map('map.tif', MAP), f'points.{suffix}')
    assert_scores(metrics, TRUTH[rows, columns], MAP[rows, columns])
    assert 'Left out 1 point outside' in metrics['printed'] and 'training' not in metrics['printed']


@pytest.mark.parametrize('flags', [('--polygons',), ('--polygons', 'geojson'), ('--polygons', '--codes')])
def test_a_map_scores_100_against_its_own_polygons(flags, tiny, cli, score):
    cli('predict', tiny.checkpoint, tiny.data / 'img_dir/val/val0.tif', '--out', 'map.tif', *flags)
    metrics = score('map.tif', 'map.geojson' if 'geojson' in flags else 'map.gpkg')
    assert (metrics['OA'], metrics['mIoU'], metrics['protocols']['all_classes']['pixels']) == (100, 100, 70 * 50)


def test_shapes_of_one_class_leave_background_and_an_area_limits_them(score):
    labels = np.zeros((40, 40), np.uint8)
    labels[:4, :4] = labels[30:34, 30:34] = 1
    paths = (
        write_map('map.tif', labels, ('background', 'roof')),
        write_vectors('a.gpkg', [('roof', shapely.box(0, 0, 4, 4))]),
    )
    metrics = score(*paths)
    assert metrics['accuracy']['roof']['overstatement'] == 100 and '--area' in metrics['printed']
    assert metrics['OA'] == metrics['empty_map']['OA'] == 99 and 'says little' in metrics['report']
    assert 'taken for background' in metrics['report'] and '--area' not in metrics['report']
    assert score(*paths, '--area', write_area('area.gpkg', shapely.box(0, 0, 20, 20)))['mIoU'] == 100


def test_a_class_that_the_map_lacks_is_an_error_of_the_map_and_its_name_stays_text(score):
    shapes = [('water', shapely.box(0, 0, 8, 8)), ('<b>ice</b>', shapely.box(8, 0, 16, 8))]
    metrics = score(write_map('map.tif', 0 * MAP), write_vectors('truth.gpkg', shapes))
    assert metrics['OA'] == 50 and '<b>ice' not in metrics['report'] and '&lt;b&gt;ice' in metrics['report']


def test_a_reference_elsewhere_and_swapped_arguments_are_refused(cli, score):
    write_map('map.tif', MAP)
    write_map('far.tif', TRUTH, transform=Affine(0.5, 0, 409_000, 0, -0.5, 5_800_000))
    write_vectors('shapes.gpkg', [('water', shapely.box(0, 0, 8, 8))])
    write_raster('image.tif', np.stack([MAP] * 3), **UTM)
    assert 'far.tif' in cli.fails('evaluate', 'map.tif', 'far.tif', '--out', 'scores')
    for first in ('image.tif', 'shapes.gpkg'):
        assert 'map first' in cli.fails('evaluate', first, 'map.tif', '--out', 'scores')
    assert not Path('scores/metrics.json').exists()


def test_bare_values_that_are_taken_for_the_maps_are_called_a_guess(score):
    metrics = score(write_map('map.tif', MAP), write_raster('truth.tif', TRUTH, **UTM))
    assert 'a guess' in metrics['caveats'][0] and '--classes' in metrics['printed']


def test_points_whose_class_field_is_not_found_list_their_fields(cli, score):
    (longitude,), (latitude,) = transform(UTM['crs'], 'EPSG:4326', [400_005], [5_799_995])
    Path('field.csv').write_text(f'Lat,Long,Seen there\n{latitude},{longitude},water\n')
    assert 'Seen there' in cli.fails('evaluate', write_map('map.tif', MAP), 'field.csv', '--out', 'scores')
