"""Converting other projects' pretrained weights to our keys, and to other band counts, patch and window sizes."""

import math
import re
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

Weights = dict[str, Tensor]
Rule = tuple[str, str | Callable[[re.Match[str]], str]]


def _rename_keys(weights: Weights, rules: Sequence[Rule]) -> Weights:
    def rename(name: str) -> str:
        for pattern, replacement in rules:
            name = re.sub(pattern, replacement, name)
        return name

    return {rename(name): value for name, value in weights.items()}


def _has_key(weights: Weights, pattern: str) -> bool:
    return any(re.match(pattern, name) for name in weights)


def _rename_torchvision_stage(match: re.Match[str]) -> str:
    index = int(match[1])
    return f'stages.{index // 2}.' if index % 2 else f'downsamples.{index // 2 - 1}.'


def _from_unfold_order(value: Tensor) -> Tensor:
    """Reorder patch-merging weights from ``nn.Unfold``'s order to the official one.

    mmseg and mmpretrain order the inputs as (channel, row, column); the official order is (column, row, channel).
    """
    return value.unflatten(-1, (-1, 2, 2)).transpose(-1, -3).flatten(-3)


def convert_swin(weights: Weights) -> Weights:
    """Convert Swin weights from the official, timm, torchvision, mmseg and mmpretrain layouts."""
    is_unfold_order = _has_key(weights, r'.*\.w_msa\.')
    # Since 0.9, timm merges patches at the start of a stage, not at the end of the one before.
    stage_offset = int(
        _has_key(weights, r'layers[._]1\.downsample') and not _has_key(weights, r'layers[._]0\.downsample')
    )
    rules: list[Rule] = [
        (r'^features\.0\.0\.', 'patch_embed.proj.'),
        (r'^features\.0\.2\.', 'patch_embed.norm.'),
        (r'^features\.(\d)\.', _rename_torchvision_stage),
        (r'^patch_embed\.projection\.', 'patch_embed.proj.'),
        (r'^(?:layers|stages)[._](\d)\.downsample\.', lambda match: f'downsamples.{int(match[1]) - stage_offset}.'),
        (r'^(?:layers|stages)[._](\d)\.blocks\.', r'stages.\1.'),
        (r'\.attn\.w_msa\.', '.attn.'),
        (r'\.(?:ffn\.layers\.0\.0|mlp\.0)\.', '.mlp.fc1.'),
        (r'\.(?:ffn\.layers\.1|mlp\.3)\.', '.mlp.fc2.'),
        (r'^norm(\d)\.', r'norms.\1.'),
        (r'^norm\.', 'norms.3.'),
    ]
    return {
        name: _from_unfold_order(value) if is_unfold_order and name.startswith('downsamples.') else value
        for name, value in _rename_keys(weights, rules).items()
    }


def convert_cswin(weights: Weights) -> Weights:
    """Convert CSWin weights from the official classification and segmentation layouts."""
    rules: list[Rule] = [
        (r'^stage1_conv_embed\.0\.', 'patch_embed.proj.'),
        (r'^stage1_conv_embed\.2\.', 'patch_embed.norm.'),
        (r'^stage(\d)\.', lambda match: f'stages.{int(match[1]) - 1}.'),
        (r'^merge(\d)\.', lambda match: f'downsamples.{int(match[1]) - 1}.'),
        (r'^norm(\d)\.', lambda match: f'norms.{int(match[1]) - 1}.'),
        (r'^norm\.', 'norms.3.'),
    ]
    return _rename_keys(weights, rules)


def convert_resnet(weights: Weights) -> Weights:
    """Convert ResNet weights to mmseg's names. The projects differ only in their deep stems."""
    if not _has_key(weights, r'conv1\.0\.'):
        stem: list[Rule] = [
            (r'^stem\.(\d)\.conv\.', lambda match: f'stem.{3 * int(match[1])}.'),
            (r'^stem\.(\d)\.bn\.', lambda match: f'stem.{3 * int(match[1]) + 1}.'),
        ]
        return _rename_keys(weights, stem)
    return _rename_keys(weights, [(r'^conv1\.', 'stem.'), (r'^bn1\.', 'stem.7.')])


CONVERTERS = {'swin': convert_swin, 'cswin': convert_cswin, 'resnet': convert_resnet}


def adapt_bands(weight: Tensor, in_channels: int) -> Tensor:
    """Adapt a first convolution to ``in_channels`` bands, keeping its response to a grey image.

    A single band gets the filters' sum. Bands beyond the third get the mean filter, and all are scaled to match.
    """
    pretrained_channels = weight.shape[1]
    if in_channels == pretrained_channels:
        return weight
    if in_channels < pretrained_channels:
        return weight[:, :in_channels] + weight[:, in_channels:].sum(1, keepdim=True) / in_channels
    extra = weight.mean(1, keepdim=True).expand(-1, in_channels - pretrained_channels, -1, -1)
    return torch.cat((weight, extra), 1) * pretrained_channels / in_channels


def assign_rgb_filters(weight: Tensor, in_channels: int, rgb_bands: Sequence[int | None]) -> Tensor:
    """Adapt a first convolution to ``in_channels`` bands, among which red, green and blue keep their filters.

    ``rgb_bands`` has the index of each colour, or None. A missing colour's filter goes to the first unassigned band,
    or is spread over all bands if none is left. The remaining bands start with a scaled-down copy of the mean filter.
    """
    others = [band for band in range(in_channels) if band not in rgb_bands]
    result = weight.new_zeros(len(weight), in_channels, *weight.shape[2:])
    for colour, band in enumerate(rgb_bands):
        if band is None and not others:
            result += weight[:, colour, None] / in_channels
        else:
            result[:, others.pop(0) if band is None else band] += weight[:, colour]
    for band in others:
        result[:, band] = weight.mean(1) / in_channels
    return result


def adapt_patch(weight: Tensor, size: torch.Size) -> Tensor:
    """Resize a patch embedding to another patch size, keeping its response to a flat patch."""
    if weight.shape[2:] == size:
        return weight
    return F.interpolate(weight, size, mode='area') * weight.shape[2:].numel() / size.numel()


def adapt_position_table(table: Tensor, num_offsets: int) -> Tensor:
    """Interpolate a relative position table (offsets, heads) to another window size."""
    old, new = math.isqrt(len(table)), math.isqrt(num_offsets)
    grid = F.interpolate(table.T.reshape(1, -1, old, old), (new, new), mode='bicubic')
    return grid[0].flatten(1).T


def adapt_tensor(name: str, value: Tensor, shape: torch.Size, is_first_conv: bool) -> Tensor | None:
    """Return ``value`` adapted to ``shape``, or None if it belongs to a network of another size."""
    if value.shape == shape:
        return value
    if value.ndim != len(shape):
        return None
    if name.endswith('relative_position_bias_table') and value.shape[1] == shape[1]:
        return adapt_position_table(value.float(), shape[0])
    if is_first_conv and value.shape[0] == shape[0]:
        return adapt_patch(adapt_bands(value.float(), shape[1]), shape[2:])
    return None
