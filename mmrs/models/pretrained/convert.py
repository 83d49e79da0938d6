"""Other projects' parameter names and orders, turned into ours.

MERGED: Fitting a pretrained tensor to other bands, patches and windows.
"""

import math
import re
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

Weights = dict[str, Tensor]
Rule = tuple[str, str | Callable[[re.Match[str]], str]]


def _renamed(weights: Weights, rules: Sequence[Rule]) -> Weights:
    def rename(name: str) -> str:
        for pattern, replacement in rules:
            name = re.sub(pattern, replacement, name)
        return name

    return {rename(name): value for name, value in weights.items()}


def _has(weights: Weights, pattern: str) -> bool:
    return any(re.match(pattern, name) for name in weights)


def _torchvision_stage(match: re.Match[str]) -> str:
    number = int(match[1])
    return f'stages.{number // 2}.' if number % 2 else f'downsamples.{number // 2 - 1}.'


def _from_unfold_order(value: Tensor) -> Tensor:
    """mmseg and mmpretrain merge patches channel by channel and row by row; we go corner by corner."""
    return value.unflatten(-1, (-1, 2, 2)).transpose(-1, -3).flatten(-3)


def convert_swin(weights: Weights) -> Weights:
    """From the official, timm, torchvision, mmseg and mmpretrain layouts."""
    unfolded = _has(weights, r'.*\.w_msa\.')
    # Since 0.9, timm merges patches at the start of a stage, not at the end of the one before.
    lag = int(_has(weights, r'layers[._]1\.downsample') and not _has(weights, r'layers[._]0\.downsample'))
    rules: list[Rule] = [
        (r'^features\.0\.0\.', 'patch_embed.proj.'),
        (r'^features\.0\.2\.', 'patch_embed.norm.'),
        (r'^features\.(\d)\.', _torchvision_stage),
        (r'^patch_embed\.projection\.', 'patch_embed.proj.'),
        (r'^(?:layers|stages)[._](\d)\.downsample\.', lambda match: f'downsamples.{int(match[1]) - lag}.'),
        (r'^(?:layers|stages)[._](\d)\.blocks\.', r'stages.\1.'),
        (r'\.attn\.w_msa\.', '.attn.'),
        (r'\.(?:ffn\.layers\.0\.0|mlp\.0)\.', '.mlp.fc1.'),
        (r'\.(?:ffn\.layers\.1|mlp\.3)\.', '.mlp.fc2.'),
        (r'^norm(\d)\.', r'norms.\1.'),
        (r'^norm\.', 'norms.3.'),
    ]
    return {
        name: _from_unfold_order(value) if unfolded and name.startswith('downsamples.') else value
        for name, value in _renamed(weights, rules).items()
    }


def convert_cswin(weights: Weights) -> Weights:
    """From the official classification and segmentation layouts."""
    rules: list[Rule] = [
        (r'^stage1_conv_embed\.0\.', 'patch_embed.proj.'),
        (r'^stage1_conv_embed\.2\.', 'patch_embed.norm.'),
        (r'^stage(\d)\.', lambda match: f'stages.{int(match[1]) - 1}.'),
        (r'^merge(\d)\.', lambda match: f'downsamples.{int(match[1]) - 1}.'),
        (r'^norm(\d)\.', lambda match: f'norms.{int(match[1]) - 1}.'),
        (r'^norm\.', 'norms.3.'),
    ]
    return _renamed(weights, rules)


def convert_resnet(weights: Weights) -> Weights:
    """All five projects name a ResNet alike, but for timm's deep stem."""
    if not _has(weights, r'conv1\.0\.'):
        stem: list[Rule] = [
            (r'^stem\.(\d)\.conv\.', lambda match: f'stem.{3 * int(match[1])}.'),
            (r'^stem\.(\d)\.bn\.', lambda match: f'stem.{3 * int(match[1]) + 1}.'),
        ]
        return _renamed(weights, stem)
    return _renamed(weights, [(r'^conv1\.', 'stem.'), (r'^bn1\.', 'stem.7.')])


CONVERTERS = {'swin': convert_swin, 'cswin': convert_cswin, 'resnet': convert_resnet}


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
