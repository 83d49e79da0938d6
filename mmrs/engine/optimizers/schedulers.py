"""Learning-rate schedules for short runs."""

from typing import Any

from mmengine.optim import PolyLR
from mmseg.registry import PARAM_SCHEDULERS

NO_LIMIT = 10**9  # an iteration count that no run reaches


@PARAM_SCHEDULERS.register_module()
class HeldPolyLR(PolyLR):
    """Polynomial decay after a constant phase.

    Args:
        optimizer: The optimiser, or its wrapper.
        *args: The other positional arguments of mmengine's ``PolyLR``.
        hold: The fraction of the span from ``begin`` to ``end`` for which the full rate is kept.
        **kwargs: The keyword arguments of ``PolyLR``, such as ``power`` and ``end``.
    """

    def __init__(self, optimizer: Any, *args: Any, hold: float = 0.4, **kwargs: Any) -> None:
        self.hold = hold
        super().__init__(optimizer, *args, **kwargs)

    def _get_value(self) -> list[float]:
        if self.last_step <= self.hold * (self.end - self.begin):
            return [group[self.param_name] for group in self.optimizer.param_groups]
        return super()._get_value()


@PARAM_SCHEDULERS.register_module()
class TimedLR(PolyLR):
    """A warmup-stable-decay schedule that follows the clock of a :class:`TimedTrainLoop`.

    Args:
        optimizer: The optimiser, or its wrapper.
        warmup: The fraction of the run over which the rate rises linearly, from 1% of the full rate.
        hold: The fraction of the run after which the rate falls linearly to zero.
        **kwargs: The arguments of mmengine's ``PolyLR``. ``by_epoch`` and ``end`` are ignored.
    """

    _START_FACTOR = 0.01

    def __init__(self, optimizer: Any, warmup: float = 0.03, hold: float = 0.3, **kwargs: Any) -> None:
        self.warmup, self.hold, self.progress = warmup, hold, 0.0
        super().__init__(optimizer, **{**kwargs, 'by_epoch': False, 'end': NO_LIMIT})  # or the runner would set end

    def _get_value(self) -> list[float]:
        rising = max(self.progress / self.warmup, self._START_FACTOR) if self.warmup else 1
        falling = max(1 - self.progress, 0) / (1 - self.hold) if self.hold < 1 else 1
        return [rate * min(rising, 1, falling) for rate in self.base_values]
