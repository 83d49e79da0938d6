"""Training loops of so many iterations, epochs or minutes, which can be stopped and resumed at any iteration."""

import bisect
import math
import os
import signal
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from mmengine.dist import all_gather_object, broadcast_object_list
from mmengine.hooks import EMAHook
from mmengine.runner import IterBasedTrainLoop, Runner
from mmseg.registry import LOOPS
from torch import nn

from ...common.advice import advise
from ...common.concurrency import Interrupted, init_worker_ignoring_signals, signal_handler
from ...common.config import type_name
from ...common.device.compute import adaptive_num_threads
from ...common.device.ram import retain_freed_memory
from ...common.errors import InputError, format_list, plural, printable
from ...common.private_torch import stop_workers
from ...common.watchdog import REPEAT_SECONDS
from ...datasets.pipelines import find_crop_size
from ...datasets.samplers import WindowSampler
from ...datasets.wrappers import list_members
from ...geo.raster import limit_gdal_cache
from ..checkpointing import flatten_schedulers, unwrap_model
from ..dataloader import PinnableBatch, collate_pinnable
from ..distributed import average_buffers
from ..optimizers.schedulers import NO_LIMIT, TimedLR
from ..private_mmengine import accumulative_counts, set_accumulative_counts
from .train_step import Batch, StepResult, TrainingStep

# The limit on consecutive fp16 overflows. Halving the initial loss scale down to 1 already takes 16.
MAX_SKIPPED_STEPS = 30
_STEP_TIME_WINDOW = 20  # how many recent steps the estimate of the step time uses


