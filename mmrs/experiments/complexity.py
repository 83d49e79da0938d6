"""Counting a model's parameters and multiply-accumulates, without computing anything."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

_PRODUCTS = ('bmm', 'baddbmm', '_scaled_dot_product')


@dataclass
class Cost:
    """Papers count the layers alone. ``products`` are those between activations, as in attention."""

    layers: int
    products: int


def count_parameters(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def count_macs(run: Callable[[], Any]) -> Cost:
    with FlopCounterMode(display=False) as counter, torch.no_grad():
        run()
    counts = {op.__name__: flops // 2 for op, flops in counter.get_flop_counts().get('Global', {}).items()}
    products = sum(macs for name, macs in counts.items() if name.startswith(_PRODUCTS))
    return Cost(sum(counts.values()) - products, products)


def model_cost(model: nn.Module, bands: int, size: Sequence[int]) -> Cost:
    """For one image. The model is moved to the meta device, which drops its weights."""
    model.eval().requires_grad_(False).to('meta')
    return count_macs(lambda: model(torch.empty(1, bands, *size, device='meta')))
