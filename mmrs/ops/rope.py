"""RoPE+ (SCSM, eqs. 14 to 17): a rotary position encoding in which both axes rotate the same channel pair."""

import numpy as np
import torch
from torch import Tensor


def rope_angles(height: int, width: int, channels: int, identical: bool = False) -> Tensor:
    """Return RoPE+'s rotation angle for each position and channel pair.

    Args:
        height: The number of rows.
        width: The number of columns.
        channels: The number of channels, which is even.
        identical: Give rows and columns the same base angles (the ablation of SCSM's Table 6).

    Returns:
        The angles in radians, (height * width, channels / 2), with the positions row by row.
    """
    even = torch.arange(0, channels, 2, dtype=torch.float32)
    per_column = 10000.0 ** (-even / channels)
    per_row = per_column if identical else 10000.0 ** (-(even + 1) / channels)
    rows = torch.arange(height)[:, None, None]
    columns = torch.arange(width)[None, :, None]
    return (columns * per_column + rows * per_row).flatten(0, 1)


def rotate_pairs(x: Tensor, angles: Tensor) -> Tensor:
    """Rotate each pair of adjacent channels by its angle.

    Args:
        x: Queries or keys, (..., N, C).
        angles: The angles in radians, (N, C / 2), as from :func:`rope_angles`.

    Returns:
        The rotated tensor, in the shape of ``x``.
    """
    cos, sin = angles.cos().to(x.dtype), angles.sin().to(x.dtype)
    if torch.jit.is_tracing():  # in exported graphs, a matrix product is faster than interleaving the channels
        channels = int(x.shape[-1])
        pairs, quarter_turn = torch.arange(channels) // 2, np.kron(np.eye(channels // 2), [[0, 1], [-1, 0]])
        return x * cos[:, pairs] + x @ torch.from_numpy(quarter_turn).to(x) * sin[:, pairs]
    first, second = x[..., 0::2], x[..., 1::2]
    return torch.stack((first * cos - second * sin, first * sin + second * cos), -1).flatten(-2)
