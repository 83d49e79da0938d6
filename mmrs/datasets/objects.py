"""The training targets of :class:`ObjectHead`. They are made from object ids, after every geometric transform."""

from typing import Any

import cv2
import numpy as np
import torch
from mmengine.structures import PixelData
from mmseg.datasets.transforms import PackSegInputs
from mmseg.registry import TRANSFORMS

from ..common.limits import IGNORE

__all__ = ['PackObjectInputs']

OBJECT_IDS = 'gt_object_map'  # the key in a pipeline's results. It is among the seg_fields


def measure_depths(ids: np.ndarray) -> np.ndarray:
    """Return (2, H, W): each pixel's distance from the edge of its object, and the greatest such distance around it.

    Both are 0 on the edge and outside objects. The border of the array is no edge, since an object goes on there.
    """
    is_inner = ids > 0
    for lines, inner_lines in ((ids, is_inner), (ids.T, is_inner.T)):
        is_same = lines[1:] == lines[:-1]
        inner_lines[1:] &= is_same
        inner_lines[:-1] &= is_same
    inner = np.ascontiguousarray(is_inner).view(np.uint8)
    depths = np.minimum(cv2.distanceTransform(inner, cv2.DIST_L2, 3), max(ids.shape))
    count, parts = cv2.connectedComponents(inner, connectivity=8)
    deepest, numbers = np.zeros(count, np.float32), np.asarray(parts, np.int32)
    np.maximum.at(deepest, numbers.ravel(), depths.ravel())
    return np.stack((depths, deepest.take(numbers)))


def load_object_ids(results: dict[str, Any]) -> dict[str, Any]:
    """Add a whole scene's object ids to the results of a label loader."""
    if 'gt_seg_map' in results:
        results[OBJECT_IDS] = results['scene'].read_objects()
        results['seg_fields'] = [*results['seg_fields'], OBJECT_IDS]
    return results


def add_object_targets(results: dict[str, Any], packed: dict[str, Any]) -> dict[str, Any]:
    """Give a packed data sample the ``gt_object_depth`` of the results that it was packed from."""
    if OBJECT_IDS in results:
        ids, labels = results[OBJECT_IDS], results['gt_seg_map']
        depths, is_object = measure_depths(ids), np.zeros(256, bool)
        is_object[results['object_classes']] = True
        # A dataset that is mixed in may have the class, but not its objects.
        depths[0][(labels == IGNORE) | (is_object.take(labels) & (ids == 0))] = -1
        packed['data_samples'].gt_object_depth = PixelData(data=torch.from_numpy(depths))
    return packed


@TRANSFORMS.register_module()
class PackObjectInputs(PackSegInputs):
    """mmseg's ``PackSegInputs``, which also packs the targets of :class:`ObjectHead`.

    A scene dataset with objects packs them by itself. Only the pipeline of a ``MultiImageMixDataset`` needs this.
    """

    def transform(self, results: dict[str, Any]) -> dict[str, Any]:
        return add_object_targets(results, super().transform(results))
