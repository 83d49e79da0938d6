"""Splitting a map into objects, block by block."""

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from mmrs.datasets.terraces import draw_terraces
from mmrs.geo.objects import HALO, MAX_SPECK_PIXELS, MIN_SEED_PIXELS, PEAK_SCORE, SEED_SCORE, split_array
from mmrs.geo.polygonize import polygonize

from ..helpers import blocky_labels
from .shapes import assert_same_objects, best_ious, object_blocks, perfect_cores, to_ids

seeds, sides = st.integers(0, 1 << 30), st.integers(5, 70)


def smooth_noise(seed, sigma=3):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(90, 110)), sigma)
    return (noise / noise.std() * 60 + 128).clip(0, 255).astype(np.uint8)


@given(seed=seeds, side=sides, block=st.integers(1, 6))
def test_without_cores_the_objects_are_scipys_connected_regions(seed, side, block):
    labels = blocky_labels(60, 75, 4, seed, block)
    first, count = ndimage.label(labels == 1)
    second = ndimage.label(labels == 3)[0]
    _, ids = split_array(labels, None, [1, 3], side=side)
    assert_same_objects(ids, first + np.where(second > 0, second + count, 0))
    assert np.unique(ids).tolist() == list(range(ids.max() + 1))


@given(seed=seeds, side=st.integers(16, 70), min_size=st.sampled_from([0, 60]))
def test_each_object_is_connected_and_has_one_class_and_one_seed(seed, side, min_size):
    labels, cores = np.digitize(smooth_noise(seed, 6), (90, 170)).astype(np.uint8), smooth_noise(seed + 1)
    cleaned, ids = split_array(labels, cores, [1, 2], min_size, side)
    assert ((ids == 0) == (cleaned == 0)).all() and not cleaned[cleaned != labels].any()
    assert np.unique(ids).tolist() == list(range(ids.max() + 1))
    for number in range(1, ids.max() + 1):
        inside = ids == number
        (label,) = np.unique(labels[inside])
        assert ndimage.label(inside)[1] == 1
        if min_size and inside.sum() < min_size:
            assert set(ids[ndimage.binary_dilation(inside) & (labels == label)]) == {number}
    for label in (1, 2):
        found = ndimage.label((labels == label) & (cores >= SEED_SCORE))[0]
        peaks = (found > 0) & ((cores >= PEAK_SCORE) | (np.bincount(found.ravel())[found] >= MIN_SEED_PIXELS))
        pairs = set(zip(found[peaks], ids[peaks], strict=True))
        assert len(pairs) == len(set(found[peaks])) and ids[peaks].all()  # no seed is cut
        assert min_size or len(pairs) == len(set(ids[peaks]))  # and no two are joined
        regions = ndimage.label(labels == label)[0]
        for number, box in enumerate(ndimage.find_objects(regions), 1):
            inside = regions == number
            is_small = inside.sum() <= MAX_SPECK_PIXELS and max(inside[box].shape) < HALO
            is_speck = is_small and not peaks[inside].any() and 0 in labels[ndimage.binary_dilation(inside)]
            assert set(cleaned[inside]) == {0 if is_speck else label}


@pytest.mark.parametrize('side', [23, 100, 512])
def test_perfect_cores_give_back_touching_houses_at_any_block_size(side):
    true = to_ids(draw_terraces(400, 3)[1], (400, 400))
    _, ids = split_array((true > 0).astype(np.uint8), perfect_cores(true), [1], side=side)
    is_large = np.bincount(true.ravel())[1:] > 100
    assert is_large.sum() > 1.5 * ndimage.label(true)[1] and best_ious(true, ids)[is_large].min() > 0.9


def test_an_object_that_winds_through_many_blocks_is_one_object_and_one_polygon():
    winding = shapely.LineString([(20 + 60 * (turn // 2 % 2), 20 + 30 * ((turn + 1) // 2)) for turn in range(1, 37)])
    true = to_ids([shapely.box(0, 0, 100, 620), winding.buffer(6)], (620, 100))
    true[true == 1] = ndimage.label(true == 1)[0][true == 1] + 2
    _, ids = split_array(np.ones(true.shape, np.uint8), perfect_cores(true), [1], side=32)
    assert best_ious(true, ids)[1] > 0.9
    regions = [region for batch in polygonize(object_blocks(ids, 40)) for region in batch]
    assert sorted(region.object_id for region in regions) == list(range(1, ids.max() + 1))
    assert all(region.shape.area == np.sum(ids == region.object_id) for region in regions)
    assert shapely.coverage_is_valid([region.shape for region in regions])
