"""Preparing, briefly training on and testing each labelled set of real imagery."""

import json

import cv2
import numpy as np
import pyogrio.raw
import pytest
import shapely

from ..helpers import read_raster
from .conftest import metrics_in

SMALL_MODEL = (
    'model.backbone.base_channels=8',
    'model.backbone.stem_channels=8',
    'model.decode_head.in_channels=[32,64]',
)
SMALL_MODEL += ('model.decode_head.in_index=[2,3]', 'model.auxiliary_head=None', 'train_dataloader.batch_size=2')


def train_and_test(cli, config, work, *flags, options=()):
    common = ('--work-dir', work, *flags, '--cfg-options', *SMALL_MODEL, *options)
    cli('train', config, '--max-iters', 2, '--from-scratch', *common, 'train_cfg.val_begin=9')
    cli('test', config, work / 'iter_2.pth', *common)
    return metrics_in(work)


@pytest.mark.parametrize(
    ('args', 'num_bands', 'num_classes', 'message'),
    [
        ('dubai {}/dubai', 3, 5, 'The test split has 0 of its 18 scenes'),
        ('isaid {}/isaid', 3, 16, 'Left out the scenes with no image: P0002'),
        (
            'folder --images {0}/spacenet-roads/road_mask_input.tif --labels '
            '{0}/spacenet-roads/sample_road_raster_mask.tif',
            1,
            2,
            'two classes',
        ),
        (
            'folder --images {0}/potsdam-rgbir/train_RGBIR {0}/potsdam-rgbir/val_RGBIR --labels '
            '{0}/potsdam-rgbir/train_lbl {0}/potsdam-rgbir/val_lbl',
            4,
            None,
            'inferred from the masks',
        ),
    ],
    ids=['dubai', 'isaid', 'uint16', 'four bands'],
)
def test_a_prepared_dataset_trains_and_every_pixel_is_scored(
    cli, real_data, tmp_path, args, num_bands, num_classes, message
):
    data = tmp_path / 'data'
    assert message in cli('prepare', *(word.format(real_data) for word in args.split()), '--out', data)
    manifest = json.loads((data / 'dataset.json').read_text())
    assert len(manifest['bands']) == num_bands and num_classes in (None, len(manifest['classes']))
    cli('config', 'scsm_nano', data, '--out', tmp_path / 'config.py')
    metrics = train_and_test(cli, tmp_path / 'config.py', tmp_path / 'work')
    assert metrics['protocols'][metrics['protocol']]['pixels'] == sum(manifest['class_counts'][metrics['split']]) > 0


LANDSAT = '--images {0}/landsat/bands --stack --labels {0}/landsat/'
OWN_DATA = {  # the arguments of `mmrs prepare folder`, and the number of classes with labels
    'buildings': ('--images {0}/spacenet-buildings --labels {0}/spacenet-buildings', 2),
    'road lines': (
        '--images {0}/spacenet-roads/road_mask_input.tif '
        '--labels {0}/spacenet-roads/sample_roads_for_masking.geojson --line-width 4',
        2,
    ),
    'landsat raster': (LANDSAT + 'strata.tif', 7),
    'landsat polygons': (LANDSAT + 'landsat96_polygons.shp --uncovered ignore', 6),  # agriculture lies on nodata
}


@pytest.mark.parametrize('name', OWN_DATA)
def test_one_real_scene_is_split_trained_on_and_predicted(cli, real_data, tmp_path, name):
    args, data = [word.format(real_data) for word in OWN_DATA[name][0].split()], tmp_path / 'data'
    cli('prepare', 'folder', *args, '--out', data)
    counts = json.loads((data / 'dataset.json').read_text())['class_counts']
    assert [np.count_nonzero(counts[split]) for split in ('train', 'val')] == [OWN_DATA[name][1]] * 2
    assert 0.15 < sum(counts['val']) / sum(counts['train'] + counts['val']) < 0.3
    cli('config', 'scsm_nano', data, '--out', tmp_path / 'config.py')
    assert train_and_test(cli, tmp_path / 'config.py', tmp_path / 'work')['split'] == 'val'
    imagery = args[1 : args.index('--labels')]
    cli('predict', tmp_path / 'work/iter_2.pth', *imagery, '--out', tmp_path / 'map.tif')
    assert read_raster(tmp_path / 'map.tif').size > 400**2


