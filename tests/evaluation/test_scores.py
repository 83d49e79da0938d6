import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from mmseg.evaluation import IoUMetric
from sklearn import metrics

from mmrs import InputError
from mmrs.evaluation import SceneMetric, confusion_matrix, scores

NAMES = list('abcdef')


def random_pair(seed, size=(30, 40)):
    random = np.random.default_rng(seed)
    labels = random.integers(6, size=size)
    predictions = np.where(random.random(size) < 0.6, labels, random.integers(6, size=size))
    return np.where(random.random(size) < 0.1, 255, labels), predictions


@given(seed=st.integers(0, 999), clutter=st.sampled_from(['included', 'excluded', 'ignored']))
def test_equals_scikit_learn(seed, clutter):
    labels, predictions = random_pair(seed)
    ours = scores(
        confusion_matrix(labels, predictions, 6), NAMES, [5] * (clutter == 'excluded'), [5] * (clutter == 'ignored')
    )
    kept = labels < (5 if clutter == 'ignored' else 6)
    pair, classes = (labels[kept], predictions[kept]), range(6 if clutter == 'included' else 5)
    functions = {
        'IoU': metrics.jaccard_score,
        'F1': metrics.f1_score,
        'precision': metrics.precision_score,
        'recall': metrics.recall_score,
    }
    for key, function in functions.items():
        np.testing.assert_allclose(
            [ours['classes'][NAMES[n]][key] for n in classes], 100 * function(*pair, labels=classes, average=None)
        )
    for key, function, average in (
        ('mIoU', 'IoU', 'macro'),
        ('mF1', 'F1', 'macro'),
        ('mAcc', 'recall', 'macro'),
        ('FWIoU', 'IoU', 'weighted'),
    ):
        assert ours[key] == pytest.approx(100 * functions[function](*pair, labels=classes, average=average))
    assert ours['OA'] == pytest.approx(100 * metrics.accuracy_score(*pair))


def test_equals_mmsegs_metric():
    batch = [
        {'gt_sem_seg': {'data': torch.tensor(labels)[None]}, 'pred_sem_seg': {'data': torch.tensor(predictions)[None]}}
        for labels, predictions in map(random_pair, range(3))
    ]
    results = []
    for metric in (SceneMetric(), IoUMetric(iou_metrics=['mIoU', 'mFscore'])):
        metric.dataset_meta = {'classes': NAMES}
        metric.process({}, batch)
        results.append(metric.evaluate(3))
    ours, mmsegs = results
    assert list(ours.values()) == pytest.approx([mmsegs['mIoU'], mmsegs['mFscore'], mmsegs['aAcc']], abs=0.006)


def test_a_missed_class_counts_and_an_absent_one_is_marked():
    result = scores(confusion_matrix(np.array([0, 0, 1, 0]), np.array([0, 0, 0, 255]), 3), 'abc')
    assert [(row['IoU'], row['F1'], row['in_mean']) for row in result['classes'].values()][1:] == [
        (0, 0, True),
        (None, None, False),
    ]
    assert (result['mIoU'], result['OA']) == (25, 50)


def test_counts_stay_exact_past_float32():
    zeros = np.zeros(2**24 + 1, np.uint8)
    assert confusion_matrix(zeros, zeros, 2)[0, 0] == 2**24 + 1


def test_a_value_past_the_classes_is_an_error():
    with pytest.raises(InputError, match='labels hold the value 7'):
        confusion_matrix(np.array([7]), np.array([0]), 6)
