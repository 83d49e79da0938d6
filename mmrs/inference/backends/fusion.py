"""Rewriting a trained model for faster inference, with the same outputs up to rounding.

Norms are fused into convolutions. On CPUs, weights are also prepacked into oneDNN's layout. torch would reorder them
on every call, which on a small feature map with many channels takes longer than the convolution.
"""

import functools
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from mmcv.cnn import ConvModule
from mmseg.models.backbones.resnet import BasicBlock, Bottleneck, ResNet
from torch import Tensor, nn

from ...common import private_torch
from ...common.private_torch import BATCH_NORMS
from ...models.layers.basic import MLP, Linear, conv_settings
from ...models.layers.rewriting import replace_adaptive_pooling, replace_modules, to_channels_last
from ...models.layers.stunet import StandardisedBottleneck, StandardisedConv2d
from ...models.layers.swin import SwinBlock
from ...models.layers.timm_networks import DepthwiseConv2d, SamePadding
from ...ops.modes import autocast_dtype, is_cpu_inference

_can_pack = functools.cache(private_torch.can_pack)
# A layer's packed weight and bias, by dtype. They are packed for the first input's shape; oneDNN reorders them itself
# if a later input needs another layout.
PackedWeights = dict[torch.dtype, tuple[Tensor, Tensor | None]]
# In these timm blocks, a norm that is the next child after a convolution takes that convolution's output.
_TIMM_BLOCKS = ('EfficientNetFeatures', 'DepthwiseSeparableConv', 'InvertedResidual', 'BasicBlock', 'Bottleneck')


def _packed_dtype(x: Tensor) -> torch.dtype | None:
    """Return the dtype to compute in, or None if packed weights cannot be used."""
    if not is_cpu_inference(x):
        return None
    dtype = autocast_dtype(x)
    return dtype if _can_pack(dtype) else None


def _bias_as(bias: Tensor | None, dtype: torch.dtype) -> Tensor | None:
    return None if bias is None else bias.to(dtype)


class PackedConv2d(nn.Conv2d):
    """A convolution with prepacked weights."""

    def __init__(self, plain: nn.Conv2d) -> None:
        super().__init__(**conv_settings(plain), device='meta')
        self.weight, self.bias = plain.weight, plain.bias
        self._conv_params = [int(pad) for pad in self.padding], list(self.stride), list(self.dilation), self.groups
        self._packed: PackedWeights = {}

    def reset_parameters(self) -> None:
        """Do nothing, since the parameters are those of the replaced layer."""

    def forward(self, x: Tensor) -> Tensor:
        dtype = _packed_dtype(x)
        if dtype is None:
            return super().forward(x)
        x = x.to(dtype).contiguous(memory_format=torch.channels_last)
        if dtype not in self._packed:
            weight = private_torch.prepack_conv_weight(self.weight.to(dtype), self._conv_params, x)
            self._packed[dtype] = weight, _bias_as(self.bias, dtype)
        return private_torch.packed_convolution(x, *self._packed[dtype], self._conv_params)


class PackedLinear(Linear):
    """A linear layer with prepacked weights, optionally fused with GELU."""

    def __init__(self, plain: Linear, gelu: bool = False) -> None:
        super().__init__(plain.in_features, plain.out_features, device='meta')
        self.weight, self.bias, self.gelu = plain.weight, plain.bias, gelu
        self._packed: PackedWeights = {}

    def reset_parameters(self) -> None:
        """Do nothing, since the parameters are those of the replaced layer."""

    def forward(self, x: Tensor) -> Tensor:
        dtype = _packed_dtype(x)
        if dtype is None:
            return F.gelu(super().forward(x)) if self.gelu else super().forward(x)
        x = x.to(dtype).contiguous()
        if dtype not in self._packed:
            self._packed[dtype] = (
                private_torch.prepack_linear_weight(self.weight.to(dtype), x),
                _bias_as(self.bias, dtype),
            )
        return private_torch.packed_linear(x, *self._packed[dtype], self.gelu)


def _fuse_mlp(module: nn.Module) -> nn.Module | None:
    if type(module) is MLP and type(module.fc1) is Linear:
        return nn.Sequential(PackedLinear(module.fc1, gelu=True), module.fc2)
    return None


def _pack_layer(module: Any) -> nn.Module | None:
    if not isinstance(getattr(module, 'weight', None), nn.Parameter):  # no weight, or a hook computes it
        return None
    if (
        type(module) in (nn.Conv2d, DepthwiseConv2d)
        and module.padding_mode == 'zeros'
        and not isinstance(module.padding, str)
    ):
        return PackedConv2d(module)
    return PackedLinear(module) if type(module) is Linear else None


def pack_weights(model: nn.Module) -> None:
    """Replace layers by ones with prepacked weights, in place. The weights must not change afterwards."""
    for module in model.modules():
        if isinstance(module, SwinBlock):
            module.adds_in_place = True
    if private_torch.can_pack():
        replace_modules(model, _fuse_mlp)
        replace_modules(model, _pack_layer)


def _child_names(module: nn.Module) -> list[str]:
    """List a module's children in order, including repeats of one child."""
    return [path for path, _ in module.named_modules(remove_duplicate=False) if path and '.' not in path]


def _conv_norm_names(module: nn.Module) -> Iterator[tuple[str, str]]:
    """Yield pairs of children in which the first one's output goes only to the second."""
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
            # replace_timm_layers has put padding before some convolutions, and an activation after each norm.
            is_padded = isinstance(getattr(getattr(module, conv), '0', None), SamePadding)
            has_activation = hasattr(getattr(module, norm), '0')
            yield f'{conv}.1' if is_padded else conv, f'{norm}.0' if has_activation else norm


def _fuse_conv_bn(conv: Any, norm: Any) -> None:
    gain, shift = (norm.weight, norm.bias) if norm.affine else (1, 0)
    scale = gain / (norm.running_var + norm.eps).sqrt()
    bias = 0 if conv.bias is None else conv.bias
    conv.weight *= scale.view(1, -1, 1, 1) if conv.transposed else scale.view(-1, 1, 1, 1)
    conv.bias = nn.Parameter((bias - norm.running_mean) * scale + shift)


def _is_fusable(conv: Any, norm: Any) -> bool:
    is_plain = type(conv) in (nn.Conv2d, DepthwiseConv2d) or (isinstance(conv, nn.ConvTranspose2d) and conv.groups == 1)
    has_activation = hasattr(norm, 'act')  # as timm's norms do
    return is_plain and isinstance(norm, BATCH_NORMS) and norm.track_running_stats and not has_activation


def _bake_standardisation(module: nn.Module) -> nn.Module | None:
    if not isinstance(module, StandardisedConv2d):
        return None
    module.weight.copy_(module.standardised_weight())
    plain = nn.Conv2d(**conv_settings(module), bias=False, device='meta')
    plain.weight = module.weight
    return plain


@torch.no_grad()
def fuse_for_inference(model: nn.Module) -> nn.Module:
    """Fuse BatchNorm and weight standardisation into the convolutions, and make them channels-last.

    This works in place, so the model can no longer be trained or saved.
    """
    replace_modules(model.eval(), _bake_standardisation)
    for module in list(model.modules()):
        for conv_name, norm_name in _conv_norm_names(module):
            conv, norm = module.get_submodule(conv_name), module.get_submodule(norm_name)
            if _is_fusable(conv, norm):
                _fuse_conv_bn(conv, norm)
                parent, _, name = norm_name.rpartition('.')
                setattr(module.get_submodule(parent), name, nn.Identity())
    pack_weights(to_channels_last(replace_adaptive_pooling(model)))
    return model.requires_grad_(False)
