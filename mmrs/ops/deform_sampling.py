"""Pure-torch ways to run a modulated deformable convolution, given where to sample.

All take ``x`` (B, C, H, W); ``rows``, ``columns`` and ``mask`` (B, H', W', taps, deform groups);
and ``weight`` (C', C / groups, kh, kw). All give (B, C', H', W'). Samples off the map are zero.
"""

from collections.abc import Callable
from functools import partial, reduce
from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .dense import linear
from .modes import at_least_float32

_CHUNK_VALUES = 1 << 22


def _recomputed(convolve: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """The samples are nine or more times the size of the input: cheaper to take again than to keep."""
    if not torch.is_grad_enabled():
        return convolve
    return partial(checkpoint, convolve, use_reentrant=False, preserve_rng_state=False)


def convolve_taps(x: Tensor, rows: Tensor, columns: Tensor, mask: Tensor, weight: Tensor, groups: int) -> Tensor:
    """One ``grid_sample`` and one 1x1 convolution a tap. Runs on any device."""
    channels, height, width = map(int, x.shape[1:])
    out_height, out_width, taps, deform_groups = map(int, rows.shape[1:])
    grids = torch.stack(((2 * columns + 1) / width - 1, (2 * rows + 1) / height - 1), -1)
    grids = grids.permute(3, 0, 4, 1, 2, 5).flatten(1, 2)
    masks = mask.permute(3, 0, 4, 1, 2).reshape(taps, -1, 1, out_height, out_width)
    source = at_least_float32(x).reshape(-1, channels // deform_groups, height, width)
    kernels = weight.flatten(2)

    def convolve(tap: int) -> Tensor:
        samples = F.grid_sample(source, grids[tap], align_corners=False) * masks[tap]
        samples = samples.reshape(-1, channels, out_height, out_width).to(weight.dtype)
        return F.conv2d(samples, kernels[:, :, tap, None, None], groups=groups)

    return reduce(torch.add, map(_recomputed(convolve), range(taps)))


def _neighbours(position: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """The two pixels around each position on one axis, and their bilinear weights."""
    before = position.detach().floor()
    pixels = torch.stack((before, before + 1), -1)
    fraction = position - before
    weights = torch.stack((1 - fraction, fraction), -1) * ((pixels >= 0) & (pixels < length))
    return pixels.nan_to_num().clamp(0, length - 1).long(), weights


def _as_matrix(weight: Tensor, groups: int) -> Tensor:
    """(C', taps * C), with zeros between the groups."""
    if groups > 1:
        weight = torch.block_diag(*weight.flatten(1).chunk(groups)).view(len(weight), -1, *weight.shape[2:])
    return weight.permute(0, 2, 3, 1).flatten(1)


def convolve_bags(x: Tensor, rows: Tensor, columns: Tensor, mask: Tensor, weight: Tensor, groups: int) -> Tensor:
    """Bilinear sampling as a weighted sum of four channels-last pixels, then one matrix product.

    ``embedding_bag`` does that sum over whole rows of memory, far faster on a CPU than ``grid_sample``.
    """
    batch, channels, height, width = x.shape
    deform_groups = rows.shape[-1]
    ys, y_weights = _neighbours(rows, height)
    xs, x_weights = _neighbours(columns, width)
    images = torch.arange(batch, device=x.device).view(-1, 1, 1, 1, 1, 1)
    group = torch.arange(deform_groups, device=x.device).view(-1, 1, 1)
    index = ((images * height + ys)[..., None] * width + xs[..., None, :]) * deform_groups + group
    corner_weights = (mask[..., None] * y_weights)[..., None] * x_weights[..., None, :]
    index, corner_weights = (part.reshape(-1, rows.shape[3] * deform_groups, 4) for part in (index, corner_weights))

    table = at_least_float32(x.permute(0, 2, 3, 1)).contiguous().view(-1, channels // deform_groups)
    if corner_weights.requires_grad and not table.requires_grad:
        table = table.detach().requires_grad_()  # torch 2.1 cannot differentiate the weights of a fixed table
    kernel = _as_matrix(weight, groups)

    def convolve(index: Tensor, corner_weights: Tensor) -> Tensor:
        samples = F.embedding_bag(
            index.flatten(0, 1), table, mode='sum', per_sample_weights=corner_weights.flatten(0, 1)
        )
        return linear(samples.view(len(index), -1).to(kernel.dtype), kernel)

    # Going back, each chunk writes a gradient for the whole table, so it is worth no less than an image.
    step = max(_CHUNK_VALUES // kernel.shape[1], rows.shape[1] * rows.shape[2] if torch.is_grad_enabled() else 1)
    out = torch.cat(list(map(_recomputed(convolve), index.split(step), corner_weights.split(step))))
    return out.view(*rows.shape[:3], -1).permute(0, 3, 1, 2)


def _bordered_neighbours(places: Tensor, offsets: Tensor, length: int) -> list[tuple[Tensor, Tensor]]:
    """The two pixels around each position, each with its weight, on an axis that has a zero at either end."""
    whole = offsets.floor()
    before, fraction = whole.int() + (places + 1).int(), offsets - whole
    return [(before.clamp(0, length + 1), 1 - fraction), ((before + 1).clamp(0, length + 1), fraction)]


def convolve_gathers(
    x: Tensor, rows: tuple[Tensor, Tensor], columns: tuple[Tensor, Tensor], mask: Tensor, weight: Tensor, groups: int
) -> Tensor:
    """For export: other engines gather whole pixels several times faster than they sample a grid.

    Each position comes as a whole number and an offset, since an engine in bf16 would round their sum.
    """
    channels, height, width = map(int, x.shape[1:])
    out_height, out_width, taps, deform_groups = map(int, mask.shape[1:])
    table = F.pad(x.permute(0, 2, 3, 1), (0, 0, 1, 1, 1, 1)).reshape(-1, channels // deform_groups)
    images = torch.arange(x.shape[0], dtype=torch.int32).view(-1, 1, 1, 1, 1) * (height + 2)
    group = torch.arange(deform_groups, dtype=torch.int32)
    corners = [
        (((images + y) * (width + 2) + column) * deform_groups + group, mask * y_share * column_share)
        for (y, y_share), (column, column_share) in product(
            _bordered_neighbours(*rows, height), _bordered_neighbours(*columns, width)
        )
    ]
    kernel = _as_matrix(weight, groups).T
    step = max(1, _CHUNK_VALUES // (out_height * out_width * channels))

    def convolve(first: int) -> Tensor:
        """``step`` taps from this one."""
        count = min(step, taps - first)
        parts = (
            F.embedding(index.narrow(3, first, count).flatten(), table) * share.narrow(3, first, count).reshape(-1, 1)
            for index, share in corners
        )
        samples = reduce(torch.add, parts).view(-1, count * channels)
        return samples @ kernel[first * channels : (first + count) * channels]

    out = reduce(torch.add, map(convolve, range(0, taps, step)))
    return out.view(-1, out_height, out_width, len(weight)).permute(0, 3, 1, 2)
