"""Fitting a pretrained tensor to other bands, patches and windows."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor


def adapt_bands(weight: Tensor, bands: int) -> Tensor:
    """A first convolution for ``bands`` bands that answers a grey image as the original does.

    One band gets the sum of the filters. Further bands get their mean, and all are scaled to match.
    """
    known = weight.shape[1]
    if bands == known:
        return weight
    if bands < known:
        return weight[:, :bands] + weight[:, bands:].sum(1, keepdim=True) / bands
    extra = weight.mean(1, keepdim=True).expand(-1, bands - known, -1, -1)
    return torch.cat((weight, extra), 1) * known / bands


def place_colours(weight: Tensor, bands: int, rgb_bands: Sequence[int | None]) -> Tensor:
    """A first convolution for ``bands`` bands, in which red, green and blue keep their filters.

    ``rgb_bands`` has the place of each colour, from 0, or None. A colour without a place goes to the first band that
    is no colour, or else is shared among all. The remaining bands start with a faint copy of the mean filter.
    """
    others = [band for band in range(bands) if band not in rgb_bands]
    placed = weight.new_zeros(len(weight), bands, *weight.shape[2:])
    for colour, band in enumerate(rgb_bands):
        if band is None and not others:
            placed += weight[:, colour, None] / bands
        else:
            placed[:, others.pop(0) if band is None else band] += weight[:, colour]
    for band in others:
        placed[:, band] = weight.mean(1) / bands
    return placed


def adapt_patch(weight: Tensor, size: torch.Size) -> Tensor:
    """A patch embedding stretched to another patch, with the same answer to a flat one."""
    if weight.shape[2:] == size:
        return weight
    return F.interpolate(weight, size, mode='area') * weight.shape[2:].numel() / size.numel()


def adapt_position_table(table: Tensor, rows: int) -> Tensor:
    """A relative position table (offsets, heads), interpolated to another window."""
    old, new = math.isqrt(len(table)), math.isqrt(rows)
    grid = F.interpolate(table.T.reshape(1, -1, old, old), (new, new), mode='bicubic')
    return grid[0].flatten(1).T


def adapted(name: str, value: Tensor, shape: torch.Size, is_first_conv: bool) -> Tensor | None:
    """``value`` in ``shape``, or None where it belongs to a network of another size."""
    if value.shape == shape:
        return value
    if value.ndim != len(shape):
        return None
    if name.endswith('relative_position_bias_table') and value.shape[1] == shape[1]:
        return adapt_position_table(value.float(), shape[0])
    if is_first_conv and value.shape[0] == shape[0]:
        return adapt_patch(adapt_bands(value.float(), shape[1]), shape[2:])
    return None
