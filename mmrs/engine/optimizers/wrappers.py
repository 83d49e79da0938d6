"""Optimiser wrappers for mixed precision on any device, and choosing the one for a run's precision."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from mmengine.optim import OptimWrapper
from mmseg.registry import OPTIM_WRAPPERS
from torch import Tensor, nn

from ...common.device.compute import Compute
from ...common.errors import InputError

WRAPPERS = {'bf16': 'Bfloat16OptimWrapper', 'fp16': 'Float16OptimWrapper'}
_REPLACEABLE_WRAPPERS = ('OptimWrapper', 'AmpOptimWrapper', *WRAPPERS.values())


@OPTIM_WRAPPERS.register_module()
class Bfloat16OptimWrapper(OptimWrapper):
    """An optimiser wrapper for bf16 mixed precision, whose range needs no loss scaling.

    It takes the arguments of mmengine's ``OptimWrapper``.
    """

    @contextmanager
    def optim_context(self, model: nn.Module) -> Iterator[None]:
        with super().optim_context(model), Compute(next(model.parameters()).device, 'bf16').autocast():
            yield


@OPTIM_WRAPPERS.register_module()
class Float16OptimWrapper(OptimWrapper):
    """An optimiser wrapper for fp16 mixed precision, which skips an update whose scaled gradients overflowed.

    Unlike mmengine's ``AmpOptimWrapper``, it runs on any device and reports skipped updates. Their state dicts are
    the same.

    Args:
        loss_scale: 'dynamic', a fixed scale, or a dict of arguments for torch's ``GradScaler``.
        **kwargs: The arguments of mmengine's ``OptimWrapper``, such as ``optimizer`` and ``clip_grad``.
    """

    def __init__(self, loss_scale: str | float | dict[str, Any] = 'dynamic', **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.compute = Compute(self.optimizer.param_groups[0]['params'][0].device, 'fp16')
        self.fixed_scale = float(loss_scale) if isinstance(loss_scale, int | float) else None
        settings = dict(loss_scale) if isinstance(loss_scale, dict) else {}
        if self.fixed_scale:
            settings['init_scale'] = self.fixed_scale
        self.loss_scaler = self.compute.build_grad_scaler(**settings)
        self.overflowed = torch.zeros((), dtype=torch.bool, device=self.compute.device)  # in the last update
        self._previous_scale: Tensor | None = None

    def _current_scale(self) -> Tensor:
        """Return the loss scale as a tensor, since ``get_scale`` would synchronise with the device."""
        return self.loss_scaler.scale(torch.ones((), device=self.compute.device))

    @contextmanager
    def optim_context(self, model: nn.Module) -> Iterator[None]:
        with super().optim_context(model), self.compute.autocast():
            yield

    def backward(self, loss: Tensor, **kwargs: Any) -> None:
        super().backward(self.loss_scaler.scale(loss), **kwargs)

    def _init_momentum_buffers(self) -> None:
        """Zero fused SGD's momentum buffers, which it leaves uninitialised if its first update overflows."""
        for group in self.optimizer.param_groups:
            if group.get('fused') and group.get('momentum'):
                for weight in group['params']:
                    if weight.grad is not None and self.optimizer.state[weight].get('momentum_buffer') is None:
                        self.optimizer.state[weight]['momentum_buffer'] = torch.zeros_like(weight)

    def step(self, **kwargs: Any) -> None:
        if self._previous_scale is None:
            self._init_momentum_buffers()
        if self.clip_grad_kwargs:
            self.loss_scaler.unscale_(self.optimizer)
            self._clip_grad()
        self._previous_scale = self._current_scale()
        self.loss_scaler.step(self.optimizer, **kwargs)
        self.loss_scaler.update()
        self.overflowed = self._current_scale() < self._previous_scale
        if self.fixed_scale:
            self.loss_scaler.update(self.fixed_scale)

    def restore_loss_scale(self) -> None:
        """Undo the last change of the loss scale, after an overflow in the forward pass.

        A lower scale cannot help there, and would round gradients to zero.
        """
        if self._previous_scale is not None:
            self.loss_scaler.update(self._previous_scale)

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), 'loss_scaler': self.loss_scaler.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if scaler_state := state_dict.pop('loss_scaler', None):
            self.loss_scaler.load_state_dict(scaler_state)
        super().load_state_dict(state_dict)


def _wrapper_type(wrapper: dict[str, Any]) -> str:
    """Return the name of the wrapper's type, or '' for a config with several optimisers."""
    wrapper_type = wrapper.get('type', 'OptimWrapper' if 'optimizer' in wrapper else '')
    return getattr(wrapper_type, '__name__', wrapper_type)


def requested_precision(wrapper: Any) -> str:
    """Return the precision that an ``optim_wrapper`` config requests, as :func:`choose_compute` names it."""
    wrapper_type = _wrapper_type(wrapper) if isinstance(wrapper, dict) else ''
    if wrapper_type == 'AmpOptimWrapper':
        return 'bf16' if 'bfloat16' in str(wrapper.get('dtype')) else 'amp'
    return next((precision for precision, name in WRAPPERS.items() if name == wrapper_type), 'tf32_or_fp32')


def configure_optim_wrapper(wrapper: dict[str, Any], compute: Compute) -> dict[str, Any]:
    """Return an ``optim_wrapper`` config in the run's precision, with fused updates where torch has them."""
    wrapper, wrapper_type = wrapper.copy(), _wrapper_type(wrapper)
    if wrapper_type in _REPLACEABLE_WRAPPERS:
        wrapper['type'] = WRAPPERS.get(compute.precision, 'OptimWrapper')
        wrapper.pop('dtype', None)
        wrapper.pop('use_fsdp', None)
        if compute.precision != 'fp16':
            wrapper.pop('loss_scale', None)
    elif compute.is_mixed:
        raise InputError(
            f'--precision {compute.precision} needs a plain optim_wrapper with one optimiser, but the config has '
            f'{wrapper_type or "several optimisers"}. Remove the flag, and set the precision in optim_wrapper.'
        )
    optimizer = wrapper.get('optimizer')
    may_fuse = isinstance(optimizer, dict) and 'foreach' not in optimizer and not optimizer.get('dampening')
    if may_fuse and compute.has_fused_optimizer(wrapper['optimizer'].get('type')):
        wrapper['optimizer'] = {'fused': True, **wrapper['optimizer']}
    return wrapper
