"""One training step, which synchronises with the device only once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from mmengine.dist import all_reduce
from mmengine.model import BaseModel
from mmengine.optim import OptimWrapper
from torch import Tensor

from ..distributed import running_statistics
from ..optimizers.wrappers import Float16OptimWrapper

Batch = dict[str, Sequence[Any]]


@dataclass
class StepResult:
    """The outcome of a step. All fields but ``logged`` are reduced over the ranks, and so equal on each."""

    logged: dict[str, Tensor]  # this rank's losses and accuracy, on the host
    loss_is_finite: bool
    was_skipped: bool  # whether an fp16 overflow skipped the optimiser step
    signal: int  # the number of a signal that any rank has received, or 0


class TrainingStep:
    """The forward pass, backward pass and update for one batch, in ``accumulate`` parts.

    The wrapper's ``accumulative_counts`` must already include the factor ``accumulate``.
    """

    def __init__(self, model: BaseModel, wrapper: OptimWrapper, accumulate: int = 1) -> None:
        self.model, self.wrapper, self.accumulate = model, wrapper, accumulate
        self._fp16_wrapper = wrapper if isinstance(wrapper, Float16OptimWrapper) else None
        # An fp16 overflow in the forward pass corrupts BatchNorm's statistics, even though the update is skipped.
        self._statistics = running_statistics(model) if self._fp16_wrapper else []

    def _train_on(self, batch: Batch) -> dict[str, Tensor]:
        outputs = []
        for start in range(self.accumulate):
            part = {key: values[start :: self.accumulate] for key, values in batch.items()}
            logged = self.model.train_step(part, optim_wrapper=self.wrapper)
            outputs.append({key: value.detach().float() for key, value in logged.items()})
        return {key: torch.stack([output[key] for output in outputs]).mean() for key in outputs[0]}

    def _restore_statistics(self, saved: Tensor) -> None:
        sizes = [len(statistic) for statistic in self._statistics]
        for statistic, values in zip(self._statistics, saved.split(sizes), strict=True):
            statistic.copy_(values)

    def __call__(self, batch: Batch, signal: int = 0) -> StepResult:
        """Train on a batch. ``signal`` is the number of a signal that this rank has received, or 0."""
        saved = torch.cat(self._statistics) if self._statistics else None
        logged = self._train_on(batch)
        loss = logged['loss']
        overflowed = self._fp16_wrapper.overflowed if self._fp16_wrapper else loss.new_zeros(())
        flags = torch.stack([(~loss.isfinite()).float(), overflowed.float(), loss.new_full((), signal)])
        all_reduce(flags, op='max')
        on_host = torch.cat([torch.stack(list(logged.values())), flags]).cpu()  # the only synchronisation
        *values, is_non_finite, has_overflowed, any_signal = on_host

        was_skipped = self._fp16_wrapper is not None and bool(is_non_finite or has_overflowed)
        if self._fp16_wrapper and is_non_finite:
            self._fp16_wrapper.restore_loss_scale()
        if was_skipped and saved is not None:
            self._restore_statistics(saved)
        return StepResult(dict(zip(logged, values, strict=True)), not is_non_finite, was_skipped, int(any_signal))
