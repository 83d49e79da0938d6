"""Timing, memory measurement and Markdown tables for the benchmarks."""

import multiprocessing
import platform
import re
import statistics
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from mmrs.common.device.cpu import core_count

Result = TypeVar('Result')


def time_call(run: Callable[[], Any], clock: Callable[[], float] = time.perf_counter) -> float:
    start = clock()
    run()
    return clock() - start


def median_times(
    runs: Sequence[Callable[[], Any]], repeats: int, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """Return each run's median seconds, after a warm-up. Runs alternate, so a drift in speed affects all alike."""
    rounds = [[time_call(run, clock) for run in runs] for _ in range(repeats + 1)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def memory_gb(kind: str = 'VmHWM') -> float:
    """Return this process's peak resident memory, or with 'VmRSS' the current one. Linux only."""
    return int(re.findall(rf'{kind}:\s+(\d+)', Path('/proc/self/status').read_text())[0]) * 1024 / 1e9


def run_in_new_process(function: Callable[..., Result], *args: Any) -> Result:
    """Call a function in a new process, so that the peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context('spawn')) as pool:
        return pool.submit(function, *args).result()


def print_hardware() -> None:
    import torch

    cpu = re.findall(r'model name\s*: (.*)', Path('/proc/cpuinfo').read_text()) or [platform.processor()]
    print(f'{cpu[0]}, {core_count()} cores, {torch.get_num_threads()} threads, torch {torch.__version__}\n')


def print_row(*cells: object) -> None:
    print('| ' + ' | '.join(map(str, cells)) + ' |', flush=True)


def print_header(*titles: str) -> None:
    print_row(*titles)
    print('|---' * len(titles) + '|')
