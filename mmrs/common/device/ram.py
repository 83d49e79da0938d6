"""How much more RAM this process may use, and how it keeps what it has.

psutil knows only the host's RAM, and not a container's or a job's limit.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from pathlib import Path

import psutil

from . import cgroups

# Each limit's file, and that of the use which counts against it. Past memory.high, a process is slowed to a crawl.
_LIMIT_FILES = {
    'memory.max': 'memory.current',
    'memory.high': 'memory.current',
    'memory.limit_in_bytes': 'memory.usage_in_bytes',
}
# Each of Slurm's ways to request MiB, and the variable that it is multiplied by.
_SLURM_REQUESTS = {
    'SLURM_MEM_PER_NODE': '',
    'SLURM_MEM_PER_CPU': 'SLURM_CPUS_ON_NODE',
    'SLURM_MEM_PER_GPU': 'SLURM_GPUS_ON_NODE',
}
_MALLOC_VARIABLES = ('MALLOC_TRIM', 'MALLOC_MMAP', 'MALLOC_TOP', 'GLIBC_TUNABLES')
_MALLOC_SETTINGS = {-1: 2**30, -3: 2**25}  # M_TRIM_THRESHOLD, and M_MMAP_THRESHOLD at the most that glibc allows


def _read_number(path: Path) -> int | None:
    """Return the number in a file, or None if it is missing or says 'max'."""
    return next((int(word) for word in cgroups.read_words(path) if word.isdecimal()), None)


def _cgroup_headrooms(folder: Path) -> Iterator[int]:
    """Yield the bytes that are left under each limit of one cgroup."""
    words = cgroups.read_words(folder / 'memory.stat')
    stat = {name: int(value) for name, value in zip(words[::2], words[1::2], strict=False) if value.isdecimal()}
    # The page cache counts as used, and fills any limit once imagery is read, but the kernel gives it back.
    cache = sum(stat.get(f'total_{name}', stat.get(name, 0)) for name in ('active_file', 'inactive_file'))
    limits = [(_read_number(folder / limit), usage) for limit, usage in _LIMIT_FILES.items()]
    limits.append((stat.get('hierarchical_memory_limit'), 'memory.usage_in_bytes'))  # v1: of parents out of sight
    for limit, usage in limits:
        if limit is not None:
            yield limit - max((_read_number(folder / usage) or 0) - cache, 0)


def _slurm_headrooms() -> Iterator[int]:
    """Yield the bytes that are left of a Slurm job's request, which some clusters enforce without cgroups."""
    for request, multiplier in _SLURM_REQUESTS.items():
        mebibytes, count = os.environ.get(request, ''), os.environ.get(multiplier, '') if multiplier else '1'
        if (
            mebibytes.isdecimal() and count.isdecimal() and (total := int(mebibytes) * int(count))
        ):  # 0 is the node's all
            yield total * 2**20 - psutil.Process().memory_info().rss


def available_memory() -> int:
    """Return the bytes of RAM that are available within the host's memory, every cgroup's limit and Slurm's."""
    folders = cgroups.list_cgroups('memory', cgroups.GROUPS, cgroups.MOUNT)
    headrooms = [headroom for folder in folders for headroom in _cgroup_headrooms(folder)]
    return max(min([psutil.virtual_memory().available, *headrooms, *_slurm_headrooms()]), 0)


def retain_freed_memory() -> None:
    """Make glibc keep freed memory for reuse, for the rest of the process, unless the user has tuned it.

    A training step on a CPU frees all its activations. glibc would return them to the system, and the next step
    would spend a tenth of its time in page faults.
    """
    if platform.libc_ver()[0] == 'glibc' and not any(name.startswith(_MALLOC_VARIABLES) for name in os.environ):
        for parameter, value in _MALLOC_SETTINGS.items():
            ctypes.CDLL(None).mallopt(parameter, value)
