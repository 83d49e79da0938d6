"""Linear layers and depthwise convolutions, routed to the kernels that oneDNN runs fastest on CPUs."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .modes import autocast_dtype, is_cpu_inference, no_autocast, on_eager_cpu

Pair = tuple[int, int]
_MIN_ROWS = 1024  # a linear layer with fewer input rows is not worth running as a convolution
_MAX_TUNED_KERNEL = 3  # the largest kernel size for which oneDNN computes a depthwise weight's gradient quickly


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """Compute ``F.linear``. In CPU inference, oneDNN runs it faster as a channels-last 1x1 convolution."""
    if not is_cpu_inference(x) or x.dtype == torch.float64 or x.numel() < _MIN_ROWS * x.shape[-1]:
        return F.linear(x, weight, bias)
    rows = x.reshape(1, -1, 1, x.shape[-1]).permute(0, 3, 1, 2)
    out = F.conv2d(rows, weight[:, :, None, None], bias)
    return out.permute(0, 2, 3, 1).reshape(*x.shape[:-1], -1)


def _weight_gradient(x: Tensor, gradient: Tensor, kernel: Pair, stride: Pair, padding: Pair) -> Tensor:
    """Compute the weight's gradient as a depthwise convolution of the input with the output's gradient.

    The images are stacked into a tall one, so that the convolution also sums over the batch.
    """
    _, channels, height, _ = x.shape
    below = padding[0] + -(height + 2 * padding[0]) % stride[0]  # each image must start on a multiple of the stride
    padded = F.pad(x, (padding[1], padding[1], padding[0], below))
    tall = padded.permute(0, 2, 3, 1).reshape(1, -1, padded.shape[3], channels).permute(0, 3, 1, 2)

    gap = padded.shape[2] // stride[0] - gradient.shape[2]
    spaced = F.pad(gradient, (0, 0, 0, gap)).transpose(0, 1).reshape(channels, 1, -1, gradient.shape[3])
    filters = spaced[:, :, : spaced.shape[2] - gap]
    return F.conv2d(tall, filters, dilation=stride, groups=channels)[0, :, None, : kernel[0], : kernel[1]]


class _Depthwise(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, stride: Pair, padding: Pair) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.stride, ctx.padding = stride, padding
        return F.conv2d(x, weight, None, stride, padding, groups=len(weight))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight), stride, padding = ctx.saved_tensors, ctx.stride, ctx.padding

        def torch_gradient(gradient: Tensor, x: Tensor, weight: Tensor, index: int) -> Tensor:
            """Return torch's own gradient of the input (0) or of the weight (1)."""
            conv_params = stride, padding, (1, 1), False, (0, 0), len(weight)
            output_mask = index == 0, index == 1, False
            return torch.ops.aten.convolution_backward(gradient, x, weight, None, *conv_params, output_mask)[index]

        grad_input = grad_weight = None
        if ctx.needs_input_grad[0]:
            dtype = x.dtype if stride == (1, 1) else torch.promote_types(x.dtype, torch.float32)
            like_input = torch.empty_like(x, dtype=dtype)  # only its size and layout are read
            grad_input = torch_gradient(gradient.to(dtype), like_input, weight.to(dtype), 0).to(x.dtype)
        if ctx.needs_input_grad[1] and weight.shape[3] > _MAX_TUNED_KERNEL:
            grad_weight = _weight_gradient(x, gradient, weight.shape[2:], stride, padding)
        elif ctx.needs_input_grad[1]:
            grad_weight = torch_gradient(gradient, x, weight, 1)
        return grad_input, grad_weight, None, None


def depthwise_conv2d(x: Tensor, weight: Tensor, bias: Tensor | None, stride: Pair, padding: Pair) -> Tensor:
    """Compute ``F.conv2d`` of (B, C, H, W) with a (C, 1, K, K) weight and C groups, with a fast backward pass on CPUs.

    oneDNN has no tuned kernel for the gradient of a weight larger than 3x3, nor for a strided input gradient in bf16.
    Its fallbacks take two thirds of a training step of an EfficientNet.
    """
    if not (on_eager_cpu(x) and torch.is_grad_enabled()):
        return F.conv2d(x, weight, bias, stride, padding, groups=weight.shape[0])
    dtype = autocast_dtype(x)
    with no_autocast(x):
        out = _Depthwise.apply(x.to(dtype), weight.to(dtype), stride, padding)
        return out if bias is None else out + bias.to(dtype)[:, None, None]
