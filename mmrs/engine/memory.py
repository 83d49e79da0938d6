"""Estimating a training step's memory from shapes alone."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from mmengine.config import Config
from mmseg.models.decode_heads.cascade_decode_head import BaseCascadeDecodeHead
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..checkpoints.builder import build_without_weights, model_config
from ..checkpoints.card import ModelCard
from ..common.advice import advise
from ..common.config import nested_dicts
from ..common.device.compute import Compute
from ..common.errors import plural
from .activation_checkpointing import find_blocks
from .preflight import list_heads

GIB = 2**30
_PROBE_BATCH_SIZE = 2  # BatchNorm after global pooling needs more than one image
_MAX_BYTES_PER_PIXEL = 16_000  # an upper bound on activations: twice those of our largest network
_USABLE_FRACTION = 0.88  # the rest of the free memory goes to workspaces and fragmentation
_AUTOCAST_TO_FP16 = (F.conv2d, F.conv_transpose2d, F.linear, F.scaled_dot_product_attention, Tensor.matmul, torch.bmm)
_AUTOCAST_TO_FP32 = (F.layer_norm, F.group_norm, torch.group_norm, F.interpolate, Tensor.softmax)


class _FusedAttention(torch.autograd.Function):
    """A stand-in for a GPU's fused attention, which saves its inputs and output but no N x N matrix."""

    @staticmethod
    def forward(ctx: Any, query: Tensor, key: Tensor, value: Tensor, *bias: Tensor) -> Tensor:
        out = value.new_empty(*query.shape[:-1], value.shape[-1])
        ctx.save_for_backward(query, key, value, out, *bias)
        return out


class _SimulatedGpuMode(TorchFunctionMode):
    """A mode that gives the meta device the fused attention and autocast of a GPU."""

    def __init__(self, is_mixed: bool) -> None:
        super().__init__()
        self.is_mixed = is_mixed
        self.fp16_weights: list[Tensor] = []

    def _cast(self, value: Any, dtype: torch.dtype) -> Any:
        if not (isinstance(value, Tensor) and value.is_floating_point()):
            return value
        cast = value.to(dtype)
        if isinstance(value, nn.Parameter) and dtype == torch.float16:
            self.fp16_weights.append(cast)
        return cast

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self.is_mixed and function in (*_AUTOCAST_TO_FP16, *_AUTOCAST_TO_FP32):
            dtype = torch.float16 if function in _AUTOCAST_TO_FP16 else torch.float32
            args = [self._cast(value, dtype) for value in args]
        if function is F.scaled_dot_product_attention:
            return _FusedAttention.apply(*(x for x in args if isinstance(x, Tensor)))
        return function(*args, **(kwargs or {}))


@dataclass(frozen=True)
class _MemoryEstimate:
    """A training step's memory, as a function of the batch size."""

    fixed_bytes: int  # the weights, their gradients and the optimiser's state
    bytes_per_image: int

    def total_bytes(self, batch_size: int) -> int:
        return self.fixed_bytes + batch_size * self.bytes_per_image


def _storage_sizes(tensors: Iterable[Tensor]) -> dict[int, int]:
    """Return the bytes of each storage by its id, so that views of one tensor count once."""
    storages = [tensor.untyped_storage() for tensor in tensors]
    return {id(storage): storage.nbytes() for storage in storages}


def _activation_bytes(model: Any, images: Tensor, is_mixed: bool, recomputes: bool) -> int:
    """Return the bytes that the forward pass saves for the backward pass.

    The losses are left out, since some cannot run on the meta device. Blocks that are recomputed save their inputs,
    and only one at a time holds the rest.
    """
    saved: list[Tensor] = []
    saved_by_block: list[list[Tensor]] = []
    targets = [saved]

    def record(tensor: Tensor) -> Tensor:
        targets[-1].append(tensor)
        return tensor

    def enter_block(block: nn.Module, args: tuple[Any, ...]) -> None:
        saved.extend(value for value in args if isinstance(value, Tensor))
        targets.append([])

    for block in find_blocks(model) if recomputes else ():
        block.register_forward_pre_hook(enter_block)
        block.register_forward_hook(lambda *args: saved_by_block.append(targets.pop()))

    with _SimulatedGpuMode(is_mixed) as mode, torch.autograd.graph.saved_tensors_hooks(record, lambda tensor: tensor):
        feats, logits = model.extract_feat(images), None
        for head in list_heads(model):
            logits = head(feats, logits) if isinstance(head, BaseCascadeDecodeHead) else head(feats)
    weights = _storage_sizes([*model.parameters(), *mode.fp16_weights])
    return max(
        sum(size for storage, size in _storage_sizes([*saved, *in_block]).items() if storage not in weights)
        for in_block in saved_by_block or [[]]
    )


