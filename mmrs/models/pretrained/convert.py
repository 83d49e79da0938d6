"""Renaming each library's weights to one standard layout for each family of networks.

A file and the module that takes it are both renamed, so any layout loads into any other. The standard names are
mmseg's for ResNet, ours for Swin and CSWin, and timm's for ViT.
"""

import re
from collections.abc import Callable, Collection

import torch
from torch import Tensor

Weights = dict[str, Tensor]
Rule = tuple[str, str | Callable[[re.Match[str]], str]]

# For each family, a key by which it is recognised in any layout. The first that matches counts.
_FAMILY_KEYS = {
    'HRNet': r'transition1\.0\.0\.weight',
    'ResNet': r'layer1\.0\.conv1\.weight|encoder\.stages\.0\.layers\.0\.layer\.0\.convolution\.',
    'CSWin': r'(stage1|stages\.0)\.0\.attns\.0\.get_v\.',
    'Swin': r'((encoder\.)?layers[._]0\.blocks|stages\.0(\.blocks)?|features\.1)\.0\.(attn(\.w_msa)?|attention\.\w+)\.'
    r'(relative_position_bias_table|logit_scale)',
    'ViT': r'(blocks|layers)\.0\.attn\.(qkv\.|attn\.in_proj_)'
    r'|(encoder\.layer|layers)\.0\.attention\.(\w+\.query|q_proj)',
}
_TRANSFORMERS_PREFIX = re.compile(r'^(resnet|swin|swinv2|vit|deit|dinov2|dinov2_with_registers)\.(?=embed|enc|layer)')
# What transformers calls the parts of a block, on the disk and, since version 5, in memory.
_TRANSFORMERS_RULES: list[Rule] = [
    (r'^embeddings\.patch_embeddings\.projection\.', 'patch_embed.proj.'),
    (r'\.attention\.(?:(?:attention|self)\.(q|k|v)(?:uery|ey|alue)|(q|k|v)_proj)\.', r'.attn.qkv.<\1\2>'),
    (r'\.attention\.(?:output\.dense|o_proj)\.', '.attn.proj.'),
    (r'\.attention\.(?:self|relative_position_bias)\.', '.attn.'),
    (r'\.layernorm_before\.', '.norm1.'),
    (r'\.layernorm_after\.', '.norm2.'),
    (r'\.intermediate\.dense\.', '.mlp.fc1.'),
    (r'\.output\.dense\.', '.mlp.fc2.'),
    (r'^layernorm\.', 'norm.'),
]
_OPENMMLAB_RULES: list[Rule] = [
    (r'^patch_embed\.projection\.', 'patch_embed.proj.'),
    (r'\.ffn\.layers\.0\.0\.', '.mlp.fc1.'),
    (r'\.ffn\.layers\.1\.', '.mlp.fc2.'),
]
# The rules mark the pieces of one tensor, which are concatenated in this order.
_PIECES = ('<q>', '<k>', '<v>', '<gate>', '<up>')


def _has_key(names: Collection[str], pattern: str) -> bool:
    return any(re.match(pattern, name) for name in names)


def _count_stages(names: Collection[str], pattern: str) -> int:
    return len({match[1] for name in names if (match := re.match(pattern, name))})


def _rename_torchvision_stage(match: re.Match[str]) -> str:
    index = int(match[1])
    return f'stages.{index // 2}.' if index % 2 else f'downsamples.{index // 2 - 1}.'


