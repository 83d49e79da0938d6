import itertools
import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from rasterio.control import GroundControlPoint
from rasterio.warp import transform_geom

from mmrs.geo.pixel_grid import compose
from mmrs.prepare.splits.block_search import choose_blocks

from ..helpers import UTM, blocky_labels, painted, write_raster

FLAGS = '--images images --labels masks'


def add_scene(name, labels, left=0, top=0, image=None, **profile):
    profile = {'crs': UTM['crs'], 'transform': Affine(1, 0, 400000 + left, 0, -1, 5800000 - top), **profile}
    write_raster(f'images/{name}.tif', painted(labels % 3) if image is None else image, **profile)
    write_raster(f'masks/{name}.png', labels)


def split_footprint(split):
    outlines = []
    for path in Path('data/img_dir', split).iterdir():
        with rasterio.open(path) as raster:
            corners = [
                raster.xy(row, column, offset='ul') for row in (0, raster.height) for column in (0, raster.width)
            ]
            outline = transform_geom(raster.crs, UTM['crs'], shapely.MultiPoint(corners).convex_hull)
            outlines.append(shapely.geometry.shape(outline))
    return shapely.union_all(outlines)


def split_fraction(split, manifest):
    return sum(manifest['class_counts'][split]) / sum(map(sum, manifest['class_counts'].values()))


def test_one_scene_is_cut_into_blocks_that_keep_their_pixels_and_georeference(bench):
    labels = blocky_labels(300, 400)
    labels[140:146, 100:106] = labels[150:156, 300:306] = 3
    add_scene('ortho', labels)
    manifest = bench.prepare(f'{FLAGS} --test-fraction 0.1').manifest
    assert [split_fraction(split, manifest) for split in ('val', 'test')] == pytest.approx([0.2, 0.1], abs=0.05)
    assert all(manifest['class_counts'][split][3] for split in ('train', 'val'))
    for one, other in itertools.combinations(manifest['splits'], 2):
        assert split_footprint(one).distance(split_footprint(other)) >= 12
    for path in Path('data/img_dir').rglob('*.tif'):
        with rasterio.open(path) as block, rasterio.open('images/ortho.tif') as whole:
            window = whole.window(*block.bounds).round_offsets().round_lengths()
            np.testing.assert_array_equal(block.read(), whole.read(window=window))
        np.testing.assert_array_equal(bench.labels(path.stem), labels[window.toslices()])

    bench.run('evaluate masks data --out scores')  # a prediction of the whole scene is scored on val's blocks
    metrics = json.loads(Path('scores/metrics.json').read_text())
    assert metrics['mIoU'] == 100 and metrics['protocols']['all_classes']['pixels'] == sum(
        manifest['class_counts']['val']
    )
    assert (
        'were there from an earlier run' in bench.run(f'prepare folder {FLAGS} --test-fraction 0.1 --out data').printed
    )
    assert bench.prepare(f'{FLAGS} --val-fraction 0').ids == {'train': ['ortho']}
    np.testing.assert_array_equal(bench.labels(), labels)


def test_blocks_keep_their_control_points(bench):
    points = [GroundControlPoint(row, column, 1000 + column, 9000 - row) for row, column in ((0, 0), (0, 200), (90, 0))]
    add_scene('raw', blocky_labels(90, 200), transform=None, gcps=points)
    for split, (entry, *_) in bench.prepare(FLAGS).manifest['splits'].items():
        with rasterio.open(f'data/img_dir/{split}/{entry["id"]}.tif') as block:
            first = block.gcps[0][0]
        assert (first.row, first.col, first.x) == (-entry['cut_from']['top'], -entry['cut_from']['left'], 1000)


def test_only_valid_pixels_are_split(bench):
    labels = blocky_labels(256, 512)
    image = painted(labels)
    image[:, :, 150:] = 0
    add_scene('ortho', labels, image=image, nodata=0)
    assert split_fraction('val', bench.prepare(FLAGS).manifest) == pytest.approx(0.2, abs=0.05)


