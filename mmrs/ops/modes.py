"""Helpers by which an op chooses its code path and its precision, and caches its constants."""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Function = TypeVar('Function', bound=Callable[..., Any])
_imitated_device: str | None = None


def is_captured() -> bool:
    """Return whether an exporter or torch.compile is recording. Both do best with the plainest code path."""
    return torch.jit.is_tracing() or getattr(torch.compiler, 'is_compiling', bool)()


@contextmanager
def imitate_device(kind: str) -> Iterator[None]:
    """Make ops take their code paths for 'cuda' or 'mps' on any device, so that a CPU can check them."""
    global _imitated_device
    previous, _imitated_device = _imitated_device, kind
    try:
        yield
    finally:
        _imitated_device = previous


def device_kind(x: Tensor) -> str:
    return _imitated_device or x.device.type


def on_eager_cpu(x: Tensor) -> bool:
    return device_kind(x) == 'cpu' and not is_captured()


def is_cpu_inference(x: Tensor) -> bool:
    return on_eager_cpu(x) and not torch.is_grad_enabled()


def has_fused_attention(x: Tensor) -> bool:
    """Return whether torch attends on this device without the N x N matrix, at any width and backwards too."""
    return device_kind(x) == 'cuda' and torch.version.hip is None


def compute_dtype(x: Tensor) -> torch.dtype:
    """Return the dtype that autocast would give to a matrix product with ``x``."""
    empty = x.new_empty(0, 0)
    return (empty @ empty).dtype


def no_autocast(x: Tensor) -> AbstractContextManager[Any]:
    try:
        return torch.autocast(x.device.type, enabled=False)
    except RuntimeError:  # a device that has none, as meta, or mps in an older torch
        return nullcontext()


def at_least_float32(x: Tensor) -> Tensor:
    return x if x.dtype == torch.float64 else x.float()


@functools.lru_cache(maxsize=256)
def _constant(function: Callable[..., Any], *args: Any) -> Any:
    # A tensor made during inference could not be used by a later backward pass.
    with torch.inference_mode(False):
        return function(*args)


def cached_constant(function: Function) -> Function:
    """Cache tensors that depend on sizes alone, outside any module's state."""

    @functools.wraps(function)
    def wrapper(*args: Any) -> Any:
        return function(*args) if is_captured() else _constant(function, *args)

    return cast(Function, wrapper)


def clear_constant_cache() -> None:
    _constant.cache_clear()
