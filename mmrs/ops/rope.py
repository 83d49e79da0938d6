"""RoPE+ (SCSM, eqs. 14 to 17): a rotary position code in which both axes turn the same channel pair."""

import numpy as np
import torch
from torch import Tensor


def rope_angles(height: int, width: int, channels: int, identical: bool = False) -> Tensor:
    """The angle of each position and channel pair: (height * width, channels / 2).

    With ``identical``, rows and columns share their base angles (the ablation of Table 6).
    """
    even = torch.arange(0, channels, 2, dtype=torch.float32)
    per_column = 10000.0 ** (-even / channels)
    per_row = per_column if identical else 10000.0 ** (-(even + 1) / channels)
    rows = torch.arange(height)[:, None, None]
    columns = torch.arange(width)[None, :, None]
    return (columns * per_column + rows * per_row).flatten(0, 1)


def rotate_pairs(x: Tensor, angles: Tensor) -> Tensor:
    """Turn adjacent channels of ``x`` (..., N, C) by ``angles`` (N, C / 2)."""
    cos, sin = angles.cos().to(x.dtype), angles.sin().to(x.dtype)
    if torch.jit.is_tracing():  # other engines interleave value by value, which is slower than a product
        channels = int(x.shape[-1])
        pairs, turn = torch.arange(channels) // 2, np.kron(np.eye(channels // 2), [[0, 1], [-1, 0]])
        return x * cos[:, pairs] + x @ torch.from_numpy(turn).to(x) * sin[:, pairs]
    first, second = x[..., 0::2], x[..., 1::2]
    return torch.stack((first * cos - second * sin, first * sin + second * cos), -1).flatten(-2)
