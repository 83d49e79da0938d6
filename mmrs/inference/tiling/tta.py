"""Test-time augmentation of a batch of windows."""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from ...common.errors import require_choice

Network = Callable[[Tensor], Tensor]
_FLIPS: tuple[tuple[int, ...], ...] = ((), (3,), (2,), (2, 3))
# Each is (transposed, flipped axes).
SYMMETRIES: dict[str, list[tuple[bool, tuple[int, ...]]]] = {
    'none': [(False, ())],
    'flips': list(product((False,), _FLIPS)),
    'all': list(product((False, True), _FLIPS)),
}


def resize(x: Tensor, size: tuple[int, ...]) -> Tensor:
    if x.shape[2:] == size:
        return x
    return F.interpolate(x, size, mode='bilinear', antialias=2 * size[0] <= x.shape[2])


def with_tta(
    network: Network, symmetries: str = 'none', scales: Sequence[float] = (1.0,), size: Sequence[int] | None = None
) -> Network:
    """Wrap a network so that it averages its probabilities over flips, rotations and scales.

    With ``size``, each window is resized to it, times the scale, and the probabilities are resized back.
    """
    require_choice('symmetries', symmetries, SYMMETRIES)

    def under_symmetry(windows: Tensor, transposed: bool, axes: tuple[int, ...]) -> Tensor:
        view = windows.flip(axes) if axes else windows
        output = network(view.transpose(2, 3)).transpose(2, 3) if transposed else network(view)
        return output.flip(axes) if axes else output

    def at_scale(windows: Tensor, scale: float) -> Tensor:
        scaled = resize(windows, tuple(max(1, round(length * scale)) for length in size or windows.shape[2:]))
        total = reduce(torch.add, (under_symmetry(scaled, *symmetry) for symmetry in SYMMETRIES[symmetries]))
        return resize(total, windows.shape[2:])

    def predict(windows: Tensor) -> Tensor:
        total = reduce(torch.add, (at_scale(windows, scale) for scale in scales))
        count = len(scales) * len(SYMMETRIES[symmetries])
        return total / count if count > 1 else total

    return predict
