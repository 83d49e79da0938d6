"""Object ids from shapes, the outputs of a perfect network for them, and comparisons of objects."""

import numpy as np
import torch
from rasterio.features import rasterize

from mmrs.datasets.objects import measure_depths
from mmrs.geo.blocks import blocks
from mmrs.geo.polygonize import LabelBlock
from mmrs.models import ObjectHead


def to_ids(shapes, shape):
    return rasterize(zip(shapes, range(1, len(shapes) + 1), strict=True), shape, dtype='int32')


def perfect_cores(ids):
    targets = ObjectHead(1).make_targets(torch.from_numpy(measure_depths(ids))[None])
    return (255 * targets[0, 0]).round().byte().numpy()


def best_ious(true, found):
    """Return, for each id in ``true`` from 1, its greatest IoU with an object of ``found``."""
    (rows, columns), common = np.unique(np.stack((true.ravel(), found.ravel())), axis=1, return_counts=True)
    ious = common / (np.bincount(true.ravel())[rows] + np.bincount(found.ravel())[columns] - common)
    best = np.zeros(true.max() + 1)
    np.maximum.at(best, rows, ious * (columns > 0))
    return best[1:]


def assert_same_objects(left, right):
    """Assert that two arrays differ at most in how they number the objects."""
    np.testing.assert_array_equal(left > 0, right > 0)
    pairs = np.unique(left.astype(np.int64) << 32 | right)
    assert len(pairs) == len(np.unique(left)) == len(np.unique(right))


def object_blocks(ids, side=256):
    """Yield the blocks that ``polygonize`` takes, in which all but the objects is nodata."""
    padded = np.pad(ids, 1)
    for window in blocks(*ids.shape, side):
        around = padded[window.row_off :, window.col_off :][: window.height + 2, : window.width + 2]
        labels = np.where(around > 0, 1, 255).astype(np.uint8)
        yield LabelBlock(window, labels, np.ones((window.height, window.width)), np.ones(window.width), around)
