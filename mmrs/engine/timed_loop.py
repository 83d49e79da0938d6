"""Training for a time, in place of a number of iterations."""

import time
from collections import deque
from statistics import median
from typing import Any

from mmengine.dist import broadcast_object_list
from mmengine.runner import Runner
from mmseg.registry import LOOPS
from torch import nn

from .schedule import NO_LIMIT, TimedLR
from .step import Batch
from .train_loop import ResumableTrainLoop
from .training_state import each_scheduler

_STEPS_FOR_PACE = 20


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
