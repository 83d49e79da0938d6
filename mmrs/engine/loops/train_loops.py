"""The training loop: repeatable from any iteration, and safe to stop.

MERGED: Training for a time, in place of a number of iterations.
"""

import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from mmengine.dist import all_gather_object, broadcast_object_list
from mmengine.runner import IterBasedTrainLoop, Runner
from mmseg.registry import LOOPS
from torch import nn

from ...common.concurrency import Interrupted, init_worker_ignoring_signals, signal_handler
from ...common.device.compute import adaptive_num_threads
from ...common.errors import InputError, format_list
from ...common.private_torch import stop_workers
from ...datasets.samplers import WindowSampler
from ...geo.raster import limit_gdal_cache
from ..checkpointing import each_scheduler, unwrap_model
from ..dataloader import Pinnable, collate_pinnable
from ..distributed import average_buffers
from ..optimizers.schedulers import NO_LIMIT, TimedLR
from ..private_mmengine import accumulative_counts, set_accumulative_counts
from .train_step import Batch, StepResult, TrainingStep

# Skipped fp16 steps in a row. Halving the loss scale from its first value down to 1 takes 16.
MAX_SKIPPED_STEPS = 30
_STEPS_FOR_PACE = 20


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
        self._skipped_in_a_row = 0

    def _iteration_limit(self) -> int:
        return self._max_iters

    def _on_signal(self, number: int, frame: Any) -> None:
        self._signal = number
        if self._is_validating and self.runner.world_size == 1:  # the weights are at rest, so there is no need to wait
            self._is_validating = False
            raise Interrupted(number)

    @contextmanager
    def _batches(self) -> Iterator[Iterator[Pinnable]]:
        loader = self.dataloader
        loader.sampler.seed, loader.sampler.start = self.runner.seed, self._iter * loader.batch_size
        loader.worker_init_fn = partial(init_worker_ignoring_signals, loader.worker_init_fn)
        collate, loader.collate_fn = loader.collate_fn, partial(collate_pinnable, loader.collate_fn)
        batches = iter(loader)
        try:
            yield batches
        finally:
            stop_workers(batches)
            loader.collate_fn = collate

    @cached_property
    def _step(self) -> TrainingStep:
        """Made on first use, since the runner builds the optimiser after the loop."""
        return TrainingStep(self.runner.model, self.runner.optim_wrapper, self.accumulate)

    def _scenes_with_broken_loss(self, result: StepResult, batch: Batch) -> str:
        """Those of every rank whose loss is not finite. Every rank must ask at once."""
        paths = []
        if not math.isfinite(result.logged['loss']):
            for sample in batch['data_samples']:
                paths += [sample.get('img_path', ''), *sample.get('mosaic_paths', ())]
        names = dict.fromkeys(Path(path).stem for part in all_gather_object(paths) for path in part)
        return format_list(names, 32)

    def _check(self, result: StepResult, batch: Batch) -> None:
        """Every rank raises if one does."""
        self._skipped_in_a_row = self._skipped_in_a_row + 1 if result.was_skipped else 0
        where = f'at iteration {self._iter + 1}'
        if not result.loss_is_finite:
            where += f', on the scenes {self._scenes_with_broken_loss(result, batch)}'
        if self._skipped_in_a_row >= MAX_SKIPPED_STEPS:
            raise InputError(
                f'fp16 overflowed in {MAX_SKIPPED_STEPS} steps in a row, the last {where}. Training stopped, and the '
                'saved checkpoints are unharmed. Continue with --resume and --precision bf16 or fp32.'
            )
        if result.loss_is_finite:
            return
        if not result.was_skipped:
            raise InputError(
                f'The loss is not finite {where}. Training stopped, and the saved checkpoints are unharmed. '
                'Check those scenes for an undeclared nodata value, or lower the learning rate.'
            )
        if self._skipped_in_a_row == 1:
            self.runner.logger.warning(f'The loss overflowed in fp16 {where}. That step was skipped.')

    def run_iter(self, data_batch: Batch) -> None:
        runner = self.runner
        runner.call_hook('before_train_iter', batch_idx=self._iter, data_batch=data_batch)
        seeds = np.random.SeedSequence((runner.seed, self._iter, runner.rank))
        torch.manual_seed(int(seeds.generate_state(1)[0]))
        result = self._step(data_batch, self._signal)
        self._check(result, data_batch)
        self._stop_signal = result.signal
        runner.call_hook('after_train_iter', batch_idx=self._iter, data_batch=data_batch, outputs=result.logged)
        self._iter += 1

    def _validate_if_due(self) -> None:
        self._decide_current_val_interval()
        is_due = self._iter % self.val_interval == 0 or self._iter == self._max_iters
        if self.runner.val_loop is not None and self._iter >= self.val_begin and is_due:
            self._is_validating = True
            self.runner.val_loop.run()
            self._is_validating = False

    def _save_on_signal(self) -> None:
        average_buffers(unwrap_model(self.runner))
        hook = next((hook for hook in self.runner.hooks if hasattr(hook, 'save_last')), None)
        folder, name = getattr(hook, 'out_dir', None) or self.runner.work_dir, f'iter_{self._iter}.pth'
        self.runner.save_checkpoint(folder, name, meta={'iter': self._iter}, by_epoch=False)
        self.runner.logger.warning(f'Stopped by a signal. Saved {Path(folder, name)}; continue with --resume.')

    def run(self) -> nn.Module:
        runner = self.runner
        if self.accumulate > 1:
            set_accumulative_counts(runner.optim_wrapper, accumulative_counts(runner.optim_wrapper) * self.accumulate)
            runner.optim_wrapper.initialize_count_status(
                runner.model, self._iter * self.accumulate, self._iteration_limit() * self.accumulate
            )
        runner.call_hook('before_train')
        runner.call_hook('before_train_epoch')
        with (
            signal_handler(self._on_signal),
            limit_gdal_cache(),
            self._batches() as batches,
            adaptive_num_threads() as adapt_threads,
        ):
            try:
                while self._iter < self._max_iters and not self.stop_training:
                    adapt_threads()
                    runner.model.train()
                    self.run_iter(next(batches).batch)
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


