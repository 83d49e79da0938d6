"""A simulated CUDA device: its tensors have shapes, types and a device, but no values.

CUDA's branches of the code and its autocast rules then run at paper size in seconds. CPU tensors stay real.
This leans on torch's private names, so it is for tests and benchmarks only.
"""

import traceback
import weakref
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import FakeTensorMode, unset_fake_temporarily
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.checkpoint import DefaultDeviceType
from torch.utils.flop_counter import flop_registry

from mmrs.ops.modes import clear_constant_cache

aten = torch.ops.aten
_COPIES = (aten._to_copy, aten.copy_)
_INDEXING = (aten.index, aten.index_put, aten.index_put_)
_SIZED_BY_VALUES = (aten.nonzero, aten.masked_select, aten.bincount, aten._unique2)
# These change their arguments and return nothing, and torch cannot fake them.
_IN_PLACE_ONLY = ('_fused_sgd_', '_fused_adam_', '_fused_adamw_', '_amp_foreach_non_finite_check_and_unscale_')


class MisplacedTensorError(RuntimeError):
    """An op on the device got a CPU tensor."""


@dataclass
class Record:
    """The work that the device was given. Waits (synchronisations) and uploads are named by their source line."""

    ops: Counter[Any] = field(default_factory=Counter)  # by op and the type of its first tensor
    flops: Counter[torch.dtype] = field(default_factory=Counter)
    waits: list[str] = field(default_factory=list)
    uploads: list[str] = field(default_factory=list)
    peak_bytes: int = 0

    @property
    def fp32_fraction(self) -> float:
        return self.flops[torch.float32] / self.flops.total()


def _caller_location() -> str:
    for frame, line in traceback.walk_stack(None):
        path = Path(frame.f_code.co_filename)
        if {'mmrs', 'mmseg', 'tests'} & set(path.parts[-4:]) and path.name != 'fake_cuda.py':
            return f'{path.name}:{line}'
    return 'torch'


def _find_tensors(values: Any) -> list[Tensor]:
    return [value for value in tree_leaves(values) if isinstance(value, Tensor)]


class FakeDevice(TorchDispatchMode):
    """A dispatch mode that checks and counts each op. A value read back from the device is zero."""

    def __init__(self) -> None:
        super().__init__()
        self.device = torch.device('cuda', 0)
        self.record = Record()
        self._live: dict[int, int] = {}
        self._live_bytes = 0

    def start_record(self) -> Record:
        self.record = Record(peak_bytes=self._live_bytes)
        return self.record

    def adopt(self, model: nn.Module) -> nn.Module:
        """Move a model to the device, since torch refuses ``model.to`` between real and fake tensors."""
        for module in model.modules():
            for name, old in list(module.named_parameters(recurse=False)):
                setattr(module, name, nn.Parameter(self._empty_like(old), old.requires_grad))
            for name, buffer in list(module.named_buffers(recurse=False)):
                setattr(module, name, self._empty_like(buffer))
            if hasattr(module, '_device'):  # mmengine's preprocessors
                module._device = self.device  # type: ignore[assignment]
        return model

    def _empty_like(self, tensor: Tensor) -> Tensor:
        return torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype, device=self.device)

    def _track_memory(self, tensor: Tensor) -> None:
        storage = tensor.untyped_storage()
        if storage._cdata not in self._live:
            self._live[storage._cdata] = storage.nbytes()
            self._live_bytes += storage.nbytes()
            self.record.peak_bytes = max(self.record.peak_bytes, self._live_bytes)
            weakref.finalize(storage, self._free, storage._cdata)

    def _free(self, key: int) -> None:
        self._live_bytes -= self._live.pop(key)

    def _read_back(self, op: Any, args: Any, kwargs: Any) -> Any:
        """Return the result of an op that makes the host wait for values, or None for any other op."""
        packet = op.overloadpacket
        if packet is aten._local_scalar_dense:
            return 0
        if packet is aten._to_copy and kwargs.get('device') == torch.device('cpu'):
            with unset_fake_temporarily():
                return torch.zeros(args[0].shape, dtype=kwargs.get('dtype', args[0].dtype))
        if packet is aten.index and any(index.dtype == torch.bool for index in _find_tensors(args[1])):
            return args[0].new_empty(*args[0].shape[: len(args[1]) - 1], args[1][-1].numel())
        if packet in _SIZED_BY_VALUES:
            return args[0].new_empty(1, args[0].ndim, dtype=torch.long)
        return None

    def _check_placement(self, op: Any, args: Any, kwargs: Any) -> None:
        on_host = [
            x
            for x in _find_tensors((args, kwargs))
            if x.device.type == 'cpu' and (x.ndim or op.overloadpacket in _COPIES)
        ]
        is_indexed_from_host = op.overloadpacket in _INDEXING and args[0].device.type != 'cpu'
        if on_host and (op.overloadpacket in _COPIES or is_indexed_from_host):
            self.record.uploads.append(_caller_location())
        elif on_host:
            raise MisplacedTensorError(
                f'{op} got a CPU tensor of shape {tuple(on_host[0].shape)}, at {_caller_location()}'
            )

    def _count(self, op: Any, args: Any, kwargs: Any, out: Any) -> None:
        first = next(iter(_find_tensors((args, out))))
        self.record.ops[op, first.dtype] += 1
        packet = aten.addmm if op.overloadpacket is aten.addmm_ else op.overloadpacket
        if packet in flop_registry:
            settings = {name: value for name, value in kwargs.items() if name != 'out'}
            self.record.flops[first.dtype] += flop_registry[packet](*args, **settings, out_val=out)
        for tensor in _find_tensors(out):
            if tensor.device.type != 'cpu':
                self._track_memory(tensor)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if op.namespace == 'prim':
            return op(*args, **kwargs)
        devices = [x.device for x in _find_tensors((args, kwargs))] + [kwargs.get('device') or torch.device('cpu')]
        if all(device.type != self.device.type for device in devices):
            with unset_fake_temporarily():
                return op(*args, **kwargs)
        if torch._C._dispatch_has_kernel_for_dispatch_key(op.name(), 'CompositeImplicitAutograd'):
            with self:  # in inference mode, such an op arrives undecomposed
                return op._op_dk(torch._C.DispatchKey.CompositeImplicitAutograd, *args, **kwargs)
        if devices[0].type != 'cpu' and (result := self._read_back(op, args, kwargs)) is not None:
            self.record.waits.append(_caller_location())
            return result
        self._check_placement(op, args, kwargs)
        out = None if op.overloadpacket.__name__ in _IN_PLACE_ONLY else op(*args, **kwargs)
        self._count(op, args, kwargs, out)
        return out


