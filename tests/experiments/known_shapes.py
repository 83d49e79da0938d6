"""A cache that speeds up the meta device, where torch infers most shapes in Python at about 1 ms per op."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

_RESULTS = {}


def _cache_key(value):
    if isinstance(value, torch.Tensor):
        if not value.is_meta:
            raise LookupError("a real tensor's values may affect the result")
        return torch.Tensor, value.shape, value.stride(), value.dtype
    if isinstance(value, list | tuple):
        return tuple(map(_cache_key, value))
    return type(value), value


def _empty_like(result):
    if isinstance(result, list | tuple):
        return type(result)(map(_empty_like, result))
    if isinstance(result, torch.Tensor):
        return torch.empty_strided(result.shape, result.stride(), dtype=result.dtype, device='meta')
    return result


class KnownShapes(TorchDispatchMode):
    """A mode that runs each op once for each set of shapes and arguments, and then reuses the result's shape."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if op.is_view or not args or not isinstance(args[0], torch.Tensor) or 'out' in kwargs or 'device' in kwargs:
            return op(*args, **kwargs)
        try:
            key = op, _cache_key(args), _cache_key(tuple(kwargs.items()))
        except LookupError:
            return op(*args, **kwargs)
        if key not in _RESULTS:
            result = op(*args, **kwargs)
            if torch.Tag.inplace_view not in op.tags:
                # Ellipsis marks an in-place op, which returns its first argument.
                _RESULTS[key] = Ellipsis if result is args[0] else _empty_like(result)
            return result
        return args[0] if _RESULTS[key] is Ellipsis else _empty_like(_RESULTS[key])