def _swin_rules(names: Collection[str]) -> list[Rule]:
    # Since 0.9, timm merges patches at the start of a stage, not at the end of the one before.
    first, second = (_has_key(names, rf'(layers|stages)[._]{stage}\.downsample') for stage in (0, 1))
    offset = int(second and not first)
    num_stages = _count_stages(names, r'(?:encoder\.)?(?:layers|stages|features)[._](\d)\.(?:blocks\.)?0\.norm1') or (
        _count_stages(names, r'encoder\.layers\.(\d)\.')
    )
    return [
        *_TRANSFORMERS_RULES,
        (r'^encoder\.layers\.', 'layers.'),
        (r'^embeddings\.norm\.', 'patch_embed.norm.'),
        (r'^embeddings\.position_embeddings', 'absolute_pos_embed'),
        (r'^hidden_states_norms\.stage(\d)\.', lambda match: f'norms.{int(match[1]) - 1}.'),
        (r'\.continuous_position_bias_mlp\.', '.cpb_mlp.'),
        *(
            [(r'qkv\.<([qv])>bias', r'\1_bias')] if _has_key(names, r'.*\.logit_scale') else []
        ),  # SwinV2's keys have none
        (r'^features\.0\.0\.', 'patch_embed.proj.'),
        (r'^features\.0\.2\.', 'patch_embed.norm.'),
        (r'^features\.(\d)\.', _rename_torchvision_stage),
        (r'\.mlp\.0\.', '.mlp.fc1.'),
        (r'\.mlp\.3\.', '.mlp.fc2.'),
        *_OPENMMLAB_RULES,
        (r'\.attn\.w_msa\.', '.attn.'),
        (r'^(?:layers|stages)[._](\d)\.downsample\.', lambda match: f'downsamples.{int(match[1]) - offset}.'),
        (r'^(?:layers|stages)[._](\d)\.blocks\.', r'stages.\1.'),
        (r'^norm(\d)\.', r'norms.\1.'),
        # transformers' SwinBackbone keeps the classifier's norm, but does not use it.
        (r'^norm\.', 'head.norm.' if _has_key(names, 'hidden_states_norms') else f'norms.{num_stages - 1}.'),
    ]


def _cswin_rules(names: Collection[str]) -> list[Rule]:
    return [
        (r'^stage1_conv_embed\.0\.', 'patch_embed.proj.'),
        (r'^stage1_conv_embed\.2\.', 'patch_embed.norm.'),
        (r'^stage(\d)\.', lambda match: f'stages.{int(match[1]) - 1}.'),
        (r'^merge(\d)\.', lambda match: f'downsamples.{int(match[1]) - 1}.'),
        (r'^norm(\d)\.', lambda match: f'norms.{int(match[1]) - 1}.'),
        (r'^norm\.', 'norms.3.'),
    ]


def _resnet_rules(names: Collection[str]) -> list[Rule]:
    def rename_shortcut(match: re.Match[str]) -> str:
        # With avg_down a pooling comes first, which moves the indices.
        is_conv = f'{match[1]}.{int(match[2]) + 1}.weight' in names
        return f'{match[1]}.{"conv" if is_conv else "norm"}.'

    timm_deep_stem: list[Rule] = [(r'^conv1\.', 'stem.'), (r'^bn1\.', 'stem.7.')]
    return [
        (r'^(layer\d\.\d+\.downsample)\.(\d)\.', rename_shortcut),
        (r'^stem\.(\d)\.conv\.', lambda match: f'stem.{3 * int(match[1])}.'),
        (r'^stem\.(\d)\.bn\.', lambda match: f'stem.{3 * int(match[1]) + 1}.'),
        *(timm_deep_stem if _has_key(names, r'conv1\.0\.') else []),
        (r'^embedder\.embedder\.convolution\.', 'conv1.'),
        (r'^embedder\.embedder\.normalization\.', 'bn1.'),
        (r'^encoder\.stages\.(\d)\.layers\.', lambda match: f'layer{int(match[1]) + 1}.'),
        (r'\.layer\.(\d)\.convolution\.', lambda match: f'.conv{int(match[1]) + 1}.'),
        (r'\.layer\.(\d)\.normalization\.', lambda match: f'.bn{int(match[1]) + 1}.'),
        (r'\.shortcut\.convolution\.', '.downsample.conv.'),
        (r'\.shortcut\.normalization\.', '.downsample.norm.'),
    ]


