"""Model inversion (DeepInversion; Yin et al., 2020): images that look, to a network, like those it was trained on."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..common.device.compute import Compute, has_fast_bfloat16
from ..common.private_torch import BATCH_NORMS

INVERSION_STEPS = 30
_LEARNING_RATE, _BETAS = 0.1, (0.5, 0.9)
_MAX_SHIFT = 4  # pixels; without it, the statistics are met by noise that is tuned to the network's strides


def measure_statistics_distance(norm: Any, x: Tensor) -> Tensor:
    """Return the RMS distance of a batch's means and stds from a BatchNorm's running ones, in units of its stds."""
    variance, mean = torch.var_mean(x.float(), [0, *range(2, x.ndim)], correction=0)
    std, running_std = ((each + norm.eps).sqrt() for each in (variance, norm.running_var))
    squares = (mean - norm.running_mean) ** 2 + (std - running_std) ** 2
    return (squares / running_std**2).mean().clamp(min=norm.eps).sqrt()


@contextmanager
def _record_distances(segmentor: nn.Module) -> Iterator[list[Tensor]]:
    distances: list[Tensor] = []

    def record(norm: nn.Module, inputs: tuple[Tensor]) -> None:
        distances.append(measure_statistics_distance(norm, inputs[0]))

    with ExitStack() as stack:
        for module in segmentor.modules():
            if isinstance(module, BATCH_NORMS) and module.track_running_stats:
                stack.enter_context(module.register_forward_pre_hook(record))
        yield distances


@torch.enable_grad()
def invert(segmentor: Any, images: Tensor) -> Tensor:
    """Change normalised images until their features have the statistics that the segmentor's BatchNorms have stored.

    The segmentor must be in evaluation mode. Without BatchNorm, the images stay as they are.
    """
    images, generator = images.float().clone().requires_grad_(), torch.Generator().manual_seed(0)
    optimizer = torch.optim.Adam([images], _LEARNING_RATE, _BETAS)
    compute = Compute(images.device, 'bf16' if has_fast_bfloat16(images.device) else 'fp32')  # fp16 would underflow
    for _ in range(INVERSION_STEPS):
        shifts = torch.randint(-_MAX_SHIFT, _MAX_SHIFT + 1, (2,), generator=generator, device='cpu').tolist()
        with _record_distances(segmentor) as distances, compute.autocast():
            segmentor.decode_head(segmentor.extract_feat(images.roll(shifts, (2, 3))))
        if not distances:
            break
        (images.grad,) = torch.autograd.grad(torch.stack(distances).mean(), images)
        optimizer.step()
    return images.detach()
