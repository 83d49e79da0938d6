"""A run's output in the terminal: a progress bar, and fewer of mmengine's lines. The log file gets everything."""

import logging
import math
import sys
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from statistics import fmean
from typing import Any

from mmengine.hooks import Hook
from mmengine.runner import Runner
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

_HIDDEN_PREFIXES = (
    '"FileClient" will be deprecated',
    '"HardDiskBackend" is the alias',
    '\n------',  # the environment
    'Config:\n',
    'Distributed training is not used',
    'Exp name:',
    'Failed to search registry with scope',
    'Gradient accumulative may slightly',
    'Hooks will be executed',
    'paramwise_options',
    'The prefix is not set in metric',
)
_REDRAW_SECONDS = 0.25
_STEP_PREFIXES = ('Iter(train)', 'Epoch(train)', 'Iter(val)', 'Epoch(val)')


def _terminal_handlers(logger: logging.Logger) -> list[logging.StreamHandler]:
    streams = [handler for handler in logger.handlers if isinstance(handler, logging.StreamHandler)]
    return [handler for handler in streams if not isinstance(handler, logging.FileHandler)]


def hide_boilerplate(logger: logging.Logger) -> None:
    """Keep mmengine's boilerplate, such as the environment and the config, out of the terminal."""
    for handler in _terminal_handlers(logger):
        handler.addFilter(lambda record: not str(record.msg).startswith(_HIDDEN_PREFIXES))


def _is_shown_above_bar(record: logging.LogRecord) -> bool:
    """Filter out mmengine's per-iteration lines, which the bar replaces. Validation scores have no ETA, and pass."""
    text = str(record.msg)
    return not (text.startswith(_STEP_PREFIXES) and 'eta:' in text)


class ProgressHook(Hook):
    """A progress bar for training, drawn only within :meth:`show` and only in a terminal."""

    priority = 'LOW'

    def __init__(self) -> None:
        self._bar: Progress | None = None
        self._losses: deque[float] = deque(maxlen=20)
        self._score = ''
        self._first_step: tuple[int, float] | None = None  # its iteration, and when it ended
        self._drawn_at = -math.inf

    @contextmanager
    def show(self, runner: Runner) -> Iterator[None]:
        if runner.rank or not sys.stdout.isatty():
            yield
            return
        columns = BarColumn(bar_width=None), MofNCompleteColumn(), TextColumn('{task.description}', markup=False)
        # No auto_refresh: its thread would be running when the dataloader forks its workers.
        self._bar = Progress(*columns, console=Console(), auto_refresh=False, transient=True, expand=True)
        self._task = self._bar.add_task('starting', total=runner.max_iters)
        streams = {handler: handler.stream for handler in _terminal_handlers(runner.logger)}
        try:
            with self._bar:
                for handler in streams:
                    handler.setStream(sys.stdout)  # rich has redirected stdout to print above the bar
                    handler.addFilter(_is_shown_above_bar)
                yield
        finally:
            self._bar = None
            for handler, stream in streams.items():
                handler.setStream(stream)
                handler.removeFilter(_is_shown_above_bar)

    def _format_time_left(self, done: int, total: int) -> str:
        """Estimate the time left from the speed so far, including validation but not the slow first step."""
        if self._first_step is None:
            self._first_step = done, time.monotonic()
        first, started = self._first_step
        if done == first:
            return ''
        seconds = (time.monotonic() - started) / (done - first) * (total - done)
        return f'{timedelta(seconds=round(seconds))} left'

    def _draw(self, text: str, done: int, total: int) -> None:
        if self._bar:
            self._bar.update(self._task, description=text, completed=done, total=total, refresh=True)
            self._drawn_at = time.monotonic()

    def after_train_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None, outputs: Any = None) -> None:
        if self._bar is None:
            return
        if outputs and 'loss' in outputs and math.isfinite(loss := outputs['loss'].item()):
            self._losses.append(loss)
        done = runner.iter + 1
        if time.monotonic() - self._drawn_at >= _REDRAW_SECONDS:
            loss_text = f'loss {fmean(self._losses):.3f}' if self._losses else ''
            parts = (loss_text, self._score, self._format_time_left(done, runner.max_iters))
            self._draw('  '.join(filter(None, parts)), done, runner.max_iters)

    def before_val_epoch(self, runner: Runner) -> None:
        if self._bar:
            self._draw('validating', runner.iter, runner.max_iters)

    def after_val_epoch(self, runner: Runner, metrics: dict[str, float] | None = None) -> None:
        if metrics:
            name = next((name for name in metrics if name.endswith('mIoU')), next(iter(metrics)))
            self._score = f'{name} {metrics[name]:.1f}'
        self._drawn_at = -math.inf