@LOOPS.register_module()
class TimedTrainLoop(ResumableTrainLoop):
    """Ends after ``minutes``, however the machine's speed changes, and leads :class:`TimedLR` through its schedule.

    Checkpoints hold the share of the time that has passed, so a resumed run takes the rest.

    Args:
        max_iters: A first estimate. With ``minutes=None`` it is the run's length, and the run is repeatable.
    """

    def __init__(self, runner: Runner, dataloader: Any, max_iters: int, minutes: float | None, **kwargs: Any) -> None:
        self._looked_at = time.monotonic()
        super().__init__(runner, dataloader, max_iters, **kwargs)
        self.minutes, self.progress, self._estimate = minutes, 0.0, max_iters
        self._seconds = 0.0  # of the whole schedule
        self._steps: deque[float] = deque(maxlen=_STEPS_FOR_PACE)  # the seconds that the latest took

    def _iteration_limit(self) -> int:
        return NO_LIMIT if self.minutes else self._max_iters

    def _seconds_since_last_look(self) -> float:
        """By the first rank's clock, so that all ranks end together."""
        now = time.monotonic()
        seconds, self._looked_at = [now - self._looked_at], now
        broadcast_object_list(seconds)
        return seconds[0]

    def _follow_clock(self) -> None:
        seconds = self._seconds_since_last_look()
        self.progress += seconds / self._seconds
        self._steps.append(seconds)
        # The first look comes before any step, and a step that saved a checkpoint is no measure of the next.
        pace = median(self._steps) if len(self._steps) > 2 else self._seconds / self._estimate
        steps_left = max(1, round((1 - self.progress) * self._seconds / max(pace, 1e-6)))
        self._max_iters = self._iter + steps_left
        if steps_left == 1:
            self.progress = 1.0

    def run_iter(self, data_batch: Batch) -> None:
        if self.minutes:
            self._follow_clock()
        else:
            self.progress = (self._iter + 1) / self._max_iters
        for scheduler in each_scheduler(self.runner.param_schedulers):
            if isinstance(scheduler, TimedLR):
                scheduler.progress = self.progress
        super().run_iter(data_batch)

    def run(self) -> nn.Module:
        if self.minutes:
            # Loading the data and the weights is part of the time, but not of the schedule.
            self._seconds = max(60 * self.minutes - self._seconds_since_last_look(), 30 * self.minutes)
            self._max_iters = self._iter if self.progress >= 1 else max(self._max_iters, self._iter + 1)
        return super().run()
