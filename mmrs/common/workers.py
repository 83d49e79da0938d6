"""Threads and progress bars. GDAL, zlib and numpy release the GIL, so threads use all cores."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from .cores import core_count
from .errors import InputError

Item = TypeVar('Item')
Result = TypeVar('Result')


def progress_bar(enabled: bool = True) -> Progress:
    console = Console(stderr=True)
    columns = TextColumn('{task.description}', markup=False), BarColumn(), MofNCompleteColumn()
    return Progress(
        *columns,
        TimeRemainingColumn(),
        console=console,
        transient=True,
        refresh_per_second=2,
        disable=not (enabled and console.is_terminal),
    )


def map_in_threads(
    work: Callable[[Item], Result], items: Sequence[Item], description: str, workers: int | None = None
) -> tuple[list[Result], list[str]]:
    """The results of the items that succeeded, in order, and the messages of those that did not."""
    pool = ThreadPoolExecutor(workers or core_count())
    try:
        futures = [pool.submit(work, item) for item in items]
        with progress_bar() as progress:
            for future in progress.track(as_completed(futures), len(futures), description=description):
                if not isinstance(future.exception(), InputError):
                    future.result()
    finally:
        pool.shutdown(cancel_futures=True)
    problems = [str(future.exception()) for future in futures if future.exception()]
    return [future.result() for future in futures if not future.exception()], problems
