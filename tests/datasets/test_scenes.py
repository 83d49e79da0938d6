import itertools
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mmseg.datasets.transforms import PackSegInputs

from mmrs import InputError
from mmrs.datasets import (
    BandJitter,
    EvenWindowSampler,
    ISAIDSceneDataset,
    LoadRandomWindow,
    PotsdamSceneDataset,
    RandomSymmetry,
    SceneDataset,
    WindowSampler,
)
from mmrs.datasets.scene import Scene

from ..helpers import blocky_labels, painted, write_raster


def test_scenes_are_drawn_by_area_or_evenly_and_repeatably(tiny):
    dataset = SceneDataset(
        tiny.data, pipeline=[LoadRandomWindow(16, scale_range=(0.5, 2)), RandomSymmetry(), BandJitter()]
    )
    draws = list(itertools.islice(WindowSampler(dataset, seed=1), 4000))
    areas = np.array([64 * 80, 48 * 40, 96 * 96])
    np.testing.assert_allclose(np.bincount(draws) / 4000, areas / areas.sum(), atol=0.025)
    even = list(itertools.islice(EvenWindowSampler(dataset, seed=1), 4000))
    np.testing.assert_allclose(np.bincount(even) / 4000, 1 / 3, atol=0.025)

    later = WindowSampler(dataset, seed=1)
    later.start = 3000
    np.testing.assert_array_equal(dataset[next(iter(later))]['img'], dataset[draws[3000]]['img'])
    assert (
        len({dataset[draw]['img'].tobytes() for draw in (*draws[:5], next(iter(WindowSampler(dataset, seed=2))))}) == 6
    )


@given(
    height=st.integers(1, 70),
    width=st.integers(1, 70),
    scale=st.sampled_from([0.5, 1.0, 1.5]),
    crop=st.sampled_from([(32, 32), (16, 32)]),
)
def test_windows_keep_image_and_labels_aligned_at_full_depth(tmp_path_factory, height, width, scale, crop):
    folder, labels = tmp_path_factory.mktemp('scene'), blocky_labels(height, width, block=24)
    image = write_raster(folder / 'image.tif', np.stack([labels.astype(np.uint16) * 1000 + 60000] * 5))
    scene = Scene('scene', image, height, width, 3, {'full': write_raster(folder / 'labels.tif', labels)})
    window = RandomSymmetry()(LoadRandomWindow(crop, (scale,))({'scene': scene}))
    assert window['img'].shape == (*window['gt_seg_map'].shape, 5)
    assert all(have <= want for have, want in zip(window['img'].shape, crop, strict=False))
    assert np.mean(np.isclose(window['img'][..., 4], window['gt_seg_map'] * 1000.0 + 60000)) >= (
        1 if scale == 1 else 0.75
    )


@pytest.fixture(scope='module')
def one_class_scenes(tmp_path_factory):
    """A dataset factory. Scene n is all class n, with pixel value 50 * n. The last is smaller than a mosaic cell."""
    root = tmp_path_factory.mktemp('scenes')
    for index, side in enumerate((80, 20, 5)):
        write_raster(root / f'img_dir/train/{index}.png', np.full((3, side, side), 50 * index, np.uint8))
        write_raster(root / f'ann_dir/train/{index}.png', np.full((side, side), index, np.uint8))
    return lambda *pipeline: SceneDataset(root, metainfo={'classes': list('abc')}, pipeline=pipeline)


@given(height=st.integers(3, 40), width=st.integers(3, 40), count=st.integers(2, 3))
def test_a_mosaic_is_whole_and_aligned_and_pads_with_ignore(one_class_scenes, height, width, count):
    dataset = one_class_scenes(LoadRandomWindow((height, width), scale_range=(0.5, 2), mosaic=count, mosaic_prob=1))
    item = dataset[next(iter(WindowSampler(dataset, seed=height * width)))]
    image, labels = item['img'], item['gt_seg_map']
    assert image.shape == (height, width, 3) and image.dtype == np.uint8
    assert (labels[0] != 255).any() and (image[labels != 255] == 50 * labels[labels != 255, None]).all()
    pickle.dumps(item)  # as a loader worker does


