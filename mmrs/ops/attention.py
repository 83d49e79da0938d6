"""Exact attention over all positions of a feature map, without the N x N matrix."""

from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

from .modes import at_least_float32, autocast_dtype, has_fused_attention, no_autocast, on_eager_cpu

# Attention scores per chunk: few enough for a CPU's cache, and enough to keep a GPU busy.
_CPU_SCORES = 1 << 19
_DEVICE_SCORES = 1 << 25
_HEAD_DIM_MULTIPLE = 8  # the fused kernels need a head dimension that is a multiple of this


def _queries_per_chunk(key: Tensor, value: Tensor) -> int:
    count, channels = map(int, value.shape[1:])
    if not on_eager_cpu(key):
        return max(1, min(_DEVICE_SCORES // count, (count + 1) // 2))
    # Each chunk reads all the values again, so use larger chunks if they have many channels.
    return min(max(_CPU_SCORES // count, 128, min(channels, 512)), (count + 1) // 2)


def _attend(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    return (query @ key.transpose(-1, -2)).softmax(-1) @ value


def _attend_fused(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    """Compute attention with torch's fused kernel. Its scores are fp32, so they cannot overflow in fp16."""

    def as_one_head(x: Tensor) -> Tensor:
        padding = -x.shape[-1] % _HEAD_DIM_MULTIPLE
        return (F.pad(x, (0, padding)) if padding else x).contiguous()[:, None]

    out = F.scaled_dot_product_attention(as_one_head(query), as_one_head(key), as_one_head(value), scale=1.0)
    return out[:, 0, :, : value.shape[-1]]


def _weights_by_chunk(query: Tensor, key: Tensor, rows: int) -> Iterator[tuple[int, slice, Tensor, Tensor]]:
    """Yield (image index, slice of queries, attention weights, scratch matrix of the same shape) for each chunk."""
    buffers = query.new_empty(2, min(rows, query.shape[1]), key.shape[1])
    for image in range(len(query)):
        keys = key[image].T.contiguous()
        for start in range(0, query.shape[1], rows):
            queries = query[image, start : start + rows]
            scores, weights = buffers[:, : len(queries)]
            torch.softmax(torch.mm(queries, keys, out=scores), -1, out=weights)
            yield image, slice(start, start + rows), weights, scores


class _ChunkedAttention(torch.autograd.Function):
    """Attention that saves only its inputs and output; the backward pass recomputes each chunk's scores."""

    @staticmethod
    def forward(ctx: Any, query: Tensor, key: Tensor, value: Tensor, rows: int) -> Tensor:
        out = value.new_empty(*query.shape[:2], value.shape[2])
        for image, chunk, weights, _ in _weights_by_chunk(query, key, rows):
            torch.mm(weights, value[image], out=out[image, chunk])
        ctx.save_for_backward(query, key, value, out)
        ctx.rows = rows
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        query, key, value, out = ctx.saved_tensors
        grad = grad.contiguous()
        delta = (grad * out).sum(-1, keepdim=True)  # the row sums in softmax's gradient, as in FlashAttention
        grad_query = torch.empty_like(query)
        # Transposed, so that the long axis of each product is the contiguous one.
        grad_key, grad_value = (at_least_float32(x.new_zeros(x.mT.shape)) for x in (key, value))
        for image, chunk, weights, scratch in _weights_by_chunk(query, key, ctx.rows):
            _add_product(grad_value[image], grad[image, chunk].T, weights)
            grad_scores = (
                torch.mm(grad[image, chunk], value[image].T, out=scratch).sub_(delta[image, chunk]).mul_(weights)
            )
            torch.mm(grad_scores, key[image], out=grad_query[image, chunk])
            _add_product(grad_key[image], query[image, chunk].T, grad_scores)
        return grad_query, grad_key.mT.to(key.dtype), grad_value.mT.to(value.dtype), None


def _add_product(total: Tensor, left: Tensor, right: Tensor) -> None:
    if total.dtype == left.dtype:
        total.addmm_(left, right)
    else:
        total += left @ right


def global_attention(query: Tensor, key: Tensor, value: Tensor, rows: int | None = None) -> Tensor:
    """Compute the unscaled ``softmax(query @ key.T) @ value`` without storing the N x N matrix.

    Args:
        query: The queries, (B, N, D).
        key: The keys, (B, N, D).
        value: The values, (B, N, C).
        rows: The number of queries per chunk, where there is no fused kernel. The default suits the device.

    Returns:
        The attended values, (B, N, C).
    """
    rows = rows or _queries_per_chunk(key, value)
    if torch.jit.is_tracing():
        starts = range(0, int(query.shape[1]), rows)
        return torch.cat([_attend(query[:, start : start + rows], key, value) for start in starts], 1)
    if query.is_meta:  # for counting MACs
        return F.scaled_dot_product_attention(query, key, value, scale=1.0)
    if has_fused_attention(query):
        return _attend_fused(query, key, value)
    dtype = autocast_dtype(value)
    if dtype == torch.float16:  # unscaled scores overflow half precision
        dtype = torch.float32
    with no_autocast(query):
        return _ChunkedAttention.apply(*(x.to(dtype).contiguous() for x in (query, key, value)), rows)