@LOOPS.register_module()
class ResumableTrainLoop(IterBasedTrainLoop):
    """An iteration-based training loop that resumes exactly, and saves a checkpoint when a signal stops it.

    Windows, augmentation and dropout depend only on the seed and the iteration, so resuming reloads no earlier batch.

    Args:
        runner: The runner.
        dataloader: A dataloader with a ``WindowSampler``, or its config.
        max_iters: The number of iterations.
        accumulate: Gradient accumulation: each batch is split into this many parts, with one update for them all.
            The schedule and the iteration count are unchanged; BatchNorm sees one part at a time.
        **kwargs: The other arguments of mmengine's ``IterBasedTrainLoop``, such as ``val_interval``.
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
        self.dataloader_iterator = None  # stop the workers that OpenMMLab's mmengine has already started
        self.accumulate = accumulate
        self._local_signal = 0  # received by this rank
        self._stop_signal = 0  # received by any rank, as of the last step
        self._first_ctrl_c: float | None = None  # its time
        self._can_stop_now = False
        self._skipped_in_a_row = 0

    def _iteration_limit(self) -> int:
        """Return an upper bound on the number of iterations, for the wrapper's gradient accumulation."""
        return self._max_iters

    def _on_signal(self, signum: int, frame: Any) -> None:
        self._local_signal = self._local_signal or signum
        if signum == signal.SIGINT:
            if self._first_ctrl_c is None:
                self._first_ctrl_c = time.monotonic()
                if self.runner.rank == 0:
                    with suppress(OSError):  # print is not reentrant
                        os.write(2, b'\nSaving a checkpoint. Press Ctrl-C again to stop without it.\n')
            elif time.monotonic() - self._first_ctrl_c > REPEAT_SECONDS:
                raise KeyboardInterrupt
        if self._can_stop_now:
            self._can_stop_now = False
            raise Interrupted(self._local_signal)

    @contextmanager
    def _stopping_at_once(self, is_safe: bool = True) -> Iterator[None]:
        """Let a signal cut short a block that changes no weights. Several ranks can only stop together."""
        self._can_stop_now = is_safe and self.runner.world_size == 1
        try:
            yield
        finally:
            self._can_stop_now = False

    def _any_ranks_signal(self) -> int:
        """Return a signal that any rank has received, or 0. Every rank must call this together."""
        return max(all_gather_object(self._local_signal))

    @property
    def _is_fit(self) -> bool:
        """Whether this trains a fit in its own folder, which resumes by itself."""
        config = self.runner.cfg
        is_plan = 'fit' in config and config.filename
        return bool(is_plan) and Path(config.filename).resolve().parent == Path(self.runner.work_dir).resolve()

    @contextmanager
    def _open_batches(self) -> Iterator[Iterator[PinnableBatch]]:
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
        """The training step, built on first use, since the runner builds the optimiser after the loop."""
        return TrainingStep(self.runner.model, self.runner.optim_wrapper, self.accumulate)

    def _format_non_finite_scenes(self, result: StepResult, batch: Batch) -> str:
        """Name the scenes in the batches whose loss is not finite, on any rank. Every rank must call this together."""
        paths = []
        if not math.isfinite(result.logged['loss']):
            for sample in batch['data_samples']:
                paths += [sample.get('img_path', ''), *sample.get('mosaic_paths', ())]
        names = dict.fromkeys(Path(path).stem for part in all_gather_object(paths) for path in part)
        return format_list(names, 32)

    def _check_step(self, result: StepResult, batch: Batch) -> None:
        """Raise an error, on every rank, if the loss is not finite or fp16 keeps overflowing."""
        self._skipped_in_a_row = self._skipped_in_a_row + 1 if result.was_skipped else 0
        where = f'at iteration {self._iter + 1}'
        if not result.loss_is_finite:
            where += f', on the scenes {self._format_non_finite_scenes(result, batch)}'
        if self._skipped_in_a_row >= MAX_SKIPPED_STEPS:
            resume = '' if self._is_fit else advise(', and with --resume')
            raise InputError(
                f'fp16 overflowed in {MAX_SKIPPED_STEPS} steps in a row, the last {where}. Training stopped, and the '
                f'saved checkpoints are intact. Run the command again with --precision bf16 or fp32{resume}.'
            )
        if result.loss_is_finite:
            return
        if not result.was_skipped:
            raise InputError(
                f'The loss is not finite {where}. Training stopped, and the saved checkpoints are intact. '
                'Check those scenes for an undeclared nodata value, or lower the learning rate.'
            )
        if self._skipped_in_a_row == 1:
            self.runner.logger.warning(f'The loss overflowed in fp16 {where}. That step was skipped.')

    def _batch_index(self) -> int:
        return self._iter

    def run_iter(self, data_batch: Batch) -> None:
        runner = self.runner
        batch_idx = self._batch_index()
        runner.call_hook('before_train_iter', batch_idx=batch_idx, data_batch=data_batch)
        seeds = np.random.SeedSequence((runner.seed, self._iter, runner.rank))
        torch.manual_seed(int(seeds.generate_state(1)[0]))
        result = self._step(data_batch, self._local_signal)
        self._check_step(result, data_batch)
        self._stop_signal = result.signal
        runner.call_hook('after_train_iter', batch_idx=batch_idx, data_batch=data_batch, outputs=result.logged)
        self._iter += 1

    def _validate_if_due(self, done: int, total: int) -> None:
        """Validate if it is due after ``done`` of the ``total`` iterations or epochs."""
        self.val_interval = self.dynamic_intervals[bisect.bisect(self.dynamic_milestones, done + 1) - 1]
        is_due = done % self.val_interval == 0 or done == total
        if self.runner.val_loop is not None and done >= self.val_begin and is_due and not self._any_ranks_signal():
            # EMAHook swaps the weights for its own during a validation.
            with self._stopping_at_once(not any(isinstance(hook, EMAHook) for hook in self.runner.hooks)):
                self.runner.val_loop.run()

    def _save_on_signal(self) -> None:
        average_buffers(unwrap_model(self.runner))
        hook = next((hook for hook in self.runner.hooks if hasattr(hook, 'save_last')), None)
        folder, name = getattr(hook, 'out_dir', None) or self.runner.work_dir, f'iter_{self._iter}.pth'
        self.runner.save_checkpoint(folder, name, meta={'iter': self._iter}, by_epoch=False)
        again = 'run the same command again to continue'
        remedy = 'run the same fit again to continue' if self._is_fit else advise('continue with --resume', again)
        self.runner.logger.warning(printable(f'Stopped by a signal. Saved {Path(folder, name)}; {remedy}.'))

    def _run_steps(self, take_step: Callable[[], None]) -> None:
        self.runner.call_hook('before_train_epoch')
        while self._iter < self._max_iters and not self.stop_training:
            take_step()
            self._validate_if_due(self._iter, self._max_iters)

    def _end_last_epoch(self) -> None:
        self.runner.call_hook('after_train_epoch')

    def run(self) -> nn.Module:
        runner = self.runner
        if self.accumulate > 1:
            set_accumulative_counts(runner.optim_wrapper, accumulative_counts(runner.optim_wrapper) * self.accumulate)
            runner.optim_wrapper.initialize_count_status(
                runner.model, self._iter * self.accumulate, self._iteration_limit() * self.accumulate
            )
        if next(runner.model.parameters()).device.type == 'cpu':
            retain_freed_memory()
        runner.call_hook('before_train')
        # The workers are stopped last, under the watchdog's clock, since one may be stalled.
        with ExitStack() as stack, signal_handler(self._on_signal):
            stack.enter_context(limit_gdal_cache())
            batches = stack.enter_context(self._open_batches())
            adapt_threads = stack.enter_context(adaptive_num_threads())

            def take_step() -> None:
                adapt_threads()
                runner.model.train()
                with self._stopping_at_once():  # the imagery may be on a server that stalls
                    batch = next(batches).batch
                self.run_iter(batch)
                if self._stop_signal:
                    raise Interrupted(self._stop_signal)

            try:
                self._run_steps(take_step)
                if signum := self._any_ranks_signal():  # it came in the last step
                    raise Interrupted(signum)
            except Interrupted:
                self._save_on_signal()
                self._end_last_epoch()
                raise
        self._end_last_epoch()
        runner.call_hook('after_train')
        return runner.model


