"""Adapting pretrained tensors to other bands, patches, windows and image sizes."""

import math
import re
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .convert import Weights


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


def adapt_position_embedding(weights: Weights, target: Tensor, grid: Sequence[int], antialias: bool) -> None:
    """Interpolate a ViT's position embedding, in place in ``weights``, to the ``grid`` of patches of ``target``."""
    embedding = weights['pos_embed'].float()
    side = math.isqrt(embedding.shape[1])
    num_extra, wanted_extra = embedding.shape[1] - side**2, target.shape[1] - math.prod(grid)
    extra, patches = embedding[:, :num_extra], embedding[:, num_extra:]
    if num_extra != wanted_extra:
        if num_extra + wanted_extra != 1 or 'cls_token' not in weights:
            return
        # Some ViTs give the class token no position, which is the same as adding its position to it.
        weights['cls_token'] = weights['cls_token'] + extra.sum(1, keepdim=True)
        extra = embedding.new_zeros(1, wanted_extra, embedding.shape[2])
    if tuple(grid) != (side, side):
        image = patches.transpose(1, 2).unflatten(2, (side, side))
        patches = F.interpolate(image, tuple(grid), mode='bicubic', antialias=antialias).flatten(2).transpose(1, 2)
    weights['pos_embed'] = torch.cat((extra, patches), 1)


def fold_layer_scales(weights: Weights, target: Weights) -> bool:
    """Multiply each LayerScale that ``target`` lacks into the layer before it, and return whether there were any."""
    has_folded = False
    for name in list(weights):
        match = re.fullmatch(r'(blocks\.\d+)\.ls([12])\.gamma', name)
        layer = match and f'{match[1]}.{"attn.proj" if match[2] == "1" else "mlp.fc2"}'
        if name not in target and f'{layer}.weight' in weights:
            scale, has_folded = weights.pop(name).float(), True
            weights[f'{layer}.weight'] = weights[f'{layer}.weight'] * scale[:, None]
            if f'{layer}.bias' in weights:
                weights[f'{layer}.bias'] = weights[f'{layer}.bias'] * scale
    return has_folded


def fold_patch_bias(weights: Weights, target: Weights, num_patches: int) -> None:
    """Move the patch embedding's bias into the position embedding, for a ViT such as mmseg's that has none."""
    name, has_norm = 'patch_embed.proj.bias', 'patch_embed.norm.weight' in weights
    if name in target and name not in weights:
        weights[name] = torch.zeros(target[name].shape)
    elif name in weights and name not in target and not has_norm:
        embedding = weights['pos_embed'].clone()
        embedding[:, -num_patches:] += weights.pop(name)
        weights['pos_embed'] = embedding
