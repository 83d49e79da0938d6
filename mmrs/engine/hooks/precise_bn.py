"""Precise BatchNorm: recomputing the running statistics after training, on windows like those of prediction."""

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
from ...datasets.pipelines import find_crop_size
from ...datasets.wrappers import with_pipeline
from ..checkpointing import unwrap_model
from ..loops.train_step import Batch


@torch.no_grad()
def update_bn(model: Any, batches: Iterable[Batch]) -> None:
    """Set each BatchNorm's running statistics to their mean over ``batches``. Frozen layers keep their own."""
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
    """Precise BatchNorm: recomputes the running statistics on the training scenes, after the last step.

    Without it, the statistics reflect only the last few batches, whose windows were rescaled and jittered.

    Args:
        pipeline: The transforms that load the windows, in place of the training dataset's own.
        batches: The number of batches to measure on, each of the training batch size.
    """

    def __init__(self, pipeline: Sequence[dict[str, Any]], batches: int = 32) -> None:
        self.pipeline, self.batches = Compose(pipeline), batches

    def _load_batches(self, runner: Runner) -> Iterator[Batch]:
        loader = runner.train_dataloader
        dataset = with_pipeline(loader.dataset, self.pipeline)
        sampler = copy.copy(loader.sampler)
        sampler.start = 0  # so that a resumed run draws the same windows
        indices = iter(sampler)
        for _ in range(self.batches):
            yield pseudo_collate([dataset[index] for index in islice(indices, loader.batch_size)])

    def after_train_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None, outputs: Any = None) -> None:
        if not self.is_last_train_iter(runner):
            return
        model = unwrap_model(runner)
        preprocessor: Any = model.data_preprocessor
        # Pad to this hook's crop and not to training's, or padding would enter the statistics where the two differ.
        training_size = getattr(preprocessor, 'size', None)
        preprocessor.size = training_size and (find_crop_size(self.pipeline.transforms) or training_size)
        try:
            update_bn(model, self._load_batches(runner))
        finally:
            preprocessor.size = training_size
