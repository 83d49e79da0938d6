"""Muon (Jordan et al., 2024) for a whole network. torch's Muon is recent, and takes only 2D weights."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from mmseg.registry import OPTIMIZERS
from torch import Tensor

from ...common.device.compute import has_fast_bfloat16
from ...common.private_torch import leave_unscaling_to_scaler

# An odd quintic that, applied five times, takes any singular value above 0.002 to between 0.68 and 1.21.
_QUINTIC, _NEWTON_SCHULZ_STEPS = (3.4445, -4.775, 2.0315), 5
# The typical RMS of AdamW's updates. Muon's are scaled to it, so that both use one learning rate (Liu et al., 2025).
_ADAMW_RMS = 0.2
_MAX_SHORT_ROWS = 128  # with more, bf16's faster products outweigh the cost of each call on a CPU
_MAX_ADAMW_CHANNELS = 8  # a weight with at most this many input or output channels is left to AdamW


def orthogonalise(matrices: Tensor) -> Tensor:
    """Return (B, M, N) matrices with the same singular vectors and singular values near 1, by Newton-Schulz."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalise(matrices.mT).mT
    x = matrices / torch.linalg.matrix_norm(matrices, keepdim=True).clamp(min=1e-12)
    if x.dtype == torch.float32 and has_fast_bfloat16(x.device):
        x = x.bfloat16()
    linear, cubic, quintic = _QUINTIC
    for _ in range(_NEWTON_SCHULZ_STEPS):
        gram = x @ x.mT
        x = x.baddbmm(gram.baddbmm(gram, gram, beta=cubic, alpha=quintic), x, beta=linear)
    return x.to(matrices.dtype)


def orthogonalise_short(matrices: Sequence[Tensor]) -> list[Tensor]:
    """Do what :func:`orthogonalise` does, for matrices that have the same few rows and any number of columns.

    The iteration runs on their Gram matrices, which are small and of one shape, and so need few calls.
    """
    gram = torch.stack([matrix @ matrix.T for matrix in matrices])
    squared_norms = gram.diagonal(dim1=1, dim2=2).sum(1).clamp(min=1e-24)[:, None, None]
    gram, identity = gram / squared_norms, torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    (linear, cubic, quintic), product = _QUINTIC, identity * squared_norms.rsqrt()
    for _ in range(_NEWTON_SCHULZ_STEPS):
        factor = gram.baddbmm(gram, gram, beta=cubic, alpha=quintic).add_(identity, alpha=linear)
        gram, product = factor @ gram @ factor, factor @ product
    return [factor @ matrix for factor, matrix in zip(product, matrices, strict=True)]


def _suits_muon(parameter: Tensor) -> bool:
    return parameter.ndim >= 2 and min(parameter.shape[:2]) > _MAX_ADAMW_CHANNELS


def _is_short(weight: Tensor) -> bool:
    return weight.is_cpu and weight.dtype == torch.float32 and len(weight) <= min(_MAX_SHORT_ROWS, weight[0].numel())


def _batch_key(weight: Tensor) -> tuple[object, ...]:
    return len(weight) if _is_short(weight) else weight.shape, weight.dtype, weight.device


@OPTIMIZERS.register_module()
class MuonAdamW(torch.optim.AdamW):
    """Muon for weights with more than 8 inputs and outputs, and AdamW for the rest.

    The rest are biases, norms, depthwise kernels and, as a rule, the first and last layers. Muon's Nesterov
    momentum is ``betas[0]``. Its buffer is AdamW's ``exp_avg``, so it can resume a run that began with AdamW.

    Args:
        params: The parameters, or groups of them. A group with ``muon=False`` is left to AdamW.
        **settings: The arguments of ``torch.optim.AdamW``. Muon uses ``lr``, ``betas[0]``, ``weight_decay`` and
            ``maximize``.
    """

    def __init__(self, params: Any, **settings: Any) -> None:
        super().__init__(params, **settings)
        leave_unscaling_to_scaler(self)  # Muon's half of the update is not fused

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Skip AdamW.__setstate__, which needs a step count that Muon's weights do not have.
        torch.optim.Optimizer.__setstate__(self, state)
        for group in self.param_groups:
            group.update({key: value for key, value in self.defaults.items() if key not in group})

    def _find_direction(self, weight: Tensor, group: dict[str, Any]) -> Tensor:
        """Advance a weight's momentum, and return its Nesterov direction as a matrix."""
        assert weight.grad is not None
        state, gradient = self.state[weight], -weight.grad if group['maximize'] else weight.grad
        if 'exp_avg' not in state:
            state['exp_avg'] = torch.zeros_like(weight)
        momentum = group['betas'][0]
        state['exp_avg'].lerp_(gradient, 1 - momentum)
        return gradient.lerp(state['exp_avg'], momentum).movedim(1, -1).flatten(1)  # a view, if channels-last

    def _apply_muon(self, weights: list[Tensor], group: dict[str, Any]) -> None:
        """Apply Muon's update to the weights of one :func:`_batch_key`, with batched matrix products."""
        directions = [self._find_direction(weight, group) for weight in weights]
        updates = orthogonalise_short(directions) if _is_short(weights[0]) else orthogonalise(torch.stack(directions))
        for weight, update in zip(weights, updates, strict=True):
            step_size = group['lr'] * _ADAMW_RMS * max(update.shape) ** 0.5
            update = update.reshape(weight.movedim(1, -1).shape).movedim(-1, 1)
            weight.mul_(1 - group['lr'] * group['weight_decay']).sub_(update, alpha=step_size)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        gradients = {}
        for group in self.param_groups:
            batches = defaultdict(list)
            for weight in group['params']:
                if weight.grad is not None and group.get('muon', True) and _suits_muon(weight):
                    batches[_batch_key(weight)].append(weight)
                    gradients[weight] = weight.grad
            for weights in batches.values():
                self._apply_muon(weights, group)
        for weight in gradients:
            weight.grad = None  # hide Muon's weights from AdamW
        super().step()
        for weight, gradient in gradients.items():
            weight.grad = gradient
        return loss
