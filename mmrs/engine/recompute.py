"""Activation checkpointing: blocks keep only their inputs, and run again in the backward pass."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from mmseg.models.backbones.resnet import BasicBlock, Bottleneck
from torch import nn
from torch.utils.checkpoint import checkpoint

from ..common.private_torch import BATCH_NORMS
from ..models.layers.cswin import CSWinBlock
from ..models.layers.dynamic_attention import DynamicAttention
from ..models.layers.egunet import AASPP, FAFM
from ..models.layers.mpfm import MPFM
from ..models.layers.pam import PAM
from ..models.layers.scsm import SCA
from ..models.layers.standardised_resnet import StandardisedBottleneck
from ..models.layers.stunet import FCM, RAM, SIM
from ..models.layers.swin import SwinBlock

_BLOCKS = (
    AASPP,
    FAFM,
    FCM,
    MPFM,
    PAM,
    RAM,
    SCA,
    SIM,
    BasicBlock,
    Bottleneck,
    CSWinBlock,
    DynamicAttention,
    StandardisedBottleneck,
    SwinBlock,
)


@contextmanager
def _statistics_kept(block: nn.Module) -> Iterator[None]:
    """The second run must not move BatchNorm's running statistics again."""
    norms = [module for module in block.modules() if isinstance(module, BATCH_NORMS)]
    saved = [(buffer, buffer.clone()) for norm in norms for buffer in norm.buffers()]
    try:
        yield
    finally:
        for buffer, value in saved:
            buffer.data.copy_(value)


def _recomputed(block: nn.Module, *args: Any) -> Any:
    forward = partial(type(block).forward, block)
    if not (block.training and torch.is_grad_enabled()):
        return forward(*args)
    return checkpoint(forward, *args, use_reentrant=False, context_fn=lambda: (nullcontext(), _statistics_kept(block)))


def checkpoint_activations(model: nn.Module) -> None:
    for child in model.children():
        if isinstance(child, _BLOCKS):
            child.forward = partial(_recomputed, child)  # type: ignore[method-assign]
        else:
            checkpoint_activations(child)
