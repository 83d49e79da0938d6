"""Adaptive average pooling at any size. In ONNX and on Apple's GPUs, torch's needs sizes that divide."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .modes import cached_constant, device_kind


@cached_constant
def _averaging_matrix(length: int, bins: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """(bins, length). Neighbouring bins share a pixel where the sizes do not divide."""
    rows = []
    for index in range(bins):
        span = range(index * length // bins, math.ceil((index + 1) * length / bins))
        rows.append([1 / len(span) if pixel in span else 0 for pixel in range(length)])
    return torch.tensor(rows, dtype=dtype, device=device)


def averaged_by_products(x: Tensor, size: tuple[int, int]) -> Tensor:
    down = _averaging_matrix(int(x.shape[2]), size[0], x.dtype, x.device)
    across = _averaging_matrix(int(x.shape[3]), size[1], x.dtype, x.device)
    return down @ x @ across.T


def adaptive_average(x: Tensor, size: tuple[int, int]) -> Tensor:
    """``F.adaptive_avg_pool2d``."""
    if torch.jit.is_tracing() or device_kind(x) == 'mps':
        return averaged_by_products(x, size)
    return F.adaptive_avg_pool2d(x, size)


class AdaptiveAverage(nn.AdaptiveAvgPool2d):
    def forward(self, x: Tensor) -> Tensor:
        size = self.output_size
        height, width = size if isinstance(size, Sequence) else (size, size)
        return adaptive_average(x, (height or int(x.shape[2]), width or int(x.shape[3])))
