"""Learning-rate schedules for short runs."""

from typing import Any

from mmengine.optim import PolyLR
from mmseg.registry import PARAM_SCHEDULERS

NO_LIMIT = 10**9  # iterations


@PARAM_SCHEDULERS.register_module()
class HeldPolyLR(PolyLR):
    """``PolyLR`` that keeps the full rate for the share ``hold`` of its span, whatever ``end`` is set to."""

    def __init__(self, optimizer: Any, *args: Any, hold: float = 0.4, **kwargs: Any) -> None:
        self.hold = hold
        super().__init__(optimizer, *args, **kwargs)

    def _get_value(self) -> list[float]:
        if self.last_step <= self.hold * (self.end - self.begin):
            return [group[self.param_name] for group in self.optimizer.param_groups]
        return super()._get_value()


@PARAM_SCHEDULERS.register_module()
class TimedLR(PolyLR):
    """Rises for the share ``warmup`` of a ``TimedTrainLoop``'s run, stays until ``hold``, and then falls to zero."""

    _FIRST_FACTOR = 0.01

    def __init__(self, optimizer: Any, warmup: float = 0.03, hold: float = 0.3, **kwargs: Any) -> None:
        self.warmup, self.hold, self.progress = warmup, hold, 0.0
        super().__init__(optimizer, **{**kwargs, 'by_epoch': False, 'end': NO_LIMIT})  # the runner would set an end

    def _get_value(self) -> list[float]:
        rising = max(self.progress / self.warmup, self._FIRST_FACTOR) if self.warmup else 1
        falling = max(1 - self.progress, 0) / (1 - self.hold) if self.hold < 1 else 1
        return [rate * min(rising, 1, falling) for rate in self.base_values]
