"""How much a run has to map, and the windows of it that trials are made on."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .graphs import Size

_UNIT = 512 * 512  # pixels; work is counted in such windows
_TO_TIME, _TO_COMPARE, _TO_CALIBRATE = 2, 6, 4  # units of work, at the least


@dataclass
class Work:
    window: Size
    windows: int  # in the whole run, over all its processes
    sample: Callable[[int], Tensor]  # about that many of them, as the engines take them

    @property
    def units(self) -> float:
        return self.windows * self.window[0] * self.window[1] / _UNIT

    def count(self, units: int) -> int:
        return max(units, min(round(units * _UNIT / (self.window[0] * self.window[1])), 32))


class Sample:
    """It is read when first needed. Where no lower precision may be tried, a few windows are enough."""

    def __init__(self, work: Work, is_for_fp32: bool) -> None:
        self._work, self._is_for_fp32 = work, is_for_fp32
        self.enough_to_time = work.count(_TO_TIME)

    @functools.cached_property
    def _parts(self) -> tuple[Tensor, Tensor]:
        if self._is_for_fp32:
            windows = self._work.sample(self.enough_to_time)
            return windows, windows
        count = self._work.count(_TO_CALIBRATE)
        windows = self._work.sample(count + self._work.count(_TO_COMPARE))
        order = torch.from_numpy(np.random.default_rng(0).permutation(len(windows)))
        return (windows[order[:count]], windows[order[count:]]) if len(windows) > count else (windows, windows)

    @property
    def to_calibrate(self) -> Tensor:
        """For int8's ranges."""
        return self._parts[0]

    @property
    def to_compare(self) -> Tensor:
        """Other windows than those, if there are any."""
        return self._parts[1]
