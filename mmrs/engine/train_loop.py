"""The training loop: repeatable from any iteration, and safe to stop."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from mmengine.dist import all_gather_object, all_reduce
from mmengine.runner import IterBasedTrainLoop, Runner
from mmseg.registry import LOOPS
from torch import nn

from ..common.errors import InputError, listing
from ..datasets.sampler import WindowSampler
from ..geo.raster import bounded_cache
from .distributed import average_buffers
from .interrupts import Interrupted, handling_signals, shielded_worker
from .training_state import bare_model

Batch = dict[str, Sequence[Any]]


@LOOPS.register_module()
class ResumableTrainLoop(IterBasedTrainLoop):
    """Windows, augmentation and dropout depend only on the seed and the iteration, so resuming replays nothing.

    Args:
        accumulate: Each batch is split into this many parts, whose gradients add up before one update.
            The schedule and the iteration count are unchanged; BatchNorm sees one part at a time.
    """

    def __init__(self, runner: Runner, dataloader: Any, max_iters: int, accumulate: int = 1, **kwargs: Any) -> None:
        if isinstance(dataloader, dict):
            dataloader['persistent_workers'] = False  # there is only one pass, and it never ends
            if accumulate < 1 or dataloader.get('batch_size', 1) % accumulate:
                raise InputError(
                    f'--accumulate {accumulate} must divide the batch size, {dataloader.get("batch_size", 1)}.'
                )
        super().__init__(runner, dataloader, max_iters, **kwargs)
        if not isinstance(self.dataloader.sampler, WindowSampler):
            raise InputError(
                "ResumableTrainLoop needs train_dataloader.sampler=dict(type='WindowSampler'). "
                "To keep another sampler, set train_cfg.type='IterBasedTrainLoop'."
            )
        self.dataloader_iterator = None  # the original mmengine has started workers for it already
        self.accumulate = accumulate
        self._signal = self._stop_signal = 0  # what this rank has had, and what all have agreed on
        self._is_validating = False

    def _on_signal(self, number: int, frame: Any) -> None:
        self._signal = number
        if self._is_validating and self.runner.world_size == 1:  # the weights are at rest, so there is no need to wait
            self._is_validating = False
            raise Interrupted(number)

    @contextmanager
    def _batches(self) -> Iterator[Iterator[Batch]]:
        loader = self.dataloader
        loader.sampler.seed, loader.sampler.start = self.runner.seed, self._iter * loader.batch_size
        loader.worker_init_fn = partial(shielded_worker, loader.worker_init_fn)
        batches = iter(loader)
        try:
            yield batches
        finally:
            if loader.num_workers:
                batches._shutdown_workers()

    def _step(self, batch: Batch) -> dict[str, torch.Tensor]:
        torch.manual_seed(
            int(np.random.SeedSequence((self.runner.seed, self._iter, self.runner.rank)).generate_state(1)[0])
        )
        parts = [
            {key: values[part :: self.accumulate] for key, values in batch.items()} for part in range(self.accumulate)
        ]
        outputs = [self.runner.model.train_step(part, optim_wrapper=self.runner.optim_wrapper) for part in parts]
        return {key: torch.stack([output[key].detach() for output in outputs]).mean(0) for key in outputs[0]}

    def _agree_on_stopping(self, loss: float, batch: Batch) -> int:
        """Raise on every rank if one has a non-finite loss. Returns the signal that any rank has had."""
        flags = torch.tensor([int(not math.isfinite(loss)), self._signal])
        all_reduce(flags, op='max')
        if flags[0]:
            scenes = [
                Path(path).stem
                for sample in ([] if math.isfinite(loss) else batch['data_samples'])
                for path in (sample.get('img_path', ''), *sample.get('mosaic_paths', ()))
            ]
            names = dict.fromkeys(name for part in all_gather_object(scenes) for name in part)
            raise InputError(
                f'The loss is not finite at iteration {self._iter + 1}, on the scenes {listing(names, 32)}. Training '
                'stopped, and the saved checkpoints are unharmed. Check those scenes for an undeclared nodata value, '
                'lower the learning rate, or leave --amp out.'
            )
        return int(flags[1])

    def run_iter(self, data_batch: Batch) -> None:
        self.runner.call_hook('before_train_iter', batch_idx=self._iter, data_batch=data_batch)
        outputs = self._step(data_batch)
        self._stop_signal = self._agree_on_stopping(float(outputs['loss']), data_batch)
        self.runner.call_hook('after_train_iter', batch_idx=self._iter, data_batch=data_batch, outputs=outputs)
        self._iter += 1

    def _validate_if_due(self) -> None:
        self._decide_current_val_interval()
        is_due = self._iter % self.val_interval == 0 or self._iter == self._max_iters
        if self.runner.val_loop is not None and self._iter >= self.val_begin and is_due:
            self._is_validating = True
            self.runner.val_loop.run()
            self._is_validating = False

    def _save_on_signal(self) -> None:
        average_buffers(bare_model(self.runner))
        hook = next((hook for hook in self.runner.hooks if hasattr(hook, 'save_last')), None)
        folder, name = getattr(hook, 'out_dir', None) or self.runner.work_dir, f'iter_{self._iter}.pth'
        self.runner.save_checkpoint(folder, name, meta={'iter': self._iter}, by_epoch=False)
        self.runner.logger.warning(f'Stopped by a signal. Saved {Path(folder, name)}; continue with --resume.')

    def run(self) -> nn.Module:
        runner = self.runner
        if self.accumulate > 1:
            runner.optim_wrapper._accumulative_counts *= self.accumulate
            runner.optim_wrapper.initialize_count_status(
                runner.model, self._iter * self.accumulate, self._max_iters * self.accumulate
            )
        runner.call_hook('before_train')
        runner.call_hook('before_train_epoch')
        with handling_signals(self._on_signal), bounded_cache(), self._batches() as batches:
            try:
                while self._iter < self._max_iters and not self.stop_training:
                    runner.model.train()
                    self.run_iter(next(batches))
                    if self._stop_signal:
                        raise Interrupted(self._stop_signal)
                    self._validate_if_due()
            except Interrupted:
                self._save_on_signal()
                runner.call_hook('after_train_epoch')
                raise
        runner.call_hook('after_train_epoch')
        runner.call_hook('after_train')
        return runner.model
