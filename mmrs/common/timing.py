"""Timing work on a device."""

import statistics
import time
from collections.abc import Callable
from typing import Any

from .devices import Compute

_MOST_TIMINGS, _ENOUGH_SECONDS = 30, 0.5


def median_seconds(work: Callable[[], Any], compute: Compute, fewest: int = 3) -> float:
    """Of several calls. Make one before, since the first packs weights and chooses kernels."""
    timings: list[float] = []
    while len(timings) < fewest or (len(timings) < _MOST_TIMINGS and sum(timings) < _ENOUGH_SECONDS):
        compute.synchronize()
        start = time.perf_counter()
        work()
        compute.synchronize()
        timings.append(time.perf_counter() - start)
    return statistics.median(timings)
