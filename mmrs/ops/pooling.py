"""Adaptive average pooling that ONNX can express at any size."""

import torch
import torch.nn.functional as F
from torch import Tensor


def _averaging_matrix(length: int, bins: int, like: Tensor) -> Tensor:
    spans = [range(index * length // bins, -(-(index + 1) * length // bins)) for index in range(bins)]
    rows = [[(pixel in span) / len(span) for pixel in range(length)] for span in spans]
    return torch.tensor(rows, dtype=like.dtype, device=like.device)


def adaptive_average(x: Tensor, size: tuple[int, int]) -> Tensor:
    """``F.adaptive_avg_pool2d``. The exporter has it only for sizes that divide, so it gets two products."""
    if not torch.jit.is_tracing():
        return F.adaptive_avg_pool2d(x, size)
    return _averaging_matrix(int(x.shape[2]), size[0], x) @ x @ _averaging_matrix(int(x.shape[3]), size[1], x).T
