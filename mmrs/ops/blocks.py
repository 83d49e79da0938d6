"""Cutting a map into overlapping square blocks and merging them again (SCSM, section 6.5.2)."""

import math

import torch
from torch import Tensor

from .modes import cached_constant


def block_starts(length: int, block: int) -> list[int]:
    """The fewest blocks that cover an axis, spread evenly."""
    count = math.ceil(length / block)
    return [round(index * (length - block) / (count - 1)) for index in range(count)] if count > 1 else [0]


@cached_constant
def _axis_layout(length: int, block: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The pixel in each slot of the blocks laid end to end, and each pixel's first and last slot."""
    pixels = [start + step for start in block_starts(length, block) for step in range(min(block, length))]
    last = {pixel: slot for slot, pixel in enumerate(pixels)}
    first = {pixel: slot for slot, pixel in reversed(list(enumerate(pixels)))}
    return (
        torch.tensor(pixels, device=device),
        torch.tensor([first[pixel] for pixel in range(length)], device=device),
        torch.tensor([last[pixel] for pixel in range(length)], device=device),
    )


def split_blocks(x: Tensor, block: int) -> Tensor:
    """(B, C, H, W) to (B * blocks, C, P, P). An axis shorter than P is one block."""
    channels, height, width = map(int, x.shape[1:])
    rows, columns = _axis_layout(height, block, x.device)[0], _axis_layout(width, block, x.device)[0]
    pixels = rows.view(-1, 1, min(block, height), 1) * width + columns.view(1, -1, 1, min(block, width))
    tokens = x.permute(0, 2, 3, 1).flatten(1, 2).index_select(1, pixels.flatten())
    return tokens.reshape(-1, min(block, height), min(block, width), channels).permute(0, 3, 1, 2)


def merge_blocks(blocks: Tensor, height: int, width: int, block: int) -> Tensor:
    """The inverse of :func:`split_blocks`: a pixel is the mean of the blocks that cover it."""
    channels, rows, columns = map(int, blocks.shape[1:])
    down, across = math.ceil(height / block), math.ceil(width / block)
    x = blocks.permute(0, 2, 3, 1).reshape(-1, down, across, rows, columns, channels)
    x = x.transpose(2, 3).reshape(-1, down * rows, across * columns, channels)
    for axis, length in ((1, height), (2, width)):
        # Evenly spread blocks cover a pixel at most twice along an axis.
        _, first, last = _axis_layout(length, block, x.device)
        x = (x.index_select(axis, first) + x.index_select(axis, last)) / 2
    return x.permute(0, 3, 1, 2)
