"""Cutting a label map in memory into the blocks that ``polygonize`` takes."""

import numpy as np

from mmrs.geo.blocks import blocks
from mmrs.geo.polygonize import LabelBlock


def label_blocks(labels, side, confidence=None):
    confidence = np.ones(labels.shape) if confidence is None else confidence
    padded = np.pad(labels, 1, constant_values=255)
    for window in blocks(*labels.shape, side):
        around = padded[window.row_off :, window.col_off :][: window.height + 2, : window.width + 2]
        yield LabelBlock(window, around, confidence[window.toslices()], np.full(window.width, 0.25))
