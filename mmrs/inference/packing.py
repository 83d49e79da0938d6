"""Layers that keep their weights in oneDNN's own layout, for inference on CPUs.

torch reorders the weights on every call, and under bf16 converts them too. On a deep, small map that
takes longer than the product.
"""

import functools
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..common import private_torch
from ..models.layers.basic import MLP, Linear, conv_settings
from ..models.layers.rewriting import replace_modules
from ..models.layers.swin import SwinBlock
from ..models.layers.timm_networks import DepthwiseConv2d
from ..ops.modes import compute_dtype, is_cpu_inference

_can_pack = functools.cache(private_torch.can_pack)
# Weights are packed for the first input's shape. oneDNN reorders them by itself for one that wants another layout.
Packs = dict[torch.dtype, tuple[Tensor, Tensor | None]]


def _packed_dtype(x: Tensor) -> torch.dtype | None:
    """The type to compute in, or None where only the plain layer will do."""
    if not is_cpu_inference(x):
        return None
    dtype = compute_dtype(x)
    return dtype if _can_pack(dtype) else None


def _bias_as(bias: Tensor | None, dtype: torch.dtype) -> Tensor | None:
    return None if bias is None else bias.to(dtype)


class PackedConv2d(nn.Conv2d):
    def __init__(self, plain: nn.Conv2d) -> None:
        super().__init__(**conv_settings(plain), device='meta')
        self.weight, self.bias = plain.weight, plain.bias
        self._geometry = [int(pad) for pad in self.padding], list(self.stride), list(self.dilation), self.groups
        self._packs: Packs = {}

    def reset_parameters(self) -> None:
        """It takes those of the plain layer."""

    def forward(self, x: Tensor) -> Tensor:
        dtype = _packed_dtype(x)
        if dtype is None:
            return super().forward(x)
        x = x.to(dtype).contiguous(memory_format=torch.channels_last)
        if dtype not in self._packs:
            weight = private_torch.pack_convolution(self.weight.to(dtype), self._geometry, x)
            self._packs[dtype] = weight, _bias_as(self.bias, dtype)
        return private_torch.packed_convolution(x, *self._packs[dtype], self._geometry)


class PackedLinear(Linear):
    """With ``gelu``, the layer and then GELU, in one op."""

    def __init__(self, plain: Linear, gelu: bool = False) -> None:
        super().__init__(plain.in_features, plain.out_features, device='meta')
        self.weight, self.bias, self.gelu = plain.weight, plain.bias, gelu
        self._packs: Packs = {}

    def reset_parameters(self) -> None:
        """It takes those of the plain layer."""

    def forward(self, x: Tensor) -> Tensor:
        dtype = _packed_dtype(x)
        if dtype is None:
            return F.gelu(super().forward(x)) if self.gelu else super().forward(x)
        x = x.to(dtype).contiguous()
        if dtype not in self._packs:
            self._packs[dtype] = private_torch.pack_linear(self.weight.to(dtype), x), _bias_as(self.bias, dtype)
        return private_torch.packed_linear(x, *self._packs[dtype], self.gelu)


def _fused_mlp(module: nn.Module) -> nn.Module | None:
    if type(module) is MLP and type(module.fc1) is Linear:
        return nn.Sequential(PackedLinear(module.fc1, gelu=True), module.fc2)
    return None


def _packed(module: Any) -> nn.Module | None:
    if not isinstance(getattr(module, 'weight', None), nn.Parameter):  # a hook makes it, as for weight norm
        return None
    if (
        type(module) in (nn.Conv2d, DepthwiseConv2d)
        and module.padding_mode == 'zeros'
        and not isinstance(module.padding, str)
    ):
        return PackedConv2d(module)
    return PackedLinear(module) if type(module) is Linear else None


def pack_weights(model: nn.Module) -> None:
    """In place. The weights must not change afterwards."""
    for module in model.modules():
        if isinstance(module, SwinBlock):
            module.adds_in_place = True
    if private_torch.can_pack():
        replace_modules(model, _fused_mlp)
        replace_modules(model, _packed)
