"""Wrappers for every private torch API that mmrs uses, each with a fallback for versions that lack it.

Prepacking reorders a weight once into oneDNN's blocked layout. The ops for it are those that torch.compile emits.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

_PACKING_OPS = (
    '_reorder_convolution_weight',
    '_convolution_pointwise',
    '_reorder_linear_weight',
    '_linear_pointwise',
    '_is_mkldnn_bf16_supported',
)
_REBUILDERS = ('_rebuild_tensor', '_rebuild_tensor_v2', '_rebuild_parameter')
ConvParams = tuple[list[int], list[int], list[int], int]  # padding, stride, dilation and groups

# For isinstance: matches every batch norm, including mmengine's _BatchNormXd. Falls back to torch's public classes.
BATCH_NORMS: Any = getattr(nn.modules.batchnorm, '_BatchNorm', None) or (nn.BatchNorm2d, nn.SyncBatchNorm)


def cpu_has_bfloat16() -> bool:
    """Return whether the CPU has AVX-512 BF16, or False if this torch cannot tell."""
    is_supported = getattr(torch.cpu, '_is_avx512_bf16_supported', None)
    return bool(is_supported and is_supported())


def tensor_rebuilders() -> dict[str, Callable[..., Any]]:
    """Return torch's tensor-rebuilding functions by qualified name, for the unpickler. Missing ones are omitted."""
    return {f'torch._utils.{name}': getattr(torch._utils, name) for name in _REBUILDERS if hasattr(torch._utils, name)}


def stop_workers(batches: Iterator[Any]) -> None:
    """End a dataloader's workers now, if torch allows it. Otherwise they end when the iterator is collected."""
    stop = getattr(batches, '_shutdown_workers', None)
    if stop:
        stop()


def leave_unscaling_to_scaler(optimizer: torch.optim.Optimizer) -> None:
    """Make GradScaler, not a fused optimiser, unscale and check the gradients. Harmless if torch ignores the flag."""
    optimizer._step_supports_amp_scaling = False  # type: ignore[attr-defined]


def can_pack(dtype: torch.dtype = torch.float32) -> bool:
    """Tell whether oneDNN can prepack weights in ``dtype``. If not, callers keep the plain layers."""
    if not torch.backends.mkldnn.is_available() or torch.__version__ < '2.4':
        return False
    if not all(hasattr(torch.ops.mkldnn, name) for name in _PACKING_OPS):
        return False
    return dtype == torch.float32 or (dtype == torch.bfloat16 and torch.ops.mkldnn._is_mkldnn_bf16_supported())


def prepack_conv_weight(weight: Tensor, params: ConvParams, x: Tensor) -> Tensor:
    return torch.ops.mkldnn._reorder_convolution_weight(weight, *params, list(x.shape))


def packed_convolution(x: Tensor, weight: Tensor, bias: Tensor | None, params: ConvParams) -> Tensor:
    return torch.ops.mkldnn._convolution_pointwise(x, weight, bias, *params, 'none', [], '')


def prepack_linear_weight(weight: Tensor, x: Tensor) -> Tensor:
    return torch.ops.mkldnn._reorder_linear_weight(weight, x.numel() // x.shape[-1])


def packed_linear(x: Tensor, weight: Tensor, bias: Tensor | None, gelu: bool) -> Tensor:
    activation, approximation = ('gelu', 'none') if gelu else ('none', '')
    return torch.ops.mkldnn._linear_pointwise(x, weight, bias, activation, [], approximation)


def register_load_pre_hook(module: nn.Module, hook: Callable[..., None]) -> None:
    """Call ``hook(module, state_dict, prefix, ...)`` before a module loads its state. Torch 2.5 made this public."""
    if hasattr(module, 'register_load_state_dict_pre_hook'):
        module.register_load_state_dict_pre_hook(hook)
    else:
        module._register_load_state_dict_pre_hook(hook, with_module=True)
