"""Optimising on CPUs: mixed precision, which mmengine refuses there, and fused updates."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from mmengine.optim import OptimWrapper
from mmseg.registry import OPTIM_WRAPPERS
from torch import nn


@OPTIM_WRAPPERS.register_module()
class Bfloat16OptimWrapper(OptimWrapper):
    """Runs the forward pass under bf16 autocast, whose range needs no loss scaling."""

    @contextmanager
    def optim_context(self, model: nn.Module) -> Iterator[None]:
        with super().optim_context(model), torch.autocast(next(model.parameters()).device.type, torch.bfloat16):
            yield


def for_cpu(wrapper: dict[str, Any]) -> dict[str, Any]:
    """An ``optim_wrapper`` config that runs on a CPU, where torch would otherwise update one tensor at a time."""
    wrapper = wrapper.copy()
    if wrapper.get('type') == 'AmpOptimWrapper':
        wrapper['type'] = 'Bfloat16OptimWrapper'
        for key in ('loss_scale', 'dtype'):
            wrapper.pop(key, None)
    optimizer = wrapper.get('optimizer')
    can_fuse = isinstance(optimizer, dict) and torch.__version__ >= '2.4' and 'foreach' not in optimizer
    if can_fuse and wrapper['optimizer']['type'] in ('Adam', 'AdamW', 'MuonAdamW'):
        wrapper['optimizer'] = {'fused': True, **wrapper['optimizer']}
    return wrapper
