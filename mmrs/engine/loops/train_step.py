"""One training step, which waits for the device once."""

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
    """What follows ``logged`` holds on every rank if it holds on one."""

    logged: dict[str, Tensor]  # this rank's losses and accuracy, on the host
    loss_is_finite: bool
    was_skipped: bool  # in fp16, for an overflow
    signal: int


class TrainingStep:
    """``accumulate`` splits each batch into parts. The wrapper must be set to update after that many."""

    def __init__(self, model: BaseModel, wrapper: OptimWrapper, accumulate: int = 1) -> None:
        self.model, self.wrapper, self.accumulate = model, wrapper, accumulate
        self._scaled = wrapper if isinstance(wrapper, Float16OptimWrapper) else None
        # An overflow in the forward pass gets into these, though the update is skipped.
        self._statistics = running_statistics(model) if self._scaled else []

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
        """``signal`` is one that this rank has had, to be passed on to the others."""
        saved = torch.cat(self._statistics) if self._statistics else None
        logged = self._train_on(batch)
        loss = logged['loss']
        overflowed = self._scaled.overflowed if self._scaled else loss.new_zeros(())
        flags = torch.stack([(~loss.isfinite()).float(), overflowed.float(), loss.new_full((), signal)])
        all_reduce(flags, op='max')
        *values, is_broken, has_overflowed, any_signal = torch.cat([torch.stack(list(logged.values())), flags]).cpu()

        was_skipped = self._scaled is not None and bool(is_broken or has_overflowed)
        if self._scaled and is_broken:
            self._scaled.restore_loss_scale()
        if was_skipped and saved is not None:
            self._restore_statistics(saved)
        return StepResult(dict(zip(logged, values, strict=True)), not is_broken, was_skipped, int(any_signal))