def _count_covering_crops(dataset: Any) -> int:
    """Return the number of crops whose area is that of the dataset. An image gives at least one."""
    pipeline = getattr(list_members(dataset)[0], 'pipeline', None)
    crop_size = find_crop_size(getattr(pipeline, 'transforms', ()))
    if crop_size is None:
        return len(dataset)
    areas = (dataset.get_data_info(index).get('area', 1) for index in range(len(dataset)))
    return math.ceil(sum(max(1, area / math.prod(crop_size)) for area in areas))


class EpochWindowLoop(ResumableTrainLoop):
    """What runs for an ``EpochBasedTrainLoop`` whose sampler is a ``WindowSampler``, which has no end of its own.

    An epoch has as many crops as cover the training scenes, or else the dataloader's ``num_batch_per_epoch``.
    """

    def __init__(self, runner: Runner, dataloader: Any, max_epochs: int, val_interval: int = 1, **kwargs: Any) -> None:
        dataloader = dict(dataloader)
        length = dataloader.pop('num_batch_per_epoch', None)
        kwargs.pop('max_iters', None)  # inherited from a config that counts iterations
        super().__init__(runner, dataloader, 1, val_interval=val_interval, **kwargs)
        loader = self.dataloader
        length = length or math.ceil(_count_covering_crops(loader.dataset) / (loader.batch_size * runner.world_size))
        loader.sampler.epoch_size = length * loader.batch_size
        self._max_epochs, self._max_iters = max_epochs, max_epochs * length
        runner.logger.info(f'An epoch is {plural(length, "iteration")}, so training runs to {self._max_iters}')

    def _batch_index(self) -> int:
        return self._iter % len(self.dataloader)

    def _run_steps(self, take_step: Callable[[], None]) -> None:
        while self._epoch < self._max_epochs and not self.stop_training:
            self.runner.call_hook('before_train_epoch')
            while self._iter < (self._epoch + 1) * len(self.dataloader):
                take_step()
            self.runner.call_hook('after_train_epoch')
            self._epoch += 1
            self._validate_if_due(self._epoch, self._max_epochs)

    def _end_last_epoch(self) -> None:
        """Do nothing: an epoch has ended already, or a signal has cut it short."""


