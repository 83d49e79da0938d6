"""The index tables behind Swin's shifted windows."""

from typing import NamedTuple

import torch
from torch import Tensor

from .modes import cached_constant, on_eager_cpu


class WindowLayout(NamedTuple):
    """Padding, shifting and partitioning as one gather, and their inverse as another."""

    tokens: int  # in one window
    gather: Tensor  # the pixel in each slot of the windows; a padding slot repeats pixel 0
    padding: Tensor | None  # the padding slots
    scatter: Tensor  # the slot of each pixel
    bias_index: Tensor  # (tokens, tokens) rows of the relative position table
    mask: Tensor | None  # (windows, 1, tokens, tokens), -100 between pixels that only the shift joined


def take_tokens(tokens: Tensor, index: Tensor) -> Tensor:
    """``tokens[:, index]`` of (B, N, C). On a CPU, torch selects faster along the first axis."""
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
    """A map that fits one window is that window, with no padding and no shift."""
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
    window_number = y // rows * (padded_width // columns) + x // columns
    scatter = window_number * rows * columns + y % rows * columns + x % columns

    place = (torch.arange(rows)[:, None] * (2 * window - 1) + torch.arange(columns)).flatten()
    bias_index = place[:, None] - place + 2 * window * (window - 1)

    mask = None
    if shift:
        wrapped = _partition((ys < shift) * 2 + (xs < shift), rows, columns)
        mask = ((wrapped[:, None, :, None] != wrapped[:, None, None, :]) * -100.0).to(device)
    is_padded = (padded_height, padded_width) != (height, width)
    padding = (~real).nonzero().flatten().to(device) if is_padded else None
    return WindowLayout(
        rows * columns, gather.to(device), padding, scatter.flatten().to(device), bias_index.to(device), mask
    )
