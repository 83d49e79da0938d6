"""How much memory a training step needs, from shapes alone, and how to make it fit.

MERGED: Activation checkpointing: blocks keep only their inputs, and run again in the backward pass.
"""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from mmengine.config import Config
from mmseg.models.backbones.resnet import BasicBlock, Bottleneck
from mmseg.models.decode_heads.cascade_decode_head import BaseCascadeDecodeHead
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.checkpoint import checkpoint

from ..checkpoints.builder import build_without_weights, model_config
from ..checkpoints.card import ModelCard
from ..common.config import nested_dicts
from ..common.device.compute import Compute
from ..common.private_torch import BATCH_NORMS
from ..models.layers.cswin import CSWinBlock
from ..models.layers.egunet import AASPP, FAFM
from ..models.layers.scsm import SCA
from ..models.layers.stunet import FCM, RAM, SIM, StandardisedBottleneck
from ..models.layers.sudnet import MPFM, PAM, DynamicAttention
from ..models.layers.swin import SwinBlock
from .preflight import heads_of

GIB = 2**30
_IMAGES = 2  # the fewest that every head takes
_MAX_BYTES_A_PIXEL = 16_000  # twice what our largest network keeps
_HEADROOM = 0.88  # the share of free memory that tensors can fill; the rest is workspaces and gaps
_PRODUCTS = (F.conv2d, F.conv_transpose2d, F.linear, F.scaled_dot_product_attention, Tensor.matmul, torch.bmm)
_KEPT_IN_FP32 = (F.layer_norm, F.group_norm, torch.group_norm, F.interpolate, Tensor.softmax)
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


class _FusedAttention(torch.autograd.Function):
    """Keeps what a GPU's kernel keeps: its inputs and its output, and no N x N matrix."""

    @staticmethod
    def forward(ctx: Any, query: Tensor, key: Tensor, value: Tensor, *bias: Tensor) -> Tensor:
        out = value.new_empty(*query.shape[:-1], value.shape[-1])
        ctx.save_for_backward(query, key, value, out, *bias)
        return out


class _AsOnGpu(TorchFunctionMode):
    """The meta device has neither fused attention nor autocast."""

    def __init__(self, is_mixed: bool) -> None:
        super().__init__()
        self.is_mixed = is_mixed
        self.halved_weights: list[Tensor] = []

    def _cast(self, value: Any, dtype: torch.dtype) -> Any:
        if not (isinstance(value, Tensor) and value.is_floating_point()):
            return value
        cast = value.to(dtype)
        if isinstance(value, nn.Parameter) and dtype == torch.float16:
            self.halved_weights.append(cast)
        return cast

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self.is_mixed and function in (*_PRODUCTS, *_KEPT_IN_FP32):
            dtype = torch.float16 if function in _PRODUCTS else torch.float32
            args = [self._cast(value, dtype) for value in args]
        if function is F.scaled_dot_product_attention:
            return _FusedAttention.apply(*(x for x in args if isinstance(x, Tensor)))
        return function(*args, **(kwargs or {}))


@dataclass(frozen=True)
class MemoryNeed:
    """In bytes."""

    fixed: int  # the weights, their gradients and the optimiser's state
    bytes_per_image: int

    def of_batch(self, images: int) -> int:
        return self.fixed + images * self.bytes_per_image


def _storage_sizes(tensors: Iterable[Tensor]) -> dict[int, int]:
    """By the storage's identity, so that views of one tensor count once."""
    storages = [tensor.untyped_storage() for tensor in tensors]
    return {id(storage): storage.nbytes() for storage in storages}


def _activation_bytes(model: Any, images: Tensor, is_mixed: bool) -> int:
    """Of what the forward pass keeps for the backward pass. The losses are left out, since some need values."""
    kept: list[Tensor] = []

    def keep(tensor: Tensor) -> Tensor:
        kept.append(tensor)
        return tensor

    with _AsOnGpu(is_mixed) as mode, torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        maps, logits = model.extract_feat(images), None
        for head in heads_of(model):
            logits = head(maps, logits) if isinstance(head, BaseCascadeDecodeHead) else head(maps)
    weights = _storage_sizes([*model.parameters(), *mode.halved_weights])
    return sum(size for storage, size in _storage_sizes(kept).items() if storage not in weights)


