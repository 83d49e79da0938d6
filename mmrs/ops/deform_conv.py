"""Modulated deformable convolution (DCNv2), with mmcv's parameter names and offset layout.

The ``convolve_*`` functions are its pure-torch implementations. They take ``x`` (B, C, H, W); the sampling coordinates
``rows`` and ``columns``, in pixels, and ``mask``, each (B, H', W', taps, deform groups); and ``weight``
(C', C / groups, kh, kw). They return (B, C', H', W'). Samples outside ``x`` are zero. A tap is one position of the
kernel.
"""

import functools
import importlib
import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import product
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..common.errors import InputError, require_choice
from .cpu_kernels import linear
from .modes import at_least_float32, autocast_dtype, cached_constant, is_tracing_or_compiling, no_autocast, on_eager_cpu

_CHUNK_NUMEL = 1 << 22  # the target number of sampled elements per chunk
BACKENDS = ('auto', 'mmcv', 'torch')
Size = int | tuple[int, int]


def _with_checkpointing(convolve: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Recompute the samples in the backward pass, since they are nine or more times the size of the input."""
    if not torch.is_grad_enabled():
        return convolve
    return partial(checkpoint, convolve, use_reentrant=False, preserve_rng_state=False)


def convolve_by_grid_sample(
    x: Tensor, rows: Tensor, columns: Tensor, mask: Tensor, weight: Tensor, groups: int
) -> Tensor:
    """Convolve with one ``grid_sample`` and one 1x1 convolution per tap, which runs on any device."""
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

    return reduce(torch.add, map(_with_checkpointing(convolve), range(taps)))


def _neighbours(position: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """Return the two pixels around each position on one axis, and their bilinear weights."""
    before = position.detach().floor()
    pixels = torch.stack((before, before + 1), -1)
    fraction = position - before
    weights = torch.stack((1 - fraction, fraction), -1) * ((pixels >= 0) & (pixels < length))
    return pixels.nan_to_num().clamp(0, length - 1).long(), weights


def _as_matrix(weight: Tensor, groups: int) -> Tensor:
    """Return the weight as a dense (C', taps * C) matrix, which is block-diagonal for each tap if ``groups`` > 1."""
    if groups > 1:
        weight = torch.block_diag(*weight.flatten(1).chunk(groups)).view(len(weight), -1, *weight.shape[2:])
    return weight.permute(0, 2, 3, 1).flatten(1)


def convolve_by_embedding_bag(
    x: Tensor, rows: Tensor, columns: Tensor, mask: Tensor, weight: Tensor, groups: int
) -> Tensor:
    """Convolve by sampling each position as a weighted sum of four channels-last pixels, then one matrix product.

    ``embedding_bag`` sums contiguous channel vectors, which is far faster on a CPU than ``grid_sample``.
    """
    batch, channels, height, width = x.shape
    deform_groups = rows.shape[-1]
    ys, y_weights = _neighbours(rows, height)
    xs, x_weights = _neighbours(columns, width)
    batch_index = torch.arange(batch, device=x.device).view(-1, 1, 1, 1, 1, 1)
    group = torch.arange(deform_groups, device=x.device).view(-1, 1, 1)
    index = ((batch_index * height + ys)[..., None] * width + xs[..., None, :]) * deform_groups + group
    corner_weights = (mask[..., None] * y_weights)[..., None] * x_weights[..., None, :]
    index, corner_weights = (part.reshape(-1, rows.shape[3] * deform_groups, 4) for part in (index, corner_weights))

    table = at_least_float32(x.permute(0, 2, 3, 1)).contiguous().view(-1, channels // deform_groups)
    if corner_weights.requires_grad and not table.requires_grad:
        # torch 2.1 computes the gradient of per_sample_weights only if the table requires grad.
        table = table.detach().requires_grad_()
    kernel = _as_matrix(weight, groups)

    def convolve(index: Tensor, corner_weights: Tensor) -> Tensor:
        samples = F.embedding_bag(
            index.flatten(0, 1), table, mode='sum', per_sample_weights=corner_weights.flatten(0, 1)
        )
        return linear(samples.view(len(index), -1).to(kernel.dtype), kernel)

    # Each chunk's backward pass writes a gradient for the whole table, so in training a chunk is at least an image.
    min_pixels = rows.shape[1] * rows.shape[2] if torch.is_grad_enabled() else 1
    pixels_per_chunk = max(_CHUNK_NUMEL // kernel.shape[1], min_pixels)
    chunks = index.split(pixels_per_chunk), corner_weights.split(pixels_per_chunk)
    out = torch.cat(list(map(_with_checkpointing(convolve), *chunks)))
    return out.view(*rows.shape[:3], -1).permute(0, 3, 1, 2)


def _padded_neighbours(base_pixels: Tensor, offsets: Tensor, length: int) -> list[tuple[Tensor, Tensor]]:
    """Return (pixel, bilinear weight) for both neighbours of each position, on an axis zero-padded by one pixel."""
    floored = offsets.floor()
    before, fraction = floored.int() + (base_pixels + 1).int(), offsets - floored
    return [(before.clamp(0, length + 1), 1 - fraction), ((before + 1).clamp(0, length + 1), fraction)]


def convolve_by_gather(
    x: Tensor, rows: tuple[Tensor, Tensor], columns: tuple[Tensor, Tensor], mask: Tensor, weight: Tensor, groups: int
) -> Tensor:
    """Convolve by gathering each sample's four neighbours, which in exported graphs is far faster than ``grid_sample``.

    ``rows`` and ``columns`` are (integer position, offset) pairs, since a bf16 backend would round their sum.
    """
    channels, height, width = map(int, x.shape[1:])
    out_height, out_width, taps, deform_groups = map(int, mask.shape[1:])
    table = F.pad(x.permute(0, 2, 3, 1), (0, 0, 1, 1, 1, 1)).reshape(-1, channels // deform_groups)
    first_row = torch.arange(x.shape[0], dtype=torch.int32).view(-1, 1, 1, 1, 1) * (height + 2)
    group = torch.arange(deform_groups, dtype=torch.int32)
    corners = [
        (((first_row + y) * (width + 2) + column) * deform_groups + group, mask * y_weight * column_weight)
        for (y, y_weight), (column, column_weight) in product(
            _padded_neighbours(*rows, height), _padded_neighbours(*columns, width)
        )
    ]
    kernel = _as_matrix(weight, groups).T
    taps_per_chunk = max(1, _CHUNK_NUMEL // (out_height * out_width * channels))

    def convolve(first: int) -> Tensor:
        """Convolve one chunk of taps, starting at ``first``."""
        count = min(taps_per_chunk, taps - first)
        parts = (
            F.embedding(index.narrow(3, first, count).flatten(), table)
            * corner_weight.narrow(3, first, count).reshape(-1, 1)
            for index, corner_weight in corners
        )
        samples = reduce(torch.add, parts).view(-1, count * channels)
        return samples @ kernel[first * channels : (first + count) * channels]

    out = reduce(torch.add, map(convolve, range(0, taps, taps_per_chunk)))
    return out.view(-1, out_height, out_width, len(weight)).permute(0, 3, 1, 2)


def _pair(size: Size) -> tuple[int, int]:
    return (size, size) if isinstance(size, int) else (size[0], size[1])


@functools.cache
def mmcv_op() -> Callable[..., Tensor] | None:
    """Return mmcv's compiled op, or None if mmcv was installed without its ops."""
    try:
        importlib.import_module('mmcv._ext')
        from mmcv.ops import modulated_deform_conv2d as compiled
    except ImportError:
        return None
    return compiled


@functools.cache
def _mmcv_has_cuda() -> bool:
    if mmcv_op() is None:
        return False
    from mmcv.ops import get_compiling_cuda_version

    return get_compiling_cuda_version() != 'not available'


def resolve_backend(backend: str, device: torch.device, dtype: torch.dtype = torch.float32) -> str:
    """Return 'mmcv' or 'torch'.

    'auto' takes mmcv's op only for fp32 on CUDA: the op is slow on a CPU, and fp16 or bf16 would be cast to fp32.
    """
    require_choice('backend', backend, BACKENDS)
    if backend == 'mmcv' and mmcv_op() is None:
        raise InputError("backend='mmcv' needs mmcv's compiled ops, which are not installed. Use backend='auto'.")
    if backend == 'auto':
        return 'mmcv' if device.type == 'cuda' and dtype == torch.float32 and _mmcv_has_cuda() else 'torch'
    return backend


def _tap_positions(offset: Tensor, axis: int, kernel: list[int], stride: int, padding: int, dilation: int) -> Tensor:
    """Return each tap's undeformed pixel along one axis, broadcastable to ``offset`` (B, H', W', taps, groups)."""
    taps = [divmod(tap, kernel[1])[axis] * dilation - padding for tap in range(kernel[0] * kernel[1])]
    steps = torch.arange(int(offset.shape[1 + axis]), device=offset.device) * stride
    steps = steps.view(-1, 1, 1, 1) if axis == 0 else steps.view(-1, 1, 1)
    return steps + _cached_column_vector(tuple(taps), offset.device)


@cached_constant
def _cached_column_vector(values: tuple[int, ...], device: torch.device) -> Tensor:
    return torch.tensor(values, device=device)[:, None]


def modulated_deform_conv2d(
    x: Tensor,
    offset: Tensor,
    mask: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Size = 1,
    padding: Size = 0,
    dilation: Size = 1,
    groups: int = 1,
    deform_groups: int = 1,
    backend: str = 'auto',
) -> Tensor:
    """Apply a modulated deformable convolution (DCNv2). A tap is one of the kh * kw positions of the kernel.

    Args:
        x: The input, (B, C, H, W).
        offset: A (dy, dx) pair per tap, in pixels: (B, deform_groups * taps * 2, H', W').
        mask: A factor per tap, (B, deform_groups * taps, H', W').
        weight: The filters, (C', C / groups, kh, kw).
        bias: The bias, (C',), or None.
        stride: The stride, as in ``nn.Conv2d``.
        padding: The zero padding on each side.
        dilation: The spacing of the taps before their offsets are added.
        groups: The number of groups of channels, as in ``nn.Conv2d``.
        deform_groups: The number of groups of input channels that have their own offsets and masks.
        backend: 'mmcv' for its compiled op, 'torch' for pure torch, or 'auto', which takes mmcv's for fp32 on CUDA.

    Returns:
        The output, (B, C', H', W').
    """
    kernel = [int(length) for length in weight.shape[2:]]
    conv_params = list(zip(_pair(stride), _pair(padding), _pair(dilation), strict=True))
    height, width = (
        (int(length) + 2 * p - d * (k - 1) - 1) // s + 1
        for length, k, (s, p, d) in zip(x.shape[2:], kernel, conv_params, strict=True)
    )
    taps = kernel[0] * kernel[1]
    # mmcv's kernel reads a wrongly sized offset tensor without complaint.
    for name, tensor, channels in (('offset', offset, 2 * taps), ('mask', mask, taps)):
        expected, found = (deform_groups * channels, height, width), tuple(map(int, tensor.shape[1:]))
        if found != expected:
            raise InputError(f'The deformable convolution needs {name} of shape {expected} per image, not {found}.')

    is_eager = not (is_tracing_or_compiling() or x.is_meta)
    if is_eager and resolve_backend(backend, x.device, autocast_dtype(x)) == 'mmcv' and (compiled := mmcv_op()):
        with no_autocast(x):
            tensors = [at_least_float32(tensor).contiguous() for tensor in (x, offset, mask, weight)]
            return compiled(*tensors, bias, stride, padding, dilation, groups, deform_groups)

    # Half precision cannot tell neighbouring pixels apart on a large feature map.
    offset = at_least_float32(offset).reshape(-1, deform_groups, taps, 2, height, width).permute(3, 0, 4, 5, 2, 1)
    mask = at_least_float32(mask).reshape(-1, deform_groups, taps, height, width).permute(0, 3, 4, 2, 1)
    rows, columns = (_tap_positions(offset[axis], axis, kernel, *conv_params[axis]) for axis in (0, 1))
    if torch.jit.is_tracing() and x.is_cpu:
        out = convolve_by_gather(x, (rows, offset[0]), (columns, offset[1]), mask, weight, groups)
    else:
        convolve = convolve_by_embedding_bag if on_eager_cpu(x) else convolve_by_grid_sample
        out = convolve(x, offset[0] + rows, offset[1] + columns, mask, weight, groups)
    return out if bias is None else out + bias[:, None, None]


class ModulatedDeformConv2d(nn.Module):
    """A modulated deformable convolution (DCNv2) that takes its offsets and masks as inputs.

    See :func:`modulated_deform_conv2d` for their shapes. State dicts are interchangeable with mmcv's class.

    Args:
        in_channels: The number of input channels.
        out_channels: The number of output channels.
        kernel_size: The size of the kernel.
        stride: The stride, as in ``nn.Conv2d``.
        padding: The zero padding on each side.
        dilation: The spacing of the taps before their offsets are added.
        groups: The number of groups of channels, as in ``nn.Conv2d``.
        deform_groups: The number of groups of input channels that have their own offsets and masks.
        bias: Add a learned bias.
        backend: 'mmcv' for its compiled op, 'torch' for pure torch, or 'auto', which takes mmcv's for fp32 on CUDA.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size,
        stride: Size = 1,
        padding: Size = 0,
        dilation: Size = 1,
        groups: int = 1,
        deform_groups: int = 1,
        bias: bool = True,
        backend: str = 'auto',
    ) -> None:
        super().__init__()
        resolve_backend(backend, torch.device('cpu'))  # only to validate ``backend`` early
        self.in_channels, self.out_channels = in_channels, out_channels
        self.kernel_size, self.stride = _pair(kernel_size), _pair(stride)
        self.padding, self.dilation = _pair(padding), _pair(dilation)
        self.groups, self.deform_groups, self.backend = groups, deform_groups, backend
        bound = 1 / math.sqrt(in_channels * math.prod(self.kernel_size))
        shape = out_channels, in_channels // groups, *self.kernel_size
        self.weight = nn.Parameter(torch.empty(shape).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.zeros(out_channels)) if bias else None

    def forward(self, x: Tensor, offset: Tensor, mask: Tensor) -> Tensor:
        settings = self.stride, self.padding, self.dilation, self.groups, self.deform_groups, self.backend
        return modulated_deform_conv2d(x, offset, mask, self.weight, self.bias, *settings)


class OffsetPredictor(nn.Conv2d):
    """A zero-initialised convolution that predicts offsets and mask logits. Offsets start at 0, and masks at 0.5."""

    def reset_parameters(self) -> None:
        for parameter in self.parameters():
            nn.init.zeros_(parameter)


def split_offset_and_mask(prediction: Tensor) -> tuple[Tensor, Tensor]:
    mask_channels = int(prediction.shape[1]) // 3
    return prediction[:, : 2 * mask_channels], prediction[:, 2 * mask_channels :].sigmoid()


class ModulatedDeformConv2dPack(ModulatedDeformConv2d):
    """A modulated deformable convolution that predicts its own offsets and masks, so it can replace a plain one.

    Args:
        *args: Positional arguments of :class:`ModulatedDeformConv2d`.
        **kwargs: Keyword arguments of :class:`ModulatedDeformConv2d`.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        channels = 3 * self.deform_groups * math.prod(self.kernel_size)
        self.conv_offset = OffsetPredictor(
            self.in_channels, channels, self.kernel_size, self.stride, self.padding, self.dilation
        )

    def forward(self, x: Tensor) -> Tensor:  # type: ignore[override]
        return super().forward(x, *split_offset_and_mask(self.conv_offset(x)))
