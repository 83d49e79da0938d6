"""How many cores this process may use, and how many of them other programs leave free.

OpenMP's threads meet after every op, and spin while they wait. If one of them shares its core with another program,
each op waits for that program's time slice, and a step takes tens of times as long as on one thread.
"""

import functools
import os
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

# With any of these, the user has taken charge of the threads.
_USERS_CHOICES = (
    'OMP_NUM_THREADS',
    'MKL_NUM_THREADS',
    'OMP_THREAD_LIMIT',
    'OMP_DYNAMIC',
    'OMP_PROC_BIND',
    'OMP_PLACES',
    'GOMP_CPU_AFFINITY',
    'KMP_AFFINITY',
)
_FIRST_LOOK, _BETWEEN_LOOKS = 0.1, 0.5  # seconds; the system counts time in hundredths
_CAUTION, _LONGEST_HOLD = 4, 60  # times the length of a look, and seconds
_TOLERATED = 0.35  # the share of a core that others may take before leaving it to them is faster


def _quota_in(folder: Path) -> float | None:
    """The cores' worth of time that one control group allows, in either version's files."""
    for names in (['cpu.max'], ['cpu.cfs_quota_us', 'cpu.cfs_period_us']):
        try:
            quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
        except (OSError, ValueError):  # no such file, or 'max'
            continue
        if quota > 0:
            return quota / period
    return None


@functools.cache
def cpu_quota(groups: Path = Path('/proc/self/cgroup'), mount: Path = Path('/sys/fs/cgroup')) -> float | None:
    """A container's limit, as from ``docker --cpus``: the tightest of this process's groups and those above them."""
    try:
        lines = groups.read_text().splitlines()
    except OSError:
        return None
    quotas = []
    for line in lines:
        _, controllers, path = line.split(':', 2)
        if not controllers or 'cpu' in controllers.split(','):
            group = Path(path.lstrip('/'))
            quotas += [_quota_in(mount / controllers / folder) for folder in (group, *group.parents)]
    return min(filter(None, quotas), default=None)


def _allowed_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, 'sched_getaffinity') else set(range(os.cpu_count() or 1))


def core_count() -> int:
    """Within this process's affinity and quota."""
    cores, quota = len(_allowed_cores()), cpu_quota()
    return min(cores, max(1, int(quota))) if quota else cores


@dataclass(frozen=True)
class Usage:
    """Seconds so far: on the clock, idle on our cores, and of this process's own work."""

    clock: float
    idle: float
    own: float


def read_usage() -> Usage:
    cores, allowed = psutil.cpu_times(percpu=True), _allowed_cores()
    if max(allowed) < len(cores):  # else a container shows only ours, under other numbers
        cores = [cores[number] for number in allowed]
    idle = sum(core.idle + getattr(core, 'iowait', 0) for core in cores)
    return Usage(time.monotonic(), idle, time.process_time())


def free_cores(before: Usage, after: Usage) -> int:
    """The cores that no other program had taken between two readings."""
    if not after.idle:  # a sandbox that does not count
        return core_count()
    available = (after.idle - before.idle + after.own - before.own) / (after.clock - before.clock)
    return max(1, min(int(available + _TOLERATED), core_count()))


class _Watch:
    """Remembers the last answer, so that asking often costs nothing."""

    def __init__(self) -> None:
        self._usage: Usage | None = None
        self._free = 0
        self._held_until = 0.0

    def _look(self, before: Usage, after: Usage) -> None:
        free = free_cores(before, after)
        if free < self._free:
            # A load that comes and goes would catch every other step, so the longer it cost, the longer we keep away.
            self._held_until = after.clock + min(_CAUTION * (after.clock - before.clock), _LONGEST_HOLD)
        if free < self._free or after.clock >= self._held_until:
            self._free = free
        self._usage = after

    def free_cores(self, longest_look: float) -> int:
        if self._usage is None or time.monotonic() - self._usage.clock > longest_look:
            before = read_usage()
            time.sleep(_FIRST_LOOK)
            self._look(before, read_usage())
        elif time.monotonic() - self._usage.clock >= _BETWEEN_LOOKS:
            self._look(self._usage, read_usage())
        return self._free


_watch = _Watch()


def usable_threads(most: int, longest_look: float = 10) -> int:
    """``most`` less what other programs take, judged on the time since the last call unless that was long ago."""
    if most == 1 or any(os.environ.get(name) for name in _USERS_CHOICES):
        return most
    return min(most, _watch.free_cores(longest_look))
