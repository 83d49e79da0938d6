"""Object F1, PQ and Boundary IoU, against pycocotools and against their definitions."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from mmrs.evaluation.objects import BOUNDARY_WIDTH, match_objects, summarise_objects

NAMES = ('ground', 'house', 'car')


def draw(seed):
    """Return labels with their ids, and a prediction of jittered, missing, extra and misnamed boxes with its ids."""
    generator, maps = np.random.default_rng(seed), np.zeros((2, 2, 60, 70), np.int32)
    for number in range(1, 25):
        box, label = np.array([*generator.integers(0, 55, 2), *generator.integers(3, 18, 2)]), generator.integers(1, 3)
        for side in np.flatnonzero(generator.random(2) < 0.85):
            top, left, height, width = (box + side * generator.integers(-2, 3, 4)).clip(0)
            own = 3 - label if generator.random() < 0.1 else label
            maps[side, :, top : top + height, left : left + width] = np.reshape((own, number), (2, 1, 1))
    (labels, label_ids), (prediction, predicted_ids) = maps
    return labels.astype(np.uint8), label_ids, prediction.astype(np.uint8), predicted_ids


def score(*maps):
    tallies = {index: match.tallies for index, match in match_objects(*maps, (1, 2)).items()}
    return summarise_objects({'scene': tallies}, NAMES)


def list_masks(classes, ids, index):
    return [ids == number for number in np.unique(ids[classes == index])]


@given(seed=st.integers(0, 1 << 30))
def test_the_matches_are_those_of_pycocotools(seed):
    tools = pytest.importorskip('pycocotools.mask')
    from pycocotools.coco import COCO
    from pycocotools.cocoeval import COCOeval

    maps, sides = draw(seed), []
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', DeprecationWarning)
        for classes, ids in (maps[:2], maps[2:]):
            masks = [(index, mask) for index in (1, 2) for mask in list_masks(classes, ids, index)]
            common = {'image_id': 1, 'iscrowd': 0, 'score': 1, 'area': 1}
            annotations = [
                {'id': number, 'category_id': index, 'segmentation': tools.encode(mask.astype(np.uint8, 'F')), **common}
                for number, (index, mask) in enumerate(masks, 1)
            ]
            sides.append(coco := COCO())
            images, categories = [{'id': 1, 'height': 60, 'width': 70}], [{'id': 1}, {'id': 2}]
            coco.dataset = {'images': images, 'categories': categories, 'annotations': annotations}
            coco.createIndex()
        oracle = COCOeval(*sides, 'segm')
        oracle.params.iouThrs, oracle.params.areaRng = np.array([0.5 + 1e-9]), [[0, 9]]  # over 0.5, not at least
        oracle.evaluate()
    for name, found in zip(NAMES[1:], oracle.evalImgs, strict=True):
        ours = score(*maps)['classes'][name]
        expected = np.count_nonzero(found['dtMatches']), len(found['gtIds']), len(found['dtIds'])
        assert (ours['matched'], ours['labelled'], ours['predicted']) == expected


@given(seed=st.integers(0, 1 << 30), ignored_rows=st.integers(0, 30))
def test_the_scores_follow_their_definitions(seed, ignored_rows):
    labels, label_ids, prediction, predicted_ids = maps = draw(seed)
    labels[:ignored_rows] = 255
    is_scored, result, size = labels != 255, score(*maps), 2 * BOUNDARY_WIDTH + 1

    def band(masks):
        inner = [ndimage.binary_erosion(mask, np.ones((size, size)), border_value=1) for mask in masks]
        return np.any([mask & ~core for mask, core in zip(masks, inner, strict=True)], 0) & is_scored

    for index in (1, 2):
        true, found = list_masks(labels, label_ids, index), list_masks(prediction, predicted_ids, index)
        ious = np.array([[(t & f & is_scored).sum() / ((t | f) & is_scored).sum() for f in found] for t in true])
        ious = ious.reshape(len(true), len(found))
        tp = np.sum(ious > 0.5)
        fp = sum(not (ious[:, n] > 0.5).any() and is_scored[mask].mean() >= 0.5 for n, mask in enumerate(found))
        f1, ours = 200 * tp / (2 * tp + fp + len(true) - tp), result['classes'][NAMES[index]]
        assert (ours['F1'], ours['false'], ours['missed']) == (pytest.approx(f1), fp, len(true) - tp)
        assert ours['PQ'] == pytest.approx(f1 * ious[ious > 0.5].mean() if tp else 0)
        bands = band(true), band(found)
        assert ours['boundary_IoU'] == pytest.approx(100 * (bands[0] & bands[1]).sum() / (bands[0] | bands[1]).sum())
    assert result['F1'] == pytest.approx(np.mean([values['F1'] for values in result['classes'].values()]))


def test_errors_are_told_apart_and_an_absent_class_is_left_out():
    true = np.array([[1, 1, 2, 2, 3, 3, 0, 4, 4, 0, 0, 0, 5]])
    found = np.array([[7, 7, 7, 7, 7, 7, 0, 8, 8, 0, 9, 0, 0]])
    maps = (true > 0).astype(np.uint8), true, (found > 0).astype(np.uint8), found
    match, result = match_objects(*maps, [1])[1], score(*maps)
    assert (match.merged.tolist(), match.missed.tolist(), match.false.tolist()) == ([7], [5], [9])
    assert (result['F1'], result['classes']['house']['merged'], result['classes']['car']['F1']) == (25, 3, None)
