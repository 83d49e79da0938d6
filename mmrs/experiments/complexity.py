"""Counting a model's parameters and multiply-accumulates (MACs)."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

_ATTENTION_OPS = ('bmm', 'baddbmm', '_scaled_dot_product')


@dataclass
class MacCount:
    """The MACs of a forward pass, in two parts. Papers usually report only ``layers``."""

    layers: int  # in convolutions and linear layers
    products: int  # in matrix products between activations, as in attention


def count_parameters(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def count_macs(forward: Callable[[], Any]) -> MacCount:
    with FlopCounterMode(display=False) as counter, torch.no_grad():
        forward()
    counts = {op.__name__: flops // 2 for op, flops in counter.get_flop_counts().get('Global', {}).items()}
    products = sum(macs for name, macs in counts.items() if name.startswith(_ATTENTION_OPS))
    return MacCount(sum(counts.values()) - products, products)


def count_model_macs(model: nn.Module, num_bands: int, size: Sequence[int]) -> MacCount:
    """Count a model's MACs for one image. The model is moved to the meta device, which drops its weights."""
    model.eval().requires_grad_(False).to('meta')
    with suppress(RuntimeError, TypeError):
        return count_macs(lambda: model(torch.empty(1, num_bands, *size, device='meta')))
    # A user's module may read values, as .item() does, and the meta device has none.
    for tensor in (*model.to_empty(device='cpu').parameters(), *model.buffers()):
        tensor.zero_()
    return count_macs(lambda: model(torch.zeros(1, num_bands, *size)))
