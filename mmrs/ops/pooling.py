"""Pooling: soft pooling (Stergiou et al., 2021), and adaptive average pooling that works on every backend."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .modes import cached_constant, effective_device_type


@cached_constant
def _averaging_matrix(length: int, bins: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return the (bins, length) matrix that averages an axis. Bins may overlap unless ``bins`` divides ``length``."""
    rows = []
    for index in range(bins):
        span = range(index * length // bins, math.ceil((index + 1) * length / bins))
        rows.append([1 / len(span) if pixel in span else 0 for pixel in range(length)])
    return torch.tensor(rows, dtype=dtype, device=device)


def _average_by_matmul(x: Tensor, size: tuple[int, int]) -> Tensor:
    down = _averaging_matrix(int(x.shape[2]), size[0], x.dtype, x.device)
    across = _averaging_matrix(int(x.shape[3]), size[1], x.dtype, x.device)
    return down @ x @ across.T


def adaptive_average(x: Tensor, size: tuple[int, int]) -> Tensor:
    """Compute ``F.adaptive_avg_pool2d``, even in ONNX and on MPS, where torch needs ``size`` to divide the input's."""
    if torch.jit.is_tracing() or effective_device_type(x) == 'mps':
        return _average_by_matmul(x, size)
    return F.adaptive_avg_pool2d(x, size)


class AdaptiveAverage(nn.AdaptiveAvgPool2d):
    """``nn.AdaptiveAvgPool2d`` through :func:`adaptive_average`."""

    def forward(self, x: Tensor) -> Tensor:
        size = self.output_size
        height, width = size if isinstance(size, Sequence) else (size, size)
        return adaptive_average(x, (height or int(x.shape[2]), width or int(x.shape[3])))


def soft_pool2d(x: Tensor) -> Tensor:
    """Soft-pool 2 x 2 windows at stride 2: per channel, take the softmax-weighted mean of each window.

    Args:
        x: A feature map, (B, C, H, W).

    Returns:
        The pooled feature map, (B, C, ceil(H / 2), ceil(W / 2)).
    """
    height, width = map(int, x.shape[2:])
    if height % 2 or width % 2:
        # Repeating the edge leaves the weighted mean of a partial window exact.
        x = F.pad(x, (0, width % 2, 0, height % 2), mode='replicate')
    tokens = x.permute(0, 2, 3, 1)
    corners = torch.stack([tokens[:, row::2, column::2] for row in (0, 1) for column in (0, 1)])
    return (corners * corners.softmax(0)).sum(0).permute(0, 3, 1, 2)


def global_soft_pool(x: Tensor) -> Tensor:
    """Soft-pool a whole feature map: per channel, take the softmax-weighted mean of all pixels.

    Args:
        x: A feature map, (B, C, H, W).

    Returns:
        The pooled values, (B, C).
    """
    tokens = x.permute(0, 2, 3, 1).flatten(1, 2)
    return (tokens * tokens.softmax(1)).sum(1)
