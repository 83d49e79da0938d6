"""A network's last two steps, the enlarging of its logits and their softmax, outside OpenVINO.

With few classes, OpenVINO is several times slower at them than OpenCV, which works plane by plane.
"""

from typing import Any

import cv2
import numpy as np
import torch
from torch import Tensor

from .graphs import Size

LOGITS = 'small_logits'


def _source(node: Any) -> Any:
    return node.input_value(0).get_node()


def _enlarges_as_opencv_does(node: Any) -> bool:
    if node.get_type_name() != 'Interpolate':
        return False
    settings, before, after = node.get_attributes(), node.input_value(0).partial_shape, node.output(0).partial_shape
    is_bilinear = settings['mode'] == 'linear_onnx' and settings['coordinate_transformation_mode'] == 'half_pixel'
    if not (is_bilinear and before.is_static and after.is_static):
        return False
    return all(before[axis].get_length() <= after[axis].get_length() for axis in (2, 3))


def cut_ending(model: Any) -> None:
    """A model that ends in those two steps gives :data:`LOGITS` from now on. Any other stays as it is."""
    result = model.get_results()[0]
    softmax = _source(result)
    if softmax.get_type_name() == 'Softmax' and _enlarges_as_opencv_does(_source(softmax)):
        result.input(0).replace_source_output(_source(softmax).input_value(0))
        model.validate_nodes_and_infer_types()
        model.output().get_tensor().set_names({LOGITS})


def _softmax_in_place(logits: np.ndarray) -> None:
    """OpenCV's exponential is five times as fast as torch's, but takes only finite values."""
    logits -= logits.max(1, keepdims=True)
    rows = logits.reshape(-1, logits.shape[-1])
    cv2.exp(rows, rows)
    logits /= logits.sum(1, keepdims=True)


def probabilities_from(logits: np.ndarray, size: Size) -> Tensor:
    """(B, classes, h, w) to (B, classes, *size)."""
    enlarged = np.empty((*logits.shape[:2], *size), np.float32)
    for plane in np.ndindex(logits.shape[:2]):
        cv2.resize(logits[plane], size[::-1], enlarged[plane], interpolation=cv2.INTER_LINEAR)
    if not np.isfinite(logits).all():
        return torch.from_numpy(enlarged).softmax(1)  # its NaN is reported later
    _softmax_in_place(enlarged)
    return torch.from_numpy(enlarged)