def _vit_rules(names: Collection[str]) -> list[Rule]:
    return [
        *_TRANSFORMERS_RULES,
        (r'^embeddings\.position_embeddings', 'pos_embed'),
        (r'^embeddings\.distillation_token', 'dist_token'),
        (r'^embeddings\.', ''),
        (r'^register_tokens', 'reg_token'),
        (r'^(?:encoder\.layer|layers)\.', 'blocks.'),
        (r'\.layer_scale(\d)\.lambda1', r'.ls\1.gamma'),
        (r'\.(?:attn|ffn)\.gamma(\d)\.weight', r'.ls\1.gamma'),
        (r'\.mlp\.(gate|up)_proj\.', r'.mlp.fc1.<\1>'),
        (r'\.mlp\.(?:weights_in|w12)\.', '.mlp.fc1.'),
        (r'\.mlp\.(?:weights_out|w3|down_proj)\.', '.mlp.fc2.'),
        *_OPENMMLAB_RULES,
        (r'\.attn\.attn\.in_proj_', '.attn.qkv.'),
        (r'\.attn\.attn\.out_proj\.', '.attn.proj.'),
        (r'\.ln(\d)\.', r'.norm\1.'),
        (r'^ln1\.', 'norm.'),
        (r'^(?:ln_pre|pre_norm)\.', 'norm_pre.'),
    ]


_RULES = {'ResNet': _resnet_rules, 'Swin': _swin_rules, 'CSWin': _cswin_rules, 'ViT': _vit_rules}


def _strip_transformers_prefix(names: Collection[str]) -> list[str]:
    """Drop the name, such as 'vit.', under which a classifier from transformers holds its network."""
    if not _has_key(names, r'\w+\.embed(dings|der)\.') and not _has_key(names, 'hidden_states_norms'):
        return list(names)
    return [_TRANSFORMERS_PREFIX.sub('', name) for name in names]


def detect_family(names: Collection[str]) -> str | None:
    """Return 'ResNet', 'HRNet', 'Swin', 'CSWin' or 'ViT' for the keys of a state dict, or None for other networks."""
    names = _strip_transformers_prefix(names)
    return next((family for family, key in _FAMILY_KEYS.items() if _has_key(names, key)), None)


def detect_library(names: Collection[str]) -> str | None:
    """Return 'transformers', 'openmmlab' or 'torchvision' if the keys are in a layout that only that library uses."""
    keys = {
        'transformers': r'(\w+\.)?embed(dings\.patch_embeddings|der\.embedder)\.',
        'openmmlab': r'patch_embed\.projection\.',
        'torchvision': r'features\.1\.0\.attn\.',
    }
    return next((library for library, key in keys.items() if _has_key(names, key)), None)


def standard_names(names: Collection[str], family: str | None) -> list[str]:
    """Return the standard name for each key of a state dict."""
    if family not in _RULES:
        return list(names)
    renamed = _strip_transformers_prefix(names)
    for pattern, replacement in _RULES[family](set(renamed)):
        renamed = [re.sub(pattern, replacement, name) for name in renamed]
    return renamed


def is_unfold_order(names: Collection[str]) -> bool:
    """Tell whether a Swin merges patches by ``nn.Unfold``, as mmseg's and mmpretrain's do.

    That orders the inputs as (channel, row, column); the official order is (column, row, channel).
    """
    return _has_key(names, r'.*\.w_msa\.')


def to_unfold_order(value: Tensor) -> Tensor:
    return value.unflatten(-1, (2, 2, -1)).transpose(-1, -3).flatten(-3)


def _from_unfold_order(value: Tensor) -> Tensor:
    return value.unflatten(-1, (-1, 2, 2)).transpose(-1, -3).flatten(-3)


def standardise(weights: Weights, family: str | None) -> Weights:
    """Convert a family's weights from any library's layout to the standard one."""
    needs_reordering = family == 'Swin' and is_unfold_order(weights)
    converted: Weights = {}
    pieces: dict[str, Weights] = {}
    for name, value in zip(standard_names(weights, family), weights.values(), strict=True):
        if mark := next((mark for mark in _PIECES if mark in name), None):
            pieces.setdefault(name.replace(mark, ''), {})[mark] = value
        else:
            is_merging = needs_reordering and name.startswith('downsamples.')
            converted[name] = _from_unfold_order(value) if is_merging else value
    for name, parts in pieces.items():
        converted[name] = torch.cat([parts[mark] for mark in _PIECES if mark in parts])
    return converted


def convert_swin(weights: Weights) -> Weights:
    """Convert Swin weights from the official, timm, torchvision, transformers, mmseg and mmpretrain layouts."""
    return standardise(weights, 'Swin')
