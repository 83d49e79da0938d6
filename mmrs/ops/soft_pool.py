"""Soft pooling (Stergiou et al., 2021): per channel, the softmax-weighted mean of a window."""

import torch
import torch.nn.functional as F
from torch import Tensor


def soft_pool2d(x: Tensor) -> Tensor:
    """2 x 2 windows at stride 2: (B, C, H, W) to (B, C, ceil(H / 2), ceil(W / 2))."""
    height, width = map(int, x.shape[2:])
    if height % 2 or width % 2:
        # Repeating the edge leaves the weighted mean of a cut window exact.
        x = F.pad(x, (0, width % 2, 0, height % 2), mode='replicate')
    tokens = x.permute(0, 2, 3, 1)
    corners = torch.stack([tokens[:, row::2, column::2] for row in (0, 1) for column in (0, 1)])
    return (corners * corners.softmax(0)).sum(0).permute(0, 3, 1, 2)


def global_soft_pool(x: Tensor) -> Tensor:
    """(B, C, H, W) to (B, C)."""
    tokens = x.permute(0, 2, 3, 1).flatten(1, 2)
    return (tokens * tokens.softmax(1)).sum(1)
