"""Training windows on sparse labels and rare classes."""

import itertools
import json
import shutil

import numpy as np
import pytest

from mmrs import InputError
from mmrs.cli import main
from mmrs.datasets import LoadRandomWindow, SceneDataset, WindowSampler, class_locations

from ..helpers import blocky_labels, painted, write_raster


def prepare(folder, *masks):
    for index, labels in enumerate(masks):
        write_raster(folder / f'images/{index}.tif', painted(labels % 3))
        write_raster(folder / f'masks/{index}.png', labels)
    command = ('prepare', 'folder', '--images', folder / 'images', '--labels', folder / 'masks', '--val-fraction', 0)
    assert main([*map(str, command), '--out', str(folder / 'data')]) == 0
    return folder / 'data'


def sample_windows(data, count, start=0, seek_labels=None, **options):
    dataset = SceneDataset(data, seek_labels=seek_labels, pipeline=[LoadRandomWindow(32, **options)])
    sampler = WindowSampler(dataset, seed=0)
    sampler.start = start
    return [dataset[index] for index in itertools.islice(sampler, count)]


def fraction_with(class_index, items):
    return np.mean([(item['gt_seg_map'] == class_index).any() for item in items])


@pytest.fixture(scope='module')
def sparse(tmp_path_factory):
    """A large field, a single pixel in a corner, and a scene with no labels at all."""
    labels = np.full((2, 400, 400), 255, np.uint8)
    labels[0, 100:160, 100:160], labels[0, 399, 0] = 0, 1
    return prepare(tmp_path_factory.mktemp('sparse'), *labels)


@pytest.mark.parametrize('options', [{}, {'scales': (0.3,)}, {'mosaic': 2, 'cat_max_ratio': 0.6}])
def test_every_window_holds_labels_and_the_rare_class_is_oversampled(sparse, options):
    items = sample_windows(sparse, 100, **options)
    assert all((item['gt_seg_map'] != 255).any() and item['img_path'].endswith('0.tif') for item in items)
    assert fraction_with(1, items) > 0.15


def test_windows_vary_and_keep_image_and_labels_aligned(sparse):
    items = [item for item in sample_windows(sparse, 60) if (item['gt_seg_map'] == 0).any()]
    assert len({item['img'].tobytes() for item in items}) > 0.9 * len(items)
    assert all(item['img'][item['gt_seg_map'] == 0][:, 0].min() > 150 for item in items)


def test_resuming_is_exact_and_the_stored_locations_only_save_time(sparse, tmp_path, monkeypatch):
    without_locations = shutil.copytree(
        sparse, tmp_path / 'data', ignore=shutil.ignore_patterns(class_locations.LOCATIONS_FILE)
    )
    recomputed = sample_windows(without_locations, 10, start=20, scale_range=(0.5, 2))
    monkeypatch.setattr(
        class_locations, 'sample_class_locations', lambda scene: pytest.fail('the labels were searched')
    )
    for one, other in zip(sample_windows(sparse, 30, scale_range=(0.5, 2))[20:], recomputed, strict=True):
        np.testing.assert_array_equal(one['img'], other['img'])


def test_even_without_oversampling_no_window_is_empty(sparse):
    assert all((item['gt_seg_map'] != 255).any() for item in sample_windows(sparse, 20, seek_labels=False))


def test_a_rare_class_among_dense_labels(tmp_path):
    labels = blocky_labels(400, 400, 2)
    labels[200:204, 200:204] = 2
    data = prepare(tmp_path, labels)
    assert (
        0.35 < fraction_with(2, sample_windows(data, 100)) < 0.65
        and fraction_with(2, sample_windows(data, 100, seek_labels=False)) < 0.1
    )


def test_dense_labels_are_drawn_as_if_nothing_were_oversampled(tiny):
    dataset = SceneDataset(tiny.data, pipeline=[LoadRandomWindow(16, scale_range=(0.5, 2), cat_max_ratio=0.6)])
    for index in itertools.islice(WindowSampler(dataset, seed=0), 20):
        np.random.seed(index.seed)
        alone = dataset.pipeline({'scene': dataset.catalog.scenes[index]})
        np.testing.assert_array_equal(dataset[index]['img'], alone['img'])


def test_a_split_without_labelled_pixels_is_never_trained_on_or_scored(sparse, tmp_path):
    manifest = shutil.copytree(sparse, tmp_path / 'data') / 'dataset.json'
    content = json.loads(manifest.read_text())
    content['splits']['train'].pop(0)
    manifest.write_text(json.dumps(content))
    with pytest.raises(InputError, match="no labelled pixel in the split 'train'"):
        SceneDataset(manifest.parent)
