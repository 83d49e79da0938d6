"""Helpers for ops: choosing a code path and a precision, and caching constant tensors."""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Function = TypeVar('Function', bound=Callable[..., Any])
_imitated_device: str | None = None


def is_tracing_or_compiling() -> bool:
    """Return whether an exporter or torch.compile is recording. Both do best with the plainest code path."""
    # Older torch lacks is_compiling; bool() then gives False.
    return torch.jit.is_tracing() or getattr(torch.compiler, 'is_compiling', bool)()


@contextmanager
def imitate_device(device_type: str) -> Iterator[None]:
    """Make ops take their code paths for 'cuda' or 'mps' on any device, so that a CPU can check them."""
    global _imitated_device
    previous, _imitated_device = _imitated_device, device_type
    try:
        yield
    finally:
        _imitated_device = previous


def effective_device_type(x: Tensor) -> str:
    """Return ``x``'s device type, or the one set by :func:`imitate_device`."""
    return _imitated_device or x.device.type


def on_eager_cpu(x: Tensor) -> bool:
    return effective_device_type(x) == 'cpu' and not is_tracing_or_compiling()


def is_cpu_inference(x: Tensor) -> bool:
    return on_eager_cpu(x) and not torch.is_grad_enabled()


def has_fused_attention(x: Tensor) -> bool:
    """Return whether SDPA has a memory-efficient kernel here, for any head dimension and for the backward pass."""
    return effective_device_type(x) == 'cuda' and torch.version.hip is None


def autocast_dtype(x: Tensor) -> torch.dtype:
    """Return the dtype that autocast would give to a matrix product with ``x``."""
    empty = x.new_empty(0, 0)
    return (empty @ empty).dtype


def no_autocast(x: Tensor) -> AbstractContextManager[Any]:
    try:
        return torch.autocast(x.device.type, enabled=False)
    except RuntimeError:  # the device does not support autocast: meta, or mps in older torch
        return nullcontext()


def at_least_float32(x: Tensor) -> Tensor:
    return x if x.dtype == torch.float64 else x.float()


@functools.lru_cache(maxsize=256)
def _call_cached(function: Callable[..., Any], *args: Any) -> Any:
    # A tensor made during inference could not be used by a later backward pass.
    with torch.inference_mode(False):
        return function(*args)


def cached_constant(function: Function) -> Function:
    """Decorate a function that builds constant tensors, to cache them. Tracing and torch.compile bypass the cache."""

    @functools.wraps(function)
    def wrapper(*args: Any) -> Any:
        return function(*args) if is_tracing_or_compiling() else _call_cached(function, *args)

    return cast(Function, wrapper)


def clear_constant_cache() -> None:
    _call_cached.cache_clear()
