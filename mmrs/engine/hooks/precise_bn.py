"""BatchNorm's statistics for prediction, measured after training on windows as prediction will see them."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import torch
from mmengine.dataset import Compose, pseudo_collate
from mmengine.hooks import Hook
from mmengine.runner import Runner
from mmseg.registry import HOOKS

from ...common.private_torch import BATCH_NORMS
from ..checkpointing import unwrap_model
from ..loops.train_step import Batch


@torch.no_grad()
def update_bn(model: Any, batches: Iterable[Batch]) -> None:
    """Each norm that is training gets the mean of these batches' statistics. Frozen ones keep their own."""
    momenta = {norm: norm.momentum for norm in model.modules() if isinstance(norm, BATCH_NORMS) and norm.training}
    if not momenta:
        return
    try:
        for count, batch in enumerate(batches, 1):
            for norm in momenta:
                norm.momentum = 1 / count
            model(**model.data_preprocessor(batch, True), mode='tensor')
    finally:
        for norm, momentum in momenta.items():
            norm.momentum = momentum


@HOOKS.register_module()
class SettleNormsHook(Hook):
    """After the last step, measures BatchNorm's statistics anew on the training scenes.

    The running ones are those of the last few batches, whose windows were resampled and changed in colour.

    Args:
        pipeline: In place of the training dataset's own.
        batches: How many to measure on, each of the training's size.
    """

    def __init__(self, pipeline: Sequence[dict[str, Any]], batches: int = 32) -> None:
        self.pipeline, self.batches = Compose(pipeline), batches

    def _batches(self, runner: Runner) -> Iterator[Batch]:
        loader = runner.train_dataloader
        dataset = copy.copy(loader.dataset)  # which shares the scenes that are held in memory
        dataset.pipeline = self.pipeline
        sampler = copy.copy(loader.sampler)
        sampler.start = 0  # so that a resumed run draws the same
        draws = iter(sampler)
        for _ in range(self.batches):
            yield pseudo_collate([dataset[draw] for draw in islice(draws, loader.batch_size)])

    def after_train_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None, outputs: Any = None) -> None:
        if self.is_last_train_iter(runner):
            update_bn(unwrap_model(runner), self._batches(runner))
