"""Telling from weights which network they belong to, in the terms that a config would use to build it."""

import math
import re
from collections.abc import Collection
from typing import Any

from .convert import Weights, detect_family, standardise
from .source import Traits

_RESNET_DEPTHS: dict[tuple[int, ...], int] = {
    (2, 2, 2, 2): 18,
    (3, 4, 6, 3): 34,
    (3, 4, 23, 3): 101,
    (3, 8, 36, 3): 152,
}
_VIT_SIZES = {192: 'tiny', 384: 'small', 768: 'base', 1024: 'large', 1536: 'giant'}
_SWIN_SIZES = {(96, 6): 'tiny', (96, 18): 'small', (128, 18): 'base', (192, 18): 'large'}
# The combinations of those sizes that timm has.
_TIMM_NAMES = (
    r'resnet\d+d?|resnet(50|101|152)c|swin_\w+_window7_224|swin_(base|large)_patch4_window12_384'
    r'|vit_(tiny_patch16|(small|base)_patch(8|16|32)|large_patch(14|16|32))_224|vit_(?!tiny)\w+_dinov2'
)


def _count_blocks(weights: Weights, stage: str) -> tuple[int, ...]:
    """Return the number of blocks in each stage. ``stage`` is the pattern of a stage's name."""
    depths: dict[str, int] = {}
    for name in weights:
        if match := re.match(rf'({stage})\.(\d+)\.', name):
            depths[match[1]] = max(depths.get(match[1], 0), int(match[2]) + 1)
    return tuple(depths[name] for name in sorted(depths))


def _resnet_settings(weights: Weights) -> dict[str, Any]:
    blocks, is_bottleneck = _count_blocks(weights, r'layer\d'), 'layer1.0.conv3.weight' in weights
    depth = 50 if is_bottleneck and blocks == (3, 4, 6, 3) else _RESNET_DEPTHS.get(blocks)
    return {
        **({'depth': depth} if depth and is_bottleneck == (depth >= 50) else {}),
        'num_stages': len(blocks),
        'stem_channels': weights['layer1.0.conv1.weight'].shape[1],
        'base_channels': len(weights['layer1.0.conv3.weight']) // 4
        if is_bottleneck
        else len(weights['layer1.0.conv1.weight']),
    }


def _swin_settings(weights: Weights) -> dict[str, Any]:
    width, depths = len(weights['patch_embed.proj.weight']), _count_blocks(weights, r'stages\.\d')
    tables = [weights.get(f'stages.{stage}.0.attn.relative_position_bias_table') for stage in range(len(depths))]
    heads = tuple(table.shape[1] for table in tables if table is not None)
    return {
        'embed_dims': width,
        'depths': depths,
        **({'num_heads': heads} if heads else {}),
        'mlp_ratio': len(weights['stages.0.0.mlp.fc1.weight']) // width,
        'qkv_bias': any(re.match(r'stages\.0\.0\.(attn\.)?(qkv\.|q_)bias', name) for name in weights),
        'patch_norm': 'patch_embed.norm.weight' in weights,
        'use_abs_pos_embed': 'absolute_pos_embed' in weights,
    }


def _vit_settings(weights: Weights) -> dict[str, Any]:
    width, _, patch_size, _ = weights['patch_embed.proj.weight'].shape
    return {
        'embed_dims': width,
        'patch_size': patch_size,
        'num_layers': sum(_count_blocks(weights, 'blocks')),
        'mlp_ratio': weights['blocks.0.mlp.fc2.weight'].shape[1] // width,
        'qkv_bias': 'blocks.0.attn.qkv.bias' in weights,
        'pre_norm': 'norm_pre.weight' in weights,
        'patch_norm': 'patch_embed.norm.weight' in weights,
    }


def read_settings(weights: Weights, family: str | None) -> dict[str, Any]:
    """Return the arguments of mmseg's backbone, as far as weights in the standard layout show them."""
    readers = {'ResNet': _resnet_settings, 'Swin': _swin_settings, 'CSWin': _swin_settings, 'ViT': _vit_settings}
    try:
        return readers[family or ''](weights)
    except (KeyError, ValueError):  # another family, or a distant relative
        return {}


def has_avg_down(names: Collection[str]) -> bool:
    """Tell from its own keys whether a ResNet's shortcuts pool before their convolution, as in ResNetV1d."""
    return 'layer2.0.downsample.2.weight' in names or 'layer1.0.downsample.2.weight' in names


def is_swin_v2(weights: Weights) -> bool:
    return 'stages.0.0.attn.logit_scale' in weights


def _name_resnet(weights: Weights, settings: dict[str, Any], pools: bool) -> str | None:
    if 'depth' not in settings or (settings['stem_channels'], settings['base_channels']) != (64, 64):
        return None
    if any(re.match(r'layer1\.0\.(?!conv\d\.weight|bn\d|downsample)', name) for name in weights):  # SE-ResNet, say
        return None
    if weights['layer1.0.conv2.weight'].shape[:2] != (64, 64):  # ResNeXt, or a wide ResNet
        return None
    stem = ('d' if pools else 'c') if 'stem.0.weight' in weights else ''
    return f'resnet{settings["depth"]}{stem}'


def _name_swin(weights: Weights, settings: dict[str, Any]) -> str | None:
    size = _SWIN_SIZES.get((settings['embed_dims'], max(settings['depths'])))
    if size is None or is_swin_v2(weights):  # the tensors of SwinV2 do not show its window
        return None
    window = (math.isqrt(len(weights['stages.0.0.attn.relative_position_bias_table'])) + 1) // 2
    return f'swin_{size}_patch4_window{window}_{32 * window}'


def _name_vit(weights: Weights, settings: dict[str, Any]) -> str | None:
    size, patch_size = _VIT_SIZES.get(settings['embed_dims']), settings['patch_size']
    if size is None or settings['pre_norm'] or 'dist_token' in weights:
        return None
    if 'blocks.0.ls1.gamma' not in weights:
        return f'vit_{size}_patch{patch_size}_224'
    return f'vit_{size}_patch14{"_reg4" if "reg_token" in weights else ""}_dinov2' if patch_size == 14 else None


def guess_timm_name(weights: Weights, traits: Traits) -> str | None:
    """Return timm's name for the architecture of weights in any layout, or None if it is not a common one."""
    family = detect_family(weights)
    standard = standardise(weights, family)
    settings = read_settings(standard, family)
    if traits.architecture or not settings or family == 'CSWin':
        return traits.architecture
    if family == 'ResNet':
        name = _name_resnet(standard, settings, has_avg_down(weights)) if traits.style != 'caffe' else None
    else:
        name = (_name_swin if family == 'Swin' else _name_vit)(standard, settings)
    return name if re.fullmatch(_TIMM_NAMES, name or '') else None
