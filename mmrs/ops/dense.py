"""Matrix products by the fastest route."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .modes import is_cpu_inference

_MIN_ROWS = 1024


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """``F.linear``. On CPUs, oneDNN runs it faster as a channels-last 1x1 convolution, though not backwards."""
    if not is_cpu_inference(x) or x.dtype == torch.float64 or x.numel() < _MIN_ROWS * x.shape[-1]:
        return F.linear(x, weight, bias)
    rows = x.reshape(1, -1, 1, x.shape[-1]).permute(0, 3, 1, 2)
    out = F.conv2d(rows, weight[:, :, None, None], bias)
    return out.permute(0, 2, 3, 1).reshape(*x.shape[:-1], -1)
