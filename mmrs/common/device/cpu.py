"""How many cores this process may use, and how many of them other programs leave free.

OpenMP's threads spin at a barrier after every op. If one of them shares its core with another program, each op waits
for that program's time slice, and a step takes tens of times as long as on one thread.
"""

import functools
import os
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

from .cgroups import GROUPS, MOUNT, list_cgroups, read_words

# If the user has set any of these variables, the thread count is left alone.
_THREAD_VARIABLES = (
    'OMP_NUM_THREADS',
    'MKL_NUM_THREADS',
    'OMP_THREAD_LIMIT',
    'OMP_DYNAMIC',
    'OMP_PROC_BIND',
    'OMP_PLACES',
    'GOMP_CPU_AFFINITY',
    'KMP_AFFINITY',
)
_FIRST_INTERVAL, _MIN_INTERVAL = 0.1, 0.5  # seconds between two readings; the system's counters tick every 0.01
_BACKOFF_FACTOR = 4  # after a core is lost, wait this many times the last interval before using it again
_MAX_BACKOFF = 60  # seconds
_TOLERATED_LOAD = 0.35  # a core counts as free while other programs use at most this fraction of it


def _read_cgroup_quota(folder: Path) -> float | None:
    """Return one cgroup's CPU quota in cores, from the files of cgroup v2 or v1."""
    for names in (['cpu.max'], ['cpu.cfs_quota_us', 'cpu.cfs_period_us']):
        try:
            quota, period = (int(word) for name in names for word in read_words(folder / name))
        except ValueError:  # no such file, or 'max'
            continue
        if quota > 0:
            return quota / period
    return None


@functools.cache
def cpu_quota(groups: Path = GROUPS, mount: Path = MOUNT) -> float | None:
    """Return the lowest CPU quota, in cores, of this process's cgroups and their parents (``docker --cpus``)."""
    quotas = map(_read_cgroup_quota, list_cgroups('cpu', groups, mount))
    return min(filter(None, quotas), default=None)


def _allowed_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, 'sched_getaffinity') else set(range(os.cpu_count() or 1))


def core_count() -> int:
    """Count the cores within this process's affinity and quota."""
    cores, quota = len(_allowed_cores()), cpu_quota()
    return min(cores, max(1, int(quota))) if quota else cores


@dataclass(frozen=True)
class Usage:
    """A reading of the CPU's clocks, in seconds: wall time, the allowed cores' idle time, and this process's time."""

    clock: float
    idle: float
    own: float


def read_usage() -> Usage:
    cores, allowed = psutil.cpu_times(percpu=True), _allowed_cores()
    if max(allowed) < len(cores):  # otherwise a container lists only the allowed cores, renumbered
        cores = [cores[index] for index in allowed]
    idle = sum(core.idle + getattr(core, 'iowait', 0) for core in cores)
    return Usage(time.monotonic(), idle, time.process_time())


def free_cores(before: Usage, after: Usage) -> int:
    """Count the cores that no other program used between two readings."""
    if not after.idle:  # some sandboxes report no idle time
        return core_count()
    available = (after.idle - before.idle + after.own - before.own) / (after.clock - before.clock)
    return max(1, min(int(available + _TOLERATED_LOAD), core_count()))


class _LoadMonitor:
    """A monitor of the number of free cores. It caches the last count, so that frequent calls cost nothing."""

    def __init__(self) -> None:
        self._usage: Usage | None = None
        self._free = 0
        self._backoff_until = 0.0

    def _update(self, before: Usage, after: Usage) -> None:
        free = free_cores(before, after)
        if free < self._free:
            # An intermittent load would stall every other step, so back off in proportion to the slow interval.
            self._backoff_until = after.clock + min(_BACKOFF_FACTOR * (after.clock - before.clock), _MAX_BACKOFF)
        if free < self._free or after.clock >= self._backoff_until:
            self._free = free
        self._usage = after

    def free_cores(self, max_interval: float) -> int:
        if self._usage is None or time.monotonic() - self._usage.clock > max_interval:
            before = read_usage()
            time.sleep(_FIRST_INTERVAL)
            self._update(before, read_usage())
        elif time.monotonic() - self._usage.clock >= _MIN_INTERVAL:
            self._update(self._usage, read_usage())
        return self._free


_monitor = _LoadMonitor()


def usable_threads(limit: int, max_interval: float = 10) -> int:
    """Return how many threads to use: the cores that other programs leave free, up to ``limit``.

    The load is measured since the last call, or afresh if that was more than ``max_interval`` seconds ago.
    """
    if limit == 1 or any(os.environ.get(name) for name in _THREAD_VARIABLES):
        return limit
    return min(limit, _monitor.free_cores(max_interval))