def test_dates_of_one_site_stay_together(bench):
    for site, date in itertools.product(range(5), range(3)):
        add_scene(f'{date}_{site}', blocky_labels(32, 32, seed=site), left=32 * site)
    assert [len(ids) for ids in bench.prepare(FLAGS).ids.values()] == [12, 3]
    assert len({name[-1] for name in bench.ids['val']}) == 1


@pytest.mark.parametrize('kind', ['overlapping tiles', 'other grids'])
def test_scenes_that_all_overlap_are_cut_along_the_same_lines(bench, kind):
    if kind == 'overlapping tiles':
        for row, column in itertools.product(range(4), repeat=2):
            add_scene(f'{row}_{column}', blocky_labels(64, 64, seed=row), left=48 * column, top=48 * row)
    else:
        add_scene('a', blocky_labels(256, 256))
        add_scene(
            'b', blocky_labels(128, 128), transform=compose(Affine.rotation(10), Affine(2, 0, 400000, 0, -2, 5800000))
        )
        left, top = transform_geom(UTM['crs'], 'EPSG:32632', shapely.Point(400000, 5800000))['coordinates']
        add_scene('c', blocky_labels(256, 256), crs='EPSG:32632', transform=Affine(1, 0, left, 0, -1, top))
    assert 0.1 < split_fraction('val', bench.prepare(FLAGS).manifest) < 0.3
    assert split_footprint('train').distance(split_footprint('val')) > 6


@pytest.mark.parametrize('seed', range(4))
def test_whole_scenes_are_swapped_so_that_both_splits_have_each_class(bench, seed):
    for number in range(10):
        labels = blocky_labels(16, 16, 2, block=4)
        labels[0, 0] = {3: 2, 7: 2, 5: 3}.get(number, 0)
        add_scene(str(number), labels, left=16 * number)
    counts = bench.prepare(f'{FLAGS} --seed {seed}').manifest['class_counts']
    assert (counts['train'][2:], counts['val'][2:], len(bench.ids['val'])) == ([1, 1], [1, 0], 2)
    assert 'warning: The val split has no pixel of class_3' in bench.printed


def test_folders_that_split_overlapping_scenes_are_warned_of(bench):
    add_scene('train/a', blocky_labels(32, 32))
    add_scene('val/b', blocky_labels(32, 32), left=16)
    assert 'warning: b overlaps scenes of a different split' in bench.prepare(FLAGS).printed


def test_a_split_without_labels_is_an_error(bench):
    add_scene('train/a', blocky_labels(32, 32))
    add_scene('val/b', np.full((32, 32), 255, np.uint8), left=32)
    assert 'The val split (b) has no labelled pixel' in bench.prepare_error(FLAGS)
    assert not Path('data/dataset.json').exists()


@given(seed=st.integers(0, 999), rows=st.integers(1, 16), fraction=st.sampled_from([0.1, 0.2, 0.4]))
def test_blocks_never_touch_across_splits_and_train_keeps_every_class(seed, rows, fraction):
    generator = np.random.default_rng(seed)
    cells = generator.integers(1, 50, (rows, 16, 4)) * (generator.random((rows, 16, 4)) < (1, 0.3, 0.05, 0.02))
    rects = choose_blocks([cells], [3], {'val': fraction, 'test': 0.1})
    boxes = [shapely.box(rect.left, rect.top, rect.right, rect.bottom) for rect in rects]
    for (one, box), (other, other_box) in itertools.combinations(zip(rects, boxes, strict=True), 2):
        assert box.intersection(other_box).area == 0 and (one.split == other.split or box.distance(other_box) >= 1)
    train = sum(rect.crop([cells]).sum((0, 1)) for rect in rects if rect.split == 'train')
    assert (train > 0).tolist() == cells.any((0, 1)).tolist() and 'val' in {rect.split for rect in rects}
