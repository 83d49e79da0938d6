"""Which way an op should run: on a fast CPU path, in which precision, with which cached constants."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Function = TypeVar('Function', bound=Callable[..., Any])


def is_captured() -> bool:
    """Whether an exporter or torch.compile is recording. Both do best with the plainest form."""
    return torch.jit.is_tracing() or getattr(torch.compiler, 'is_compiling', bool)()


def on_eager_cpu(x: Tensor) -> bool:
    return x.device.type == 'cpu' and not is_captured()


def compute_dtype(x: Tensor) -> torch.dtype:
    """The type that autocast would give to a product with ``x``."""
    empty = x.new_empty(0, 0)
    return (empty @ empty).dtype


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether the hardware multiplies in bf16. Where that is emulated, it is slower than fp32."""
    if device.type == 'cuda':
        return torch.cuda.get_device_capability(device)[0] >= 8
    return device.type == 'cpu' and getattr(torch.cpu, '_is_avx512_bf16_supported', bool)()


def no_autocast(x: Tensor) -> AbstractContextManager[Any]:
    return nullcontext() if x.is_meta else torch.autocast(x.device.type, enabled=False)


def at_least_float32(x: Tensor) -> Tensor:
    return x if x.dtype == torch.float64 else x.float()


def cached_constant(function: Function) -> Function:
    """Cache tensors that depend on sizes alone, outside any module's state."""

    @functools.lru_cache(maxsize=64)
    def cached(*args: Any) -> Any:
        # A tensor made during inference could not be used by a later backward pass.
        with torch.inference_mode(False):
            return function(*args)

    @functools.wraps(function)
    def wrapper(*args: Any) -> Any:
        return function(*args) if is_captured() else cached(*args)

    return cast(Function, wrapper)
