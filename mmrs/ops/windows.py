"""Partitioning a feature map by cached index tables: Swin's shifted windows, and SCSM's blocks (section 6.5.2)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .modes import cached_constant, on_eager_cpu


class WindowLayout(NamedTuple):
    """Index tables that do Swin's padding, shift and window partition in one gather, and undo them in another.

    A slot is a position in the sequence of all the windows' tokens.
    """

    tokens: int  # the number of tokens in one window
    gather: Tensor  # the pixel in each slot; a padding slot repeats pixel 0
    padding: Tensor | None  # the indices of the padding slots
    scatter: Tensor  # the slot of each pixel
    bias_index: Tensor  # (tokens, tokens) indices into the relative position bias table
    mask: Tensor | None  # (windows, 1, tokens, tokens), -100 between pixels from opposite edges of the feature map


def take_tokens(tokens: Tensor, index: Tensor) -> Tensor:
    """Return ``tokens[:, index]`` of (B, N, C). On a CPU, torch selects faster along the first axis."""
    if not on_eager_cpu(tokens):
        return tokens.index_select(1, index)
    batch, count, channels = tokens.shape
    rows = (torch.arange(batch)[:, None] * count + index).flatten()
    return tokens.flatten(0, 1).index_select(0, rows).view(batch, -1, channels)


def _partition(grid: Tensor, rows: int, columns: int) -> Tensor:
    height, width = map(int, grid.shape)
    return grid.view(height // rows, rows, width // columns, columns).transpose(1, 2).reshape(-1, rows * columns)


@cached_constant
def window_layout(height: int, width: int, window: int, shift: int, device: torch.device) -> WindowLayout:
    """Return the layout of Swin's windows. A feature map that fits in one window is neither padded nor shifted."""
    rows = columns = window
    if max(height, width) <= window:
        rows, columns, shift = height, width, 0
    padded_height, padded_width = height + -height % rows, width + -width % columns

    # Built from Python lists and ranges, so that an exporter sees constants.
    ys = torch.tensor([(y + shift) % padded_height for y in range(padded_height)])[:, None]
    xs = torch.tensor([(x + shift) % padded_width for x in range(padded_width)])
    real = _partition((ys < height) & (xs < width), rows, columns).flatten()
    gather = _partition(ys * width + xs, rows, columns).flatten() * real

    y = torch.tensor([(y - shift) % padded_height for y in range(height)])[:, None]
    x = torch.tensor([(x - shift) % padded_width for x in range(width)])
    window_index = y // rows * (padded_width // columns) + x // columns
    scatter = window_index * rows * columns + y % rows * columns + x % columns

    position = (torch.arange(rows)[:, None] * (2 * window - 1) + torch.arange(columns)).flatten()
    bias_index = position[:, None] - position + 2 * window * (window - 1)

    mask = None
    if shift:
        wrapped = _partition((ys < shift) * 2 + (xs < shift), rows, columns)
        mask = ((wrapped[:, None, :, None] != wrapped[:, None, None, :]) * -100.0).to(device)
    is_padded = (padded_height, padded_width) != (height, width)
    padding = (~real).nonzero().flatten().to(device) if is_padded else None
    return WindowLayout(
        rows * columns, gather.to(device), padding, scatter.flatten().to(device), bias_index.to(device), mask
    )


def block_starts(length: int, block: int) -> list[int]:
    """Return the starts of the fewest blocks that cover an axis, spread evenly."""
    count = math.ceil(length / block)
    return [round(index * (length - block) / (count - 1)) for index in range(count)] if count > 1 else [0]


@cached_constant
def _axis_layout(length: int, block: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Concatenate an axis's blocks. Return the pixel at each position, and each pixel's first and last position."""
    pixels = [start + step for start in block_starts(length, block) for step in range(min(block, length))]
    last = {pixel: slot for slot, pixel in enumerate(pixels)}
    first = {pixel: slot for slot, pixel in reversed(list(enumerate(pixels)))}
    return (
        torch.tensor(pixels, device=device),
        torch.tensor([first[pixel] for pixel in range(length)], device=device),
        torch.tensor([last[pixel] for pixel in range(length)], device=device),
    )


def split_blocks(x: Tensor, block: int) -> Tensor:
    """Split (B, C, H, W) into overlapping blocks, (B * N, C, block, block). A shorter axis stays whole."""
    channels, height, width = map(int, x.shape[1:])
    rows, columns = _axis_layout(height, block, x.device)[0], _axis_layout(width, block, x.device)[0]
    pixels = rows.view(-1, 1, min(block, height), 1) * width + columns.view(1, -1, 1, min(block, width))
    tokens = x.permute(0, 2, 3, 1).flatten(1, 2).index_select(1, pixels.flatten())
    return tokens.reshape(-1, min(block, height), min(block, width), channels).permute(0, 3, 1, 2)


def merge_blocks(blocks: Tensor, height: int, width: int, block: int) -> Tensor:
    """Invert :func:`split_blocks`: a pixel becomes the mean of the blocks that cover it."""
    channels, rows, columns = map(int, blocks.shape[1:])
    down, across = math.ceil(height / block), math.ceil(width / block)
    x = blocks.permute(0, 2, 3, 1).reshape(-1, down, across, rows, columns, channels)
    x = x.transpose(2, 3).reshape(-1, down * rows, across * columns, channels)
    for axis, length in ((1, height), (2, width)):
        # Evenly spread blocks cover a pixel at most twice along an axis.
        _, first, last = _axis_layout(length, block, x.device)
        x = (x.index_select(axis, first) + x.index_select(axis, last)) / 2
    return x.permute(0, 3, 1, 2)
