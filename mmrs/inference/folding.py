"""Rewriting a trained model for faster inference, with the same outputs up to rounding."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import torch
from mmcv.cnn import ConvModule
from mmseg.models.backbones.resnet import BasicBlock, Bottleneck, ResNet
from torch import nn

from ..common.private_torch import BATCH_NORMS
from ..models.layers.basic import conv_settings
from ..models.layers.rewriting import replace_modules, to_channels_last, with_portable_pooling
from ..models.layers.standardised_resnet import StandardisedBottleneck, StandardisedConv2d
from ..models.layers.timm_networks import DepthwiseConv2d, SamePadding
from .packing import pack_weights

# In these blocks of timm's, a norm that is listed after a convolution takes its output.
_TIMM_BLOCKS = ('EfficientNetFeatures', 'DepthwiseSeparableConv', 'InvertedResidual', 'BasicBlock', 'Bottleneck')


def _child_names(module: nn.Module) -> list[str]:
    """In order, with a child that is there twice named twice."""
    return [path for path, _ in module.named_modules(remove_duplicate=False) if path and '.' not in path]


def _conv_norm_names(module: nn.Module) -> Iterator[tuple[str, str]]:
    """Children of which the second is known to take the first one's output, and nothing else does."""
    if isinstance(module, ConvModule):
        if module.with_norm and module.order[:2] == ('conv', 'norm') and not module.with_spectral_norm:
            yield 'conv', module.norm_name
    elif type(module) in (BasicBlock, Bottleneck, ResNet) and not getattr(module, 'with_plugins', False):
        numbers = (number for number in '123' if hasattr(module, f'norm{number}_name'))
        yield from ((f'conv{number}', getattr(module, f'norm{number}_name')) for number in numbers)
    elif isinstance(module, StandardisedBottleneck):
        yield from ((f'conv{number}', f'norm{number}') for number in '123')
    elif isinstance(module, nn.Sequential) and type(module).forward is nn.Sequential.forward:
        yield from pairwise(_child_names(module))
    elif type(module).__module__.startswith('timm.') and type(module).__name__ in _TIMM_BLOCKS:
        for conv, norm in pairwise(_child_names(module)):
            # with_our_layers has put padding before some convolutions, and an activation after each norm.
            is_padded = isinstance(getattr(getattr(module, conv), '0', None), SamePadding)
            has_activation = hasattr(getattr(module, norm), '0')
            yield f'{conv}.1' if is_padded else conv, f'{norm}.0' if has_activation else norm


def _fold(conv: Any, norm: Any) -> None:
    gain, shift = (norm.weight, norm.bias) if norm.affine else (1, 0)
    scale = gain / (norm.running_var + norm.eps).sqrt()
    bias = 0 if conv.bias is None else conv.bias
    conv.weight *= scale.view(1, -1, 1, 1) if conv.transposed else scale.view(-1, 1, 1, 1)
    conv.bias = nn.Parameter((bias - norm.running_mean) * scale + shift)


def _is_foldable(conv: Any, norm: Any) -> bool:
    is_plain = type(conv) in (nn.Conv2d, DepthwiseConv2d) or (isinstance(conv, nn.ConvTranspose2d) and conv.groups == 1)
    has_activation = hasattr(norm, 'act')  # as timm's norms do
    return is_plain and isinstance(norm, BATCH_NORMS) and norm.track_running_stats and not has_activation


def _standardised_once(module: nn.Module) -> nn.Module | None:
    if not isinstance(module, StandardisedConv2d):
        return None
    module.weight.copy_(module.standardised_weight())
    plain = nn.Conv2d(**conv_settings(module), bias=False, device='meta')
    plain.weight = module.weight
    return plain


@torch.no_grad()
def fold_for_inference(model: nn.Module) -> nn.Module:
    """Fold BatchNorm and weight standardisation into the convolutions, and lay them out channels-last.

    In place: the model can no longer be trained or saved.
    """
    replace_modules(model.eval(), _standardised_once)
    for module in list(model.modules()):
        for conv_name, norm_name in _conv_norm_names(module):
            conv, norm = module.get_submodule(conv_name), module.get_submodule(norm_name)
            if _is_foldable(conv, norm):
                _fold(conv, norm)
                parent, _, name = norm_name.rpartition('.')
                setattr(module.get_submodule(parent), name, nn.Identity())
    pack_weights(to_channels_last(with_portable_pooling(model)))
    return model.requires_grad_(False)