def choose_epoch_loop(loop: dict[str, Any], dataloader: dict[str, Any]) -> dict[str, Any]:
    """Return a ``train_cfg``, with a loop that ends if it counts epochs of a sampler that never does."""
    if type_name(loop) != 'EpochBasedTrainLoop' and not loop.get('by_epoch'):
        if 'max_epochs' in loop and type_name(loop) in ('ResumableTrainLoop', 'TimedTrainLoop'):
            raise InputError(f"{type_name(loop)} counts iterations. For max_epochs, set type='EpochBasedTrainLoop'.")
        return loop
    sampler = type_name(dataloader['sampler']) if isinstance(dataloader.get('sampler'), dict) else ''
    if sampler == 'InfiniteSampler':
        raise InputError(
            "An epoch of InfiniteSampler never ends. For whole scenes, set the training dataloader's "
            "sampler=dict(_delete_=True, type='WindowSampler'); for patches, set its type to 'DefaultSampler'."
        )
    if not sampler.endswith('WindowSampler'):
        return loop
    return {**{key: value for key, value in loop.items() if key != 'by_epoch'}, 'type': EpochWindowLoop}


@LOOPS.register_module()
class TimedTrainLoop(ResumableTrainLoop):
    """A training loop with a time budget. It ends on time even if the machine's speed changes.

    It drives the schedule of :class:`TimedLR`. Checkpoints hold the fraction of the time that has passed, so a
    resumed run trains for the remaining time.

    Args:
        runner: The runner.
        dataloader: A dataloader with a ``WindowSampler``, or its config.
        max_iters: A first estimate of the number of iterations.
        minutes: The time budget. With None, the run takes ``max_iters`` iterations and is repeatable.
        **kwargs: The other arguments of :class:`ResumableTrainLoop`.
    """

    def __init__(self, runner: Runner, dataloader: Any, max_iters: int, minutes: float | None, **kwargs: Any) -> None:
        self._last_clock_reading = time.monotonic()
        super().__init__(runner, dataloader, max_iters, **kwargs)
        self.minutes, self._estimated_iters = minutes, max_iters
        self.progress = 0.0  # the elapsed fraction of the schedule
        self._total_seconds = 0.0  # the schedule's duration
        self._step_seconds: deque[float] = deque(maxlen=_STEP_TIME_WINDOW)

    def _iteration_limit(self) -> int:
        return NO_LIMIT if self.minutes else self._max_iters

    def _seconds_since_last_look(self) -> float:
        """Return the seconds since the last call, by rank 0's clock, so that all ranks end together."""
        now = time.monotonic()
        seconds, self._last_clock_reading = [now - self._last_clock_reading], now
        broadcast_object_list(seconds)
        return seconds[0]

    def _update_progress(self) -> None:
        """Advance ``progress`` by the clock, and estimate the number of iterations again."""
        seconds = self._seconds_since_last_look()
        self.progress += seconds / self._total_seconds
        self._step_seconds.append(seconds)
        # Use the median, since the first reading comes before any step, and a step that saves a checkpoint is slow.
        seconds_per_step = (
            median(self._step_seconds) if len(self._step_seconds) > 2 else self._total_seconds / self._estimated_iters
        )
        steps_left = max(1, round((1 - self.progress) * self._total_seconds / max(seconds_per_step, 1e-6)))
        self._max_iters = self._iter + steps_left
        if steps_left == 1:
            self.progress = 1.0

    def run_iter(self, data_batch: Batch) -> None:
        if self.minutes:
            self._update_progress()
        else:
            self.progress = (self._iter + 1) / self._max_iters
        for scheduler in flatten_schedulers(self.runner.param_schedulers):
            if isinstance(scheduler, TimedLR):
                scheduler.progress = self.progress
        super().run_iter(data_batch)

    def _run_steps(self, take_step: Callable[[], None]) -> None:
        if self.minutes:
            # The schedule gets what is left after loading and the hooks' set-up, but at least half of the budget.
            self._total_seconds = max(60 * self.minutes - self._seconds_since_last_look(), 30 * self.minutes)
        super()._run_steps(take_step)

    def run(self) -> nn.Module:
        if self.minutes:
            self._max_iters = self._iter if self.progress >= 1 else max(self._max_iters, self._iter + 1)
        return super().run()