def _loss_count(settings: dict[str, Any]) -> int:
    losses = [part['loss_decode'] for part in nested_dicts(settings) if 'loss_decode' in part]
    return max(1, sum(len(each) if isinstance(each, list | tuple) else 1 for each in losses))


def _crop_of(config: Config) -> list[int]:
    """The size that training crops are padded to, or else the test window."""
    settings = model_config(config)
    return (settings['data_preprocessor'] or {}).get('size') or ModelCard.from_config(settings, {}).window


def memory_need(config: Config, is_mixed: bool) -> MemoryNeed:
    """Without activation checkpointing. The tests hold it to a simulated CUDA device's count."""
    settings = model_config(config)
    card = ModelCard.from_config(settings, {})
    model = build_without_weights(copy.deepcopy(settings)).train()
    images = torch.empty(_IMAGES, len(card.bands), *_crop_of(config), device='meta')
    activations = _activation_bytes(model, images, is_mixed)
    # Each loss keeps about two maps of logits at the image's size, in fp32.
    logits = 2 * 4 * len(card.classes) * images[:, 0].numel() * _loss_count(settings)

    weights = sum(4 * weight.numel() for weight in model.parameters())
    optimizer = config.get('optim_wrapper', {}).get('optimizer', {}).get('type')
    copies = 3 if optimizer == 'SGD' else 4
    return MemoryNeed(copies * weights, (activations + logits) // _IMAGES)


def training_memory(config: Config, batch_size: int, precision: str = 'fp32') -> int:
    """An estimate of a step's peak, in bytes."""
    return memory_need(config, Compute(torch.device('cpu'), precision).is_mixed).of_batch(batch_size)


def _is_surely_small(config: Config, images: int, room: float) -> bool:
    """So small that counting would not be worth its seconds."""
    height, width = _crop_of(config)
    return images * height * width * _MAX_BYTES_A_PIXEL < room / 2


def largest_batch(config: Config, compute: Compute, limit: int) -> int:
    """That fits the device's free memory, from 1 to ``limit``."""
    room = _HEADROOM * compute.free_memory()
    if _is_surely_small(config, limit, room):
        return limit
    need = memory_need(config, compute.is_mixed)
    return int(min(max((room - need.fixed) // need.bytes_per_image, 1), limit))


def _fewest_parts(need: MemoryNeed, batch: int, room: float) -> int | None:
    divisors = [parts for parts in range(1, batch + 1) if batch % parts == 0]
    return next((parts for parts in divisors if need.of_batch(batch // parts) <= room), None)


def memory_warning(config: Config, compute: Compute, batch: int, accumulate: int, free: int) -> str | None:
    """What a step of ``batch`` images on one device needs and how to fit, if that is more than ``free`` holds."""
    room = _HEADROOM * free
    if _is_surely_small(config, batch // accumulate, room):
        return None
    need = memory_need(config, compute.is_mixed)
    if need.of_batch(batch // accumulate) <= room:
        return None
    ways = []
    if parts := _fewest_parts(need, batch, room):
        ways.append(f'--accumulate {parts}')
    mixed_parts = None if compute.is_mixed else _fewest_parts(memory_need(config, True), batch, room)
    if mixed_parts and mixed_parts != parts:
        ways.append('--amp' if mixed_parts <= accumulate else f'--amp --accumulate {mixed_parts}')
    remedy = ' or '.join(ways) or '--checkpoint-activations and a smaller --crop-size'
    return (
        f'A step of {batch // accumulate} images needs about {need.of_batch(batch // accumulate) / GIB:.0f} GiB, and '
        f'{compute.device} has {free / GIB:.0f} GiB free. It should fit with {remedy}, or shared among more GPUs '
        'with --batch-size.'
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
