"""Layers that keep their weights in oneDNN's own layout, for inference on CPUs.

torch reorders the weights on every call, and under bf16 converts them too. On a deep, small map that
takes longer than the product. These are the ops that torch.compile itself emits.
"""

from typing import Any

import torch
from torch import Tensor, nn

from ..models.layers.basic import MLP, Linear
from ..models.layers.swin import SwinBlock, WindowAttention
from ..ops.modes import compute_dtype, on_eager_cpu
from ..ops.windows import WindowLayout, take_tokens

_WIDE = 256  # channels


def _packed_dtype(x: Tensor) -> torch.dtype | None:
    """The type to compute in, or None where only the plain layer will do."""
    if torch.is_grad_enabled() or not on_eager_cpu(x):
        return None
    dtype = compute_dtype(x)
    is_supported = dtype == torch.float32 or (dtype == torch.bfloat16 and torch.ops.mkldnn._is_mkldnn_bf16_supported())
    return dtype if is_supported else None


class _Packed:
    weight: Tensor
    bias: Any
    _packs: dict[torch.dtype, tuple[Tensor, Tensor | None]]

    def _pack(self, weight: Tensor, x: Tensor) -> Tensor:
        raise NotImplementedError

    def packed(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Packed for the first input's shape. oneDNN reorders them by itself for any that wants another layout."""
        if x.dtype not in self._packs:
            bias = None if self.bias is None else self.bias.to(x.dtype)
            self._packs[x.dtype] = self._pack(self.weight.to(x.dtype), x), bias
        return self._packs[x.dtype]


class PackedConv2d(_Packed, nn.Conv2d):
    def _geometry(self) -> tuple[list[int], list[int], list[int], int]:
        return [int(pad) for pad in self.padding], list(self.stride), list(self.dilation), self.groups

    def _pack(self, weight: Tensor, x: Tensor) -> Tensor:
        return torch.ops.mkldnn._reorder_convolution_weight(weight, *self._geometry(), list(x.shape))

    def forward(self, x: Tensor) -> Tensor:
        if (dtype := _packed_dtype(x)) is None:
            return super().forward(x)
        x = x.to(dtype).contiguous(memory_format=torch.channels_last)
        return torch.ops.mkldnn._convolution_pointwise(x, *self.packed(x), *self._geometry(), 'none', [], '')


class PackedLinear(_Packed, Linear):
    def _pack(self, weight: Tensor, x: Tensor) -> Tensor:
        return torch.ops.mkldnn._reorder_linear_weight(weight, x.numel() // x.shape[-1])

    def forward(self, x: Tensor, gelu: bool = False) -> Tensor:
        if (dtype := _packed_dtype(x)) is None:
            return nn.functional.gelu(super().forward(x)) if gelu else super().forward(x)
        x = x.to(dtype).contiguous()
        return torch.ops.mkldnn._linear_pointwise(
            x, *self.packed(x), *(('gelu', [], 'none') if gelu else ('none', [], ''))
        )


class _FusedMLP(MLP):
    def forward(self, x: Tensor) -> Tensor:
        return self.fc2(self.fc1(x, gelu=True))


class _UnpaddedWindowAttention(WindowAttention):
    def qkv_in_windows(self, x: Tensor, layout: WindowLayout) -> Tensor:
        """The Linear of a padding token is its bias, and on a deep map up to 40% of the tokens are padding.

        On a narrow map, gathering three times the channels would cost more than that saves.
        """
        if layout.padding is None or not on_eager_cpu(x) or x.shape[-1] < _WIDE:
            return super().qkv_in_windows(x, layout)
        qkv = take_tokens(self.qkv(x), layout.gather)
        qkv[:, layout.padding] = self.qkv.bias.to(qkv.dtype)
        return qkv

    def project_from_windows(self, windows: Tensor, layout: WindowLayout) -> Tensor:
        return self.proj(take_tokens(windows, layout.scatter))


class _InPlaceSwinBlock(SwinBlock):
    def forward(self, x: Tensor) -> Tensor:
        if _packed_dtype(x) != x.dtype:  # under autocast the sum is more precise than its branches
            return super().forward(x)
        x = self.attn(self.norm1(x)).add_(x)
        return self.mlp(self.norm2(x)).add_(x)


_FASTER = {MLP: _FusedMLP, WindowAttention: _UnpaddedWindowAttention, SwinBlock: _InPlaceSwinBlock}


def pack_weights(model: nn.Module) -> None:
    """In place. The weights must not change afterwards."""
    # These ops are private to torch, so old releases keep the plain layers.
    if not torch.backends.mkldnn.is_available() or torch.__version__ < '2.4':
        return
    for module in model.modules():
        is_plain_conv = (
            type(module) is nn.Conv2d and module.padding_mode == 'zeros' and not isinstance(module.padding, str)
        )
        if is_plain_conv or type(module) is Linear:
            module.__class__ = PackedConv2d if is_plain_conv else PackedLinear
            module._packs = {}  # type: ignore[assignment]
        elif type(module) in _FASTER:
            module.__class__ = _FASTER[type(module)]
