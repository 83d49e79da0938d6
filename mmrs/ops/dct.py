"""The 2-D DCT-II bases onto which SCSM's gate projects each block of features (eq. 25)."""

import math

import torch
from torch import Tensor

from ..common.errors import InputError

GRID = 7
# (vertical, horizontal) frequencies on a 7 x 7 grid, best first, as FcaNet ranked them on ImageNet.
RANKED_FREQUENCIES = (
    (0, 0), (0, 1), (6, 0), (0, 5), (0, 2), (1, 0), (1, 2), (4, 0),
    (5, 0), (1, 6), (3, 0), (0, 4), (0, 6), (0, 3), (3, 5), (2, 2),
    (4, 6), (6, 3), (3, 3), (5, 3), (5, 5), (2, 1), (6, 1), (5, 2),
    (5, 4), (3, 2), (3, 1), (4, 1), (2, 3), (2, 0), (6, 5), (1, 3),
)  # fmt: skip


def dct_basis(size: int, channels: int, frequencies: int) -> Tensor:
    """Return an orthonormal 2-D DCT-II basis for each channel.

    Args:
        size: The side of a block, a multiple of 7.
        channels: The number of channels, a multiple of ``frequencies``.
        frequencies: How many of FcaNet's 32 best frequencies to use. Equal groups of channels share one.

    Returns:
        The bases, (channels, size, size).
    """
    if size < GRID or size % GRID:
        raise InputError(f'block_size={size} must be a multiple of {GRID}, the side of the DCT frequency grid.')
    if not 0 < frequencies <= len(RANKED_FREQUENCIES) or channels % frequencies:
        raise InputError(f'frequencies={frequencies} must be from 1 to 32, and divide the {channels} key channels.')
    index = torch.tensor(RANKED_FREQUENCIES[:frequencies])[..., None] * (size // GRID)
    waves = torch.cos(math.pi * index * (torch.arange(size, dtype=torch.float64) + 0.5) / size)
    waves = waves / waves.norm(dim=-1, keepdim=True)
    bases = waves[:, 0, :, None] * waves[:, 1, None, :]
    return bases.repeat_interleave(channels // frequencies, 0).float()
