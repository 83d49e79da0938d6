"""A learning-rate schedule for short runs."""

from typing import Any

from mmengine.optim import PolyLR
from mmseg.registry import PARAM_SCHEDULERS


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
