"""Running work in threads, showing its progress, and stopping it on a signal.

GDAL, zlib and numpy release the GIL, so threads use all cores. An exception in a worker thread is re-raised when the
caller next takes or submits an item, so the caller never hangs.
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
    """Yield an iterator over ``items``, which a thread produces up to ``depth`` items ahead."""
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
        # Drain the queue until the producer exits, since the caller may then close a file that it reads.
        while thread.is_alive():
            with suppress(queue.Empty):
                ready.get_nowait()
            thread.join(0.005)


@contextmanager
def background_writer(write: Callable[[Item], None], depth: int = 1) -> Iterator[Callable[[Item], None]]:
    """Yield a function that queues an item for ``write`` in a thread, and blocks while ``depth`` writes are pending."""
    pending: deque[Future[None]] = deque()

    def submit(item: Item) -> None:
        while pending and (len(pending) >= depth or pending[0].done()):
            pending.popleft().result()
        pending.append(pool.submit(write, item))

    with ThreadPoolExecutor(1) as pool:
        yield submit
        for future in pending:
            future.result()


def imap(function: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Generator[Result, None, None]:
    """Map ``function`` over ``items`` in threads, lazily and in order.

    Up to ``2 * threads`` calls are submitted ahead, so that the threads stay busy while the caller handles a result.
    """
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for item in items:
            pending.append(pool.submit(function, item))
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
    function: Callable[[Item], Result], items: Sequence[Item], description: str, workers: int | None = None
) -> tuple[list[Result], list[str]]:
    """Map ``function`` over ``items`` in threads, with a progress bar.

    Return the results of the items that succeeded, in order, and the messages of those that raised an InputError.
    Any other exception is re-raised, and cancels the remaining items.
    """
    pool = ThreadPoolExecutor(workers or core_count())
    try:
        futures = [pool.submit(function, item) for item in items]
        with progress_bar() as progress:
            for future in progress.track(as_completed(futures), len(futures), description=description):
                if not isinstance(future.exception(), InputError):
                    future.result()
    finally:
        pool.shutdown(cancel_futures=True)
    problems = [str(future.exception()) for future in futures if future.exception()]
    return [future.result() for future in futures if not future.exception()], problems


class Interrupted(SystemExit):
    """A ``SystemExit`` caused by Ctrl-C or SIGTERM, with the shell's exit code of 128 + the signal number."""

    def __init__(self, signum: int) -> None:
        super().__init__(128 + signum)


@contextmanager
def signal_handler(handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Handle Ctrl-C and SIGTERM with ``handler`` during the block. Do nothing outside the main thread."""
    is_main = threading.current_thread() is threading.main_thread()
    previous_handlers = {signum: signal.signal(signum, handler) for signum in SIGNALS if is_main}
    try:
        yield
    finally:
        for signum, previous in previous_handlers.items():
            signal.signal(signum, previous)


def init_worker_ignoring_signals(worker_init_fn: Callable[[int], None] | None, worker_id: int) -> None:
    """Initialise a dataloader worker that ignores Ctrl-C and SIGTERM.

    Terminals and Slurm signal every process, and the workers must live until the run has saved its checkpoint.
    """
    for signum in SIGNALS:
        signal.signal(signum, signal.SIG_IGN)
    if worker_init_fn:
        worker_init_fn(worker_id)
