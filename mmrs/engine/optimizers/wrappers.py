"""Optimiser wrappers for mixed precision on any device, and fitting a config's wrapper to the run's."""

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
_EXCHANGEABLE = ('OptimWrapper', 'AmpOptimWrapper', *WRAPPERS.values())


@OPTIM_WRAPPERS.register_module()
class Bfloat16OptimWrapper(OptimWrapper):
    """Runs the forward pass under bf16 autocast, whose range needs no loss scaling."""

    @contextmanager
    def optim_context(self, model: nn.Module) -> Iterator[None]:
        with super().optim_context(model), Compute(next(model.parameters()).device, 'bf16').autocast():
            yield


@OPTIM_WRAPPERS.register_module()
class Float16OptimWrapper(OptimWrapper):
    """Runs the forward pass under fp16 autocast, and skips an update whose scaled gradients overflowed.

    It takes the ``loss_scale`` of mmengine's ``AmpOptimWrapper`` and saves the same state. That one refuses most
    devices, and does not tell whether it skipped.
    """

    def __init__(self, loss_scale: str | float | dict[str, Any] = 'dynamic', **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.compute = Compute(self.optimizer.param_groups[0]['params'][0].device, 'fp16')
        self.fixed_scale = float(loss_scale) if isinstance(loss_scale, int | float) else None
        settings = dict(loss_scale) if isinstance(loss_scale, dict) else {}
        if self.fixed_scale:
            settings['init_scale'] = self.fixed_scale
        self.loss_scaler = self.compute.loss_scaler(**settings)
        self.overflowed = torch.zeros((), dtype=torch.bool, device=self.compute.device)  # in the last update
        self._scale_before: Tensor | None = None

    def _scale(self) -> Tensor:
        """``get_scale`` would wait for the device."""
        return self.loss_scaler.scale(torch.ones((), device=self.compute.device))

    @contextmanager
    def optim_context(self, model: nn.Module) -> Iterator[None]:
        with super().optim_context(model), self.compute.autocast():
            yield

    def backward(self, loss: Tensor, **kwargs: Any) -> None:
        super().backward(self.loss_scaler.scale(loss), **kwargs)

    def _start_momenta(self) -> None:
        """Fused SGD leaves its momenta uninitialised if it skips its first update, as it usually must."""
        for group in self.optimizer.param_groups:
            if group.get('fused') and group.get('momentum'):
                for weight in group['params']:
                    if weight.grad is not None and self.optimizer.state[weight].get('momentum_buffer') is None:
                        self.optimizer.state[weight]['momentum_buffer'] = torch.zeros_like(weight)

    def step(self, **kwargs: Any) -> None:
        if self._scale_before is None:
            self._start_momenta()
        if self.clip_grad_kwargs:
            self.loss_scaler.unscale_(self.optimizer)
            self._clip_grad()
        self._scale_before = self._scale()
        self.loss_scaler.step(self.optimizer, **kwargs)
        self.loss_scaler.update()
        self.overflowed = self._scale() < self._scale_before
        if self.fixed_scale:
            self.loss_scaler.update(self.fixed_scale)

    def restore_loss_scale(self) -> None:
        """For when the forward pass overflowed. A lower scale cannot help there, and would round gradients to zero."""
        if self._scale_before is not None:
            self.loss_scaler.update(self._scale_before)

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), 'loss_scaler': self.loss_scaler.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if scaler_state := state_dict.pop('loss_scaler', None):
            self.loss_scaler.load_state_dict(scaler_state)
        super().load_state_dict(state_dict)


def _wrapper_type(wrapper: dict[str, Any]) -> str:
    """Empty for a config with several optimisers."""
    kind = wrapper.get('type', 'OptimWrapper' if 'optimizer' in wrapper else '')
    return getattr(kind, '__name__', kind)


def precision_of(wrapper: Any) -> str:
    """What an ``optim_wrapper`` config asks for, as :func:`choose_compute` names it."""
    kind = _wrapper_type(wrapper) if isinstance(wrapper, dict) else ''
    if kind == 'AmpOptimWrapper':
        return 'bf16' if 'bfloat16' in str(wrapper.get('dtype')) else 'amp'
    return next((precision for precision, name in WRAPPERS.items() if name == kind), 'tf32_or_fp32')


def configure_optim_wrapper(wrapper: dict[str, Any], compute: Compute) -> dict[str, Any]:
    """An ``optim_wrapper`` config in the run's precision, with fused updates where torch has them."""
    wrapper, kind = wrapper.copy(), _wrapper_type(wrapper)
    if kind in _EXCHANGEABLE:
        wrapper['type'] = WRAPPERS.get(compute.precision, 'OptimWrapper')
        wrapper.pop('dtype', None)
        wrapper.pop('use_fsdp', None)
        if compute.precision != 'fp16':
            wrapper.pop('loss_scale', None)
    elif compute.is_mixed:
        raise InputError(
            f"--precision {compute.precision} needs a plain optim_wrapper with one optimiser, and the config's is "
            f'{kind or "several"}. Leave the flag out, and set the precision there.'
        )
    optimizer = wrapper.get('optimizer')
    has_own_choice = not isinstance(optimizer, dict) or 'foreach' in optimizer or optimizer.get('dampening')
    if not has_own_choice and compute.has_fused_optimizer(wrapper['optimizer'].get('type')):
        wrapper['optimizer'] = {'fused': True, **wrapper['optimizer']}
    return wrapper