@torch.no_grad()
def _backward(loss: Any) -> None:
    """Backpropagate from the newest node, in place of torch's engine, which would ask the driver for streams."""
    pending = {loss.grad_fn._sequence_nr(): (loss.grad_fn, {0: torch.ones_like(loss)})}
    while pending:
        node, incoming = pending.pop(max(pending))
        run = node.apply if isinstance(node, torch.autograd.function.BackwardCFunction) else node
        gradients = run(*(incoming.pop(slot, None) for slot in range(len(node._input_metadata))))
        for saved in _saved_by.pop(node._sequence_nr(), ()):
            saved.clear()
        gradients = gradients if isinstance(gradients, tuple) else (gradients,)
        for (child, slot), gradient in zip(node.next_functions, gradients, strict=False):
            if child is None or gradient is None:
                continue
            metadata = child._input_metadata[slot]
            gradient = gradient.sum_to_size(metadata.shape).to(metadata.dtype)
            if hasattr(child, 'variable'):
                weight = child.variable
                weight.grad = gradient if weight.grad is None else weight.grad + gradient
            else:
                slots = pending.setdefault(child._sequence_nr(), (child, {}))[1]
                slots[slot] = slots[slot] + gradient if slot in slots else gradient
        gradients = gradient = slots = None  # type: ignore[assignment]


# What each node has saved. The loss keeps its graph alive, so the walk must free these as torch's engine does.
_saved_by: dict[int, list[list[Tensor]]] = {}


def _save(tensor: Tensor) -> list[Tensor]:
    box = [tensor.detach()]
    _saved_by.setdefault(torch.autograd._get_sequence_nr() - 1, []).append(box)
    return box


def _fused_attention(
    query: Tensor, key: Tensor, value: Tensor, bias: Tensor | None = None, scale: Any = None
) -> Tensor:
    """Call the fused attention kernel that a real GPU would use. Without a GPU, torch picks the unfused one."""
    if any(x.ndim != 4 or x.shape[-1] % 8 or x.stride(-1) != 1 for x in (query, key, value)):
        raise RuntimeError(f'No fused kernel takes a query of {tuple(query.shape)}, at {_caller_location()}')
    dtype = torch.get_autocast_dtype('cuda') if torch.is_autocast_enabled('cuda') else query.dtype
    if bias is not None:
        bias = bias.to(dtype).expand(*query.shape[:3], -1)
    inputs = (x.to(dtype) for x in (query, key, value))
    return aten._scaled_dot_product_efficient_attention(*inputs, bias, True, scale=scale)[0]


@contextmanager
def fake_cuda() -> Iterator[FakeDevice]:
    """Simulate an Ampere GPU as the device 'cuda'. This needs a CUDA build of torch."""
    mocks = {
        'torch.Tensor.backward': _backward,
        'torch.Tensor.pin_memory': lambda tensor: tensor,
        'torch._C._current_graph_task_id': lambda: 1,  # for activation checkpointing
        'torch.cuda.amp.common.amp_definitely_not_available': lambda: False,
        'torch.cuda.device': lambda device: nullcontext(),
        'torch.cuda.get_device_capability': lambda device=None: (8, 0),
        'torch.cuda.is_bf16_supported': lambda *args, **kwargs: True,
        'torch.nn.functional.scaled_dot_product_attention': _fused_attention,
    }
    with ExitStack() as stack:
        stack.callback(clear_constant_cache)
        stack.callback(_saved_by.clear)
        stack.enter_context(FakeTensorMode(allow_non_fake_inputs=True))
        torch.empty(1, device='cuda')  # which installs torch's stand-in for the device's streams
        for name, replacement in mocks.items():
            stack.enter_context(mock.patch(name, replacement))
        stack.enter_context(mock.patch.object(DefaultDeviceType, '_default_device_type', 'cuda'))
        stack.enter_context(torch.autograd.graph.saved_tensors_hooks(_save, lambda box: box[0]))
        yield stack.enter_context(FakeDevice())
