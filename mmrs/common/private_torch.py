"""Every private name of torch that mmrs needs, each with what happens where it is gone.

The ops for packed weights are those that torch.compile itself emits.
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
Geometry = tuple[list[int], list[int], list[int], int]  # padding, stride, dilation and groups

# The base that all batch norms share, mmengine's stand-in for SyncBatchNorm too. Else torch's public ones.
BATCH_NORMS: Any = getattr(nn.modules.batchnorm, '_BatchNorm', None) or (nn.BatchNorm2d, nn.SyncBatchNorm)


def cpu_has_bfloat16() -> bool:
    """Tell whether the CPU has bf16 instructions. False where torch does not say."""
    is_supported = getattr(torch.cpu, '_is_avx512_bf16_supported', None)
    return bool(is_supported and is_supported())


def tensor_rebuilders() -> dict[str, Callable[..., Any]]:
    """Return the functions that torch's pickles name. A file that names one that is gone is refused."""
    return {f'torch._utils.{name}': getattr(torch._utils, name) for name in _REBUILDERS if hasattr(torch._utils, name)}


def stop_workers(batches: Iterator[Any]) -> None:
    """End a dataloader's workers now, if torch allows it. Otherwise they end when the iterator is collected."""
    stop = getattr(batches, '_shutdown_workers', None)
    if stop:
        stop()


def leave_unscaling_to_scaler(optimizer: torch.optim.Optimizer) -> None:
    """Withdraw a fused optimiser's offer to unscale and check the gradients itself. Unread, the flag is harmless."""
    optimizer._step_supports_amp_scaling = False  # type: ignore[attr-defined]


def can_pack(dtype: torch.dtype = torch.float32) -> bool:
    """Tell whether the four functions below work in ``dtype``. If not, callers keep the plain layers."""
    if not torch.backends.mkldnn.is_available() or torch.__version__ < '2.4':
        return False
    if not all(hasattr(torch.ops.mkldnn, name) for name in _PACKING_OPS):
        return False
    return dtype == torch.float32 or (dtype == torch.bfloat16 and torch.ops.mkldnn._is_mkldnn_bf16_supported())


def pack_convolution(weight: Tensor, geometry: Geometry, x: Tensor) -> Tensor:
    return torch.ops.mkldnn._reorder_convolution_weight(weight, *geometry, list(x.shape))


def packed_convolution(x: Tensor, weight: Tensor, bias: Tensor | None, geometry: Geometry) -> Tensor:
    return torch.ops.mkldnn._convolution_pointwise(x, weight, bias, *geometry, 'none', [], '')


def pack_linear(weight: Tensor, x: Tensor) -> Tensor:
    return torch.ops.mkldnn._reorder_linear_weight(weight, x.numel() // x.shape[-1])


def packed_linear(x: Tensor, weight: Tensor, bias: Tensor | None, gelu: bool) -> Tensor:
    activation, approximation = ('gelu', 'none') if gelu else ('none', '')
    return torch.ops.mkldnn._linear_pointwise(x, weight, bias, activation, [], approximation)