@pytest.mark.parametrize(('town', 'metres'), [('kampala', 0.149), ('zanzibar', 0.296)])
def test_web_tiles_lie_under_their_buildings(cli, real_data, tmp_path, town, metres):
    source = real_data / 'towns' / town
    cli('prepare', 'folder', '--images', source / 'tiles', '--labels', source / 'buildings.geojson', '--out', tmp_path)
    manifest = json.loads((tmp_path / 'dataset.json').read_text())
    assert manifest['classes'] == ['background', 'building'] and manifest['resolution'] == pytest.approx(
        metres, abs=1e-3
    )
    # Each building's centre, by the slippy map formula, is on a building pixel of the tile that is named after it.
    shapes = shapely.from_wkb(pyogrio.raw.read(source / 'buildings.geojson')[2])
    longitudes, latitudes = shapely.get_coordinates(shapely.point_on_surface(shapes)).T
    zoom = int(next((source / 'tiles').iterdir()).stem[-2:])
    places = np.array([(longitudes + 180) / 360, (1 - np.arcsinh(np.tan(np.radians(latitudes))) / np.pi) / 2]) * 2**zoom
    found = [
        read_raster(path)[int(y % 1 * 256), int(x % 1 * 256)]
        for x, y in places.T
        for path in tmp_path.glob(f'ann_dir/*/OAM-{int(x)}-{int(y)}-{zoom}.tif')
    ]
    assert len(found) > 100 and 0 not in found


def test_real_yolo_polygons_cover_what_opencv_fills(cli, real_data, tmp_path):
    source = real_data / 'isaid-yolo'
    images = [path for split in ('train', 'valid') for path in sorted((source / split / 'images').iterdir())[:3]]
    args = ('--images', *images, '--labels', source / 'data.yaml', '--classes', source / 'coarse.csv')
    cli('prepare', 'folder', *args, '--nodata', 'none', '--out', tmp_path)
    assert len(json.loads((tmp_path / 'dataset.json').read_text())['classes']) == 8
    for image, split in zip(images, ['train'] * 3 + ['val'] * 3, strict=True):
        filled = np.zeros((512, 512), np.uint8)
        for row in (image.parents[1] / 'labels' / f'{image.stem}.txt').read_text().splitlines():
            cv2.fillPoly(filled, [np.int32(np.array(row.split()[1:], float).reshape(-1, 2) * 512)], 1)
        drawn = read_raster(tmp_path / f'ann_dir/{split}/{image.stem}.tif') > 0
        assert filled[drawn].mean() > 0.95 and drawn[cv2.erode(filled, np.ones((3, 3))) > 0].mean() > 0.95


@pytest.mark.parametrize('name', ['potsdam', 'vaihingen', 'loveda'])
def test_mmsegs_patches_train_and_score_without_preparing(cli, real_data, tmp_path, name):
    root = real_data / f'{name}-patches'
    metrics = train_and_test(
        cli,
        f'scsm_r50_{name}-512',
        tmp_path,
        '--data-root',
        root,
        '--crop-size',
        256,
        options=['model.backbone.depth=18'],
    )
    counts = sum(np.bincount(read_raster(path).ravel(), minlength=8) for path in (root / 'ann_dir').iterdir())
    scored = [row['pixels'] for row in metrics['protocols'][metrics['protocol']]['classes'].values()]
    assert scored == counts[1 : len(scored) + 1].tolist() and metrics['partial']
