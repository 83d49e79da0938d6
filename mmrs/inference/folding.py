"""Rewriting a trained model for faster inference, with the same outputs up to rounding."""

from collections.abc import Iterator
from itertools import pairwise

import torch
from mmcv.cnn import ConvModule
from mmseg.models.backbones.resnet import BasicBlock, Bottleneck, ResNet
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from ..models.layers.basic import guard_narrow_shortcuts
from ..models.layers.standardised_resnet import StandardisedBottleneck, StandardisedConv2d
from ..ops import ModulatedDeformConv2d
from .packing import pack_weights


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
        yield from pairwise(module._modules)


def _fold(conv: nn.Conv2d | nn.ConvTranspose2d, norm: _BatchNorm) -> None:
    assert norm.running_mean is not None and norm.running_var is not None
    scale = (norm.weight if norm.affine else 1) / (norm.running_var + norm.eps).sqrt()
    bias = ((0 if conv.bias is None else conv.bias) - norm.running_mean) * scale + (norm.bias if norm.affine else 0)
    conv.weight *= scale.view(1, -1, 1, 1) if conv.transposed else scale.view(-1, 1, 1, 1)
    conv.bias = nn.Parameter(bias)


def _is_foldable(conv: nn.Module, norm: nn.Module) -> bool:
    is_plain = type(conv) is nn.Conv2d or (isinstance(conv, nn.ConvTranspose2d) and conv.groups == 1)
    return is_plain and isinstance(norm, _BatchNorm) and norm.track_running_stats


@torch.no_grad()
def fold_for_inference(model: nn.Module) -> nn.Module:
    """Fold BatchNorm and weight standardisation into the convolutions, and lay them out channels-last.

    In place: the model can no longer be trained or saved.
    """
    for module in model.eval().modules():
        if isinstance(module, StandardisedConv2d):
            module.weight.copy_(module.standardised_weight())
            module.__class__ = nn.Conv2d  # type: ignore[assignment]
    for module in list(model.modules()):
        for conv_name, norm_name in _conv_norm_names(module):
            conv, norm = getattr(module, conv_name), getattr(module, norm_name)
            if _is_foldable(conv, norm):
                _fold(conv, norm)
                setattr(module, norm_name, nn.Identity())
    pack_weights(to_channels_last(model))
    return model.requires_grad_(False)


def to_channels_last(model: nn.Module) -> nn.Module:
    """Spares each convolution a copy of its weights."""
    for module in model.modules():
        if isinstance(module, nn.Conv2d | nn.ConvTranspose2d | ModulatedDeformConv2d) and module.kernel_size != (1, 1):
            module.weight.data = module.weight.data.contiguous(memory_format=torch.channels_last)
    guard_narrow_shortcuts(model)
    return model
