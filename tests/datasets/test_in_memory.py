import numpy as np
import pytest
from mmengine.registry import init_default_scope

from mmrs.datasets import RandomAngle, SceneDataset, WindowSampler

PIPELINE = [{'type': 'LoadRandomWindow', 'crop_size': 32, 'scale_range': (0.5, 2), 'mosaic': 2}]


def draw_samples(dataset, count):
    return [dataset[index] for index, _ in zip(WindowSampler(dataset, 0), range(count), strict=False)]


@pytest.fixture(autouse=True)
def _scope():
    init_default_scope('mmseg')


def test_scenes_in_memory_give_the_windows_of_their_files(tiny):
    in_memory, on_disk = (SceneDataset(str(tiny.data), pipeline=PIPELINE, in_memory=flag) for flag in (True, False))
    for _ in range(2):
        for ours, expected in zip(draw_samples(in_memory, 12), draw_samples(on_disk, 12), strict=True):
            for key in ('img', 'gt_seg_map'):
                np.testing.assert_array_equal(ours[key], expected[key])
                ours[key][:] = 0  # as a transform might


def test_windows_are_put_on_classes_by_their_chances(tiny):
    pipeline = [{'type': 'LoadRandomWindow', 'crop_size': 1}]
    dataset = SceneDataset(str(tiny.data), pipeline=pipeline, class_chances=[0, 0.25, 0.75], in_memory=True)
    counts = np.bincount([sample['gt_seg_map'].item() for sample in draw_samples(dataset, 400)])
    assert counts / 400 == pytest.approx([0, 0.25, 0.75], abs=0.06)


def test_labels_rotate_with_their_image():
    np.random.seed(0)
    labels = (np.arange(64)[:, None] // 16 + np.arange(48) // 16).astype(np.uint8)
    rotated = RandomAngle(1)(
        {'img': np.dstack([labels * 10.0] * 5), 'gt_seg_map': labels, 'seg_fields': ['gt_seg_map']}
    )
    assert np.mean(rotated['gt_seg_map'] != labels) > 0.02
    assert np.mean(np.rint(rotated['img'][..., 4] / 10) == rotated['gt_seg_map']) > 0.99