def _count_losses(model_cfg: dict[str, Any]) -> int:
    losses = [part['loss_decode'] for part in nested_dicts(model_cfg) if 'loss_decode' in part]
    return max(1, sum(len(each) if isinstance(each, list | tuple) else 1 for each in losses))


def _crop_size(config: Config) -> list[int]:
    """Return the size that training crops are padded to, or else the test window."""
    model_cfg = model_config(config)
    return (model_cfg['data_preprocessor'] or {}).get('size') or ModelCard.from_config(model_cfg, {}).window


def _estimate_memory(config: Config, is_mixed: bool) -> _MemoryEstimate:
    """Estimate a step's memory. Tests compare it with a simulated CUDA device's."""
    model_cfg = model_config(config)
    card = ModelCard.from_config(model_cfg, {})
    model = build_without_weights(copy.deepcopy(model_cfg)).train()
    images = torch.empty(_PROBE_BATCH_SIZE, len(card.bands), *_crop_size(config), device='meta')
    activation_bytes = _activation_bytes(model, images, is_mixed, bool(config.get('checkpoint_activations')))
    # Each loss keeps about two copies of the logits at the image's size, in fp32.
    logit_bytes = 2 * 4 * len(card.classes) * images[:, 0].numel() * _count_losses(model_cfg)

    weight_bytes = sum(4 * weight.numel() for weight in model.parameters())
    optimizer = config.get('optim_wrapper', {}).get('optimizer', {}).get('type')
    copies = 3 if optimizer == 'SGD' else 4  # the weights, their gradients, and one or two moments
    return _MemoryEstimate(copies * weight_bytes, (activation_bytes + logit_bytes) // _PROBE_BATCH_SIZE)


def estimate_training_memory(config: Config, batch_size: int, precision: str = 'fp32') -> int:
    """Estimate a training step's peak memory, in bytes."""
    return _estimate_memory(config, Compute(torch.device('cpu'), precision).is_mixed).total_bytes(batch_size)


def _surely_fits(config: Config, batch_size: int, budget: float) -> bool:
    """Return whether a batch fits so easily that an estimate, which takes seconds, is not needed."""
    height, width = _crop_size(config)
    return batch_size * height * width * _MAX_BYTES_PER_PIXEL < budget / 2


def max_batch_size(config: Config, compute: Compute, limit: int) -> int:
    """Return the largest batch size from 1 to ``limit`` that fits the device's free memory."""
    budget = _USABLE_FRACTION * compute.free_memory()
    if _surely_fits(config, limit, budget):
        return limit
    estimate = _estimate_memory(config, compute.is_mixed)
    return int(min(max((budget - estimate.fixed_bytes) // estimate.bytes_per_image, 1), limit))


def _min_accumulate(estimate: _MemoryEstimate, batch_size: int, budget: float) -> int | None:
    """Return the smallest ``--accumulate`` with which a batch fits into ``budget`` bytes, if there is one."""
    divisors = [parts for parts in range(1, batch_size + 1) if batch_size % parts == 0]
    return next((parts for parts in divisors if estimate.total_bytes(batch_size // parts) <= budget), None)


def memory_warning(config: Config, compute: Compute, batch_size: int, accumulate: int, free_bytes: int) -> str | None:
    """Return a warning, with the flags that help, if a step on one device will not fit in ``free_bytes``."""
    budget, micro_batch = _USABLE_FRACTION * free_bytes, batch_size // accumulate
    if _surely_fits(config, micro_batch, budget):
        return None
    estimate = _estimate_memory(config, compute.is_mixed)
    if estimate.total_bytes(micro_batch) <= budget:
        return None
    remedies = []
    if parts := _min_accumulate(estimate, batch_size, budget):
        remedies.append(advise(f'--accumulate {parts}', f'train_cfg.accumulate={parts} in the config'))
    amp_parts = None if compute.is_mixed else _min_accumulate(_estimate_memory(config, True), batch_size, budget)
    if amp_parts and amp_parts != parts:
        remedies.append(advise('--amp' if amp_parts <= accumulate else f'--amp --accumulate {amp_parts}'))
    recomputing = '' if config.get('checkpoint_activations') else advise('--checkpoint-activations and ')
    remedy = ' or '.join(filter(None, remedies)) or recomputing + advise('a smaller --crop-size', 'a smaller crop')
    return (
        f'A step of {plural(micro_batch, "image")} needs about {estimate.total_bytes(micro_batch) / GIB:.0f} GiB, and '
        f'{compute.device} has {free_bytes / GIB:.0f} GiB free. It should fit with {remedy}.'
        + advise(' Or use more GPUs with the same total --batch-size.')
    )
