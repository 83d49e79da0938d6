"""Stochastic weight averaging (SWA)."""

from typing import Any

import torch
from mmengine.hooks import Hook
from mmengine.runner import Runner
from mmseg.registry import HOOKS
from torch import Tensor

from ..checkpointing import unwrap_model

_CHECKPOINT_KEY = 'averaged_weights'


def _trainable_weights(runner: Runner) -> dict[str, Tensor]:
    return {name: weight for name, weight in unwrap_model(runner).named_parameters() if weight.requires_grad}


@HOOKS.register_module()
class AverageWeightsHook(Hook):
    """Stochastic weight averaging (SWA; Izmailov et al., 2018): ends a run with the mean of its later weights.

    The averaged weights need new BatchNorm statistics, so add a :class:`SettleNormsHook` too.

    Args:
        begin: The fraction of the run after which averaging begins. In a timed run, it is a fraction of the time.
        interval: Add the weights to the mean every ``interval`` iterations, and after the last one.
    """

    priority = 'ABOVE_NORMAL'

    def __init__(self, begin: float = 0.5, interval: int = 5) -> None:
        self.begin, self.interval = begin, interval
        self._count, self._means = 0, dict[str, Tensor]()

    def _update_means(self, weights: dict[str, Tensor]) -> None:
        self._count += 1
        for name, weight in weights.items():
            mean = self._means[name].to(weight) if name in self._means else weight.clone()
            self._means[name] = mean.lerp_(weight, 1 / self._count)

    @torch.no_grad()
    def after_train_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None, outputs: Any = None) -> None:
        done, is_last = runner.iter + 1, self.is_last_train_iter(runner)
        progress = getattr(runner.train_loop, 'progress', done / runner.max_iters)
        if is_last or (progress >= self.begin and done % self.interval == 0):
            self._update_means(_trainable_weights(runner))
        if is_last:
            for name, weight in _trainable_weights(runner).items():
                weight.copy_(self._means[name])
            self._count, self._means = 0, {}

    def before_save_checkpoint(self, runner: Runner, checkpoint: dict[str, Any]) -> None:
        if self._count:
            checkpoint[_CHECKPOINT_KEY] = {'count': self._count, 'means': self._means}

    def after_load_checkpoint(self, runner: Runner, checkpoint: dict[str, Any]) -> None:
        if _CHECKPOINT_KEY in checkpoint:
            self._count, self._means = checkpoint[_CHECKPOINT_KEY]['count'], dict(checkpoint[_CHECKPOINT_KEY]['means'])

    def before_train(self, runner: Runner) -> None:
        if runner.iter == 0:  # a fine-tuning run must not inherit the checkpoint's mean
            self._count, self._means = 0, {}
