"""Reading ahead and writing behind, so that files and the network work at the same time.

An error in either thread is raised in the caller at its next step, and neither can hang it.

MERGED: Threads and progress bars. GDAL, zlib and numpy release the GIL, so threads use all cores.

MERGED: Stopping on Ctrl-C and SIGTERM at a moment of our choosing.
"""

import queue
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import closing, contextmanager, suppress
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from .device.cpu import core_count
from .errors import InputError

Item = TypeVar('Item')
Result = TypeVar('Result')
SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def prefetch(items: Generator[Item, None, None], depth: int = 2) -> Iterator[Iterator[Item]]:
    ready: queue.Queue[tuple[Any, BaseException | None]] = queue.Queue(depth)
    stopped = threading.Event()

    def produce() -> None:
        try:
            with closing(items):
                for item in items:
                    ready.put((item, None))
                    if stopped.is_set():
                        return
            ready.put((None, StopIteration()))
        except BaseException as error:
            ready.put((None, error))

    def consume() -> Iterator[Item]:
        while True:
            item, error = ready.get()
            if isinstance(error, StopIteration):
                return
            if error:
                raise error
            yield item

    thread = threading.Thread(target=produce, daemon=True)
    thread.start()
    try:
        yield consume()
    finally:
        stopped.set()
        while thread.is_alive():  # it must let go of the file before the caller closes it
            with suppress(queue.Empty):
                ready.get_nowait()
            thread.join(0.005)


@contextmanager
def background_writer(write: Callable[[Item], None], depth: int = 1) -> Iterator[Callable[[Item], None]]:
    pending: deque[Future[None]] = deque()

    def submit(item: Item) -> None:
        while pending and (len(pending) >= depth or pending[0].done()):
            pending.popleft().result()
        pending.append(pool.submit(write, item))

    with ThreadPoolExecutor(1) as pool:
        yield submit
        for future in pending:
            future.result()


def imap(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Generator[Result, None, None]:
    """``map``, with that many calls running and as many waiting, so that no thread idles while a result is used."""
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) >= 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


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


class Interrupted(SystemExit):
    """Ends the process with the status that the signal would have given."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)


@contextmanager
def signal_handler(handler: Callable[[int, Any], None]) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    earlier = {number: signal.signal(number, handler) for number in SIGNALS if is_main}
    try:
        yield
    finally:
        for number, previous in earlier.items():
            signal.signal(number, previous)


def init_worker_ignoring_signals(initialise: Callable[[int], None] | None, worker: int) -> None:
    """Terminals and Slurm signal every process. Loader workers must live until the run has saved."""
    for number in SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    if initialise:
        initialise(worker)
