"""Makes the meta device quick. torch works out most of its shapes in Python, at about a millisecond an op."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

_RESULTS = {}


def _describe(value):
    if isinstance(value, torch.Tensor):
        if not value.is_meta:
            raise LookupError('its values matter')
        return torch.Tensor, value.shape, value.stride(), value.dtype
    if isinstance(value, list | tuple):
        return tuple(map(_describe, value))
    return type(value), value


def _empty_like(result):
    if isinstance(result, list | tuple):
        return type(result)(map(_empty_like, result))
    if isinstance(result, torch.Tensor):
        return torch.empty_strided(result.shape, result.stride(), dtype=result.dtype, device='meta')
    return result


class KnownShapes(TorchDispatchMode):
    """Each op is run, and so checked, once for each set of shapes and arguments. After that its result is known."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if op.is_view or not args or not isinstance(args[0], torch.Tensor) or 'out' in kwargs or 'device' in kwargs:
            return op(*args, **kwargs)
        try:
            key = op, _describe(args), _describe(tuple(kwargs.items()))
        except LookupError:
            return op(*args, **kwargs)
        if key not in _RESULTS:
            result = op(*args, **kwargs)
            if torch.Tag.inplace_view not in op.tags:
                _RESULTS[key] = Ellipsis if result is args[0] else _empty_like(result)
            return result
        return args[0] if _RESULTS[key] is Ellipsis else _empty_like(_RESULTS[key])
