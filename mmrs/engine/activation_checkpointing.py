"""Activation checkpointing: blocks save only their inputs, and run again in the backward pass."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from mmseg.models.backbones.resnet import BasicBlock, Bottleneck
from torch import nn
from torch.utils.checkpoint import checkpoint

from ..common.advice import advise
from ..common.errors import plural
from ..common.private_torch import BATCH_NORMS
from ..models.layers.cswin import CSWinBlock
from ..models.layers.egunet import AASPP, FAFM
from ..models.layers.scsm import SCA
from ..models.layers.stunet import FCM, RAM, SIM, StandardisedBottleneck
from ..models.layers.sudnet import MPFM, PAM, DynamicAttention
from ..models.layers.swin import SwinBlock

# These are recomputed wherever they are. Other blocks are found by their structure, in the backbone only.
_KNOWN_BLOCKS = (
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
_CONTAINERS = (nn.Sequential, nn.ModuleList, nn.ModuleDict)


def _count_weights(*modules: nn.Module) -> int:
    return sum(weight.numel() for module in modules for weight in module.parameters())


def _count_layers(module: nn.Module) -> int:
    """Count the convolutions and linear layers, and whatever else has a weight matrix."""
    return sum(weight.ndim > 1 for weight in module.parameters())


def _find_known_blocks(module: nn.Module) -> list[nn.Module]:
    if isinstance(module, _KNOWN_BLOCKS):
        return [module]
    return [block for child in module.children() for block in _find_known_blocks(child)]


def _begins_in_place(module: nn.Module) -> bool:
    """Return whether a module's first layer overwrites its input, which recomputing needs."""
    first = next((layer for layer in module.modules() if not any(True for _ in layer.children())), module)
    return bool(getattr(first, 'inplace', False))


def _find_inner_blocks(parent: nn.Module, is_top: bool = False) -> list[nn.Module]:
    """Return the blocks below a module: the innermost members of its containers that have several layers.

    At the top of a backbone, such a module need not be in a container.
    """
    blocks = []
    for child in parent.children():
        if isinstance(child, _KNOWN_BLOCKS):
            blocks.append(child)
            continue
        inner = _find_inner_blocks(child)
        is_callable = type(child).forward is not nn.Module.forward
        is_block = (is_top or isinstance(parent, _CONTAINERS)) and is_callable and _count_layers(child) > 1
        is_stage = 2 * _count_weights(*inner) >= _count_weights(child)
        has_known = any(isinstance(block, _KNOWN_BLOCKS) for block in inner)
        blocks += [child] if is_block and not (is_stage or has_known or _begins_in_place(child)) else inner
    return blocks


def find_blocks(model: nn.Module) -> list[nn.Module]:
    """Return the blocks to recompute, none of which holds another."""
    backbone = getattr(model, 'backbone', None)
    blocks = []
    for part in model.children():
        blocks += _find_inner_blocks(part, is_top=True) if part is backbone else _find_known_blocks(part)
    return list(dict.fromkeys(blocks))


@contextmanager
def _preserve_running_statistics(block: nn.Module) -> Iterator[None]:
    """Restore BatchNorm's buffers afterwards, so that recomputing a block does not update them twice."""
    norms = [module for module in block.modules() if isinstance(module, BATCH_NORMS)]
    saved = [(buffer, buffer.clone()) for norm in norms for buffer in norm.buffers()]
    try:
        yield
    finally:
        for buffer, value in saved:
            buffer.data.copy_(value)


def _checkpointed_forward(
    block: nn.Module, own_forward: Callable[..., Any] | None, /, *args: Any, **kwargs: Any
) -> Any:
    forward = partial(own_forward or partial(type(block).forward, block), **kwargs)
    if not (block.training and torch.is_grad_enabled()):
        return forward(*args)
    return checkpoint(
        forward, *args, use_reentrant=False, context_fn=lambda: (nullcontext(), _preserve_running_statistics(block))
    )


def checkpoint_activations(model: nn.Module) -> None:
    """Make a segmentor's blocks save only their inputs, and run again in the backward pass."""
    for block in find_blocks(model):
        for module in block.modules():
            if getattr(module, 'with_cp', False):
                module.with_cp = False  # type: ignore[assignment]  # or it would run three times
        block.forward = partial(_checkpointed_forward, block, vars(block).get('forward'))


def describe_checkpointing(model: nn.Module) -> tuple[str, bool]:
    """Return a line for the log on what is recomputed, and whether that covers the backbone."""
    blocks, backbone = find_blocks(model), getattr(model, 'backbone', model)
    in_backbone = set(backbone.modules()).intersection(blocks)
    if 2 * _count_weights(*in_backbone) >= _count_weights(backbone):
        return f'Recomputing {plural(len(blocks), "block")} in the backward pass', True
    message = (
        f'Checkpointing cannot recompute {"most of " if in_backbone else ""}{type(backbone).__name__}, so '
        'it saves little memory. Group its layers into blocks, such as nn.Sequential, of at least two convolutions '
        f'or linear layers each{advise(", or use --accumulate or --amp")}.'
    )
    return message, False