def test_a_mosaic_starts_with_its_scene_draws_the_others_evenly_and_names_them(one_class_scenes):
    dataset = one_class_scenes(LoadRandomWindow(16, mosaic=2, mosaic_prob=1), PackSegInputs())
    others = []
    for draw in itertools.islice(WindowSampler(dataset, seed=0), 100):
        sample = dataset[draw]['data_samples']
        first, *rest = sample.gt_sem_seg.data[0, ::8, ::8].flatten().tolist()
        assert first == draw and rest == [int(Path(path).stem) for path in sample.mosaic_paths]
        others += rest
    np.testing.assert_allclose(np.bincount(others) / 300, 1 / 3, atol=0.08)


def test_mosaic_prob_leaves_the_other_windows_plain(one_class_scenes):
    dataset = one_class_scenes(LoadRandomWindow(16, mosaic=2, mosaic_prob=0.25))
    items = [dataset[draw] for draw in itertools.islice(WindowSampler(dataset, seed=0), 200)]
    plain = [item['gt_seg_map'] for item in items if item['mosaic'] == 1]
    assert 135 < len(plain) < 165 and all(len(np.unique(labels)) == 1 for labels in plain)


def test_each_cell_of_a_mosaic_has_its_own_jitter():
    np.random.seed(0)
    image = BandJitter(prob=1)({'img': np.ones((6, 8, 3)), 'band_std': [1, 1, 1], 'mosaic': 2})['img'][..., 0]
    np.testing.assert_array_equal(image, np.kron(image[::3, ::4], np.ones((3, 4))))
    assert len(np.unique(image)) == 4


@pytest.mark.parametrize('count', [0, 1.5, 17])
def test_an_impossible_mosaic_is_refused(count):
    with pytest.raises(InputError, match='cells per side'):
        LoadRandomWindow(16, mosaic=count)


def test_all_eight_symmetries_or_only_the_chosen_flip():
    def outcomes(transform):
        return {transform({'img': np.arange(4).reshape(2, 2, 1)})['img'].tobytes() for _ in range(200)}

    np.random.seed(0)
    assert [
        len(outcomes(RandomSymmetry(*flags)))
        for flags in ((True, True, True), (True, True, False), (True, False, False))
    ] == [8, 4, 2]


@pytest.mark.parametrize('bands', [1, 3, 8])
def test_jitter_is_the_same_at_any_bit_depth(bands):
    image, results = np.random.default_rng(0).uniform(0, 255, (8, 8, bands)), []
    for gain in (1, 200):
        np.random.seed(0)
        results.append(BandJitter(prob=1)({'img': image * gain})['img'])
    np.testing.assert_allclose(results[1] / 200, results[0], atol=1e-2)
    assert not np.allclose(results[0], image, atol=1)


@pytest.mark.parametrize('dataset', [PotsdamSceneDataset, ISAIDSceneDataset])
def test_mmsegs_patches_score_each_pixel_once(tmp_path, dataset):
    labels, is_isaid = blocky_labels(40, 50, 6), dataset is ISAIDSceneDataset
    for top, left in itertools.product((0, 8), (0, 18)):
        name = f'P0003_{top}_{top + 32}_{left}_{left + 32}' if is_isaid else f'2_13_{left}_{top}_{left + 32}_{top + 32}'
        patch = labels[top : top + 32, left : left + 32]
        write_raster(tmp_path / f'img_dir/val/{name}.png', painted(patch % 3))
        write_raster(
            tmp_path / f'ann_dir/val/{name}{"_instance_color_RGB" * is_isaid}.png', patch + np.uint8(not is_isaid)
        )
    scored = np.concatenate(
        [scene.scoring_labels(*scene.labels).ravel() for scene in dataset(tmp_path, 'val').catalog.scenes]
    )
    np.testing.assert_array_equal(np.bincount(scored)[:6], np.bincount(labels.ravel()))


def test_an_out_of_range_label_is_an_error_before_training(tmp_path):
    write_raster(tmp_path / 'img_dir/train/a.png', np.ones((3, 8, 8), np.uint8))
    write_raster(tmp_path / 'ann_dir/train/a.png', np.full((8, 8), 7, np.uint8))
    with pytest.raises(InputError, match=r'a\.png has the label value 7'):
        PotsdamSceneDataset(tmp_path)


def test_a_newer_or_damaged_manifest_is_refused(tiny, tmp_path):
    manifest = shutil.copytree(tiny.data, tmp_path / 'data') / 'dataset.json'
    for content, message in (
        ({**json.loads(manifest.read_text()), 'format_version': 2}, 'Upgrade mmrs'),
        ([], 'damaged'),
    ):
        manifest.write_text(json.dumps(content))
        with pytest.raises(InputError, match=message):
            SceneDataset(manifest.parent)
