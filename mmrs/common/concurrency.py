"""Running work in threads, showing its progress, and stopping it on a signal.

GDAL, zlib and numpy release the GIL, so threads use all cores. An exception in a worker thread is re-raised when the
caller next takes or submits an item, so the caller never hangs. If the caller leaves, the threads are cancelled.
"""

import queue
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, ProgressColumn, Task, TimeRemainingColumn
from rich.text import Text

from . import watchdog
from .cancellation import POLL_SECONDS, cancel_on, check_cancelled, wait_until_done
from .device.cpu import core_count
from .errors import InputError, printable

Item = TypeVar('Item')
Result = TypeVar('Result')
SIGNALS = (signal.SIGINT, signal.SIGTERM)


def _take(items: queue.Queue[Item]) -> Item:
    """Wait for a queue's next item, unless this thread is interrupted or cancelled."""
    while True:
        with suppress(queue.Empty):
            return items.get(timeout=POLL_SECONDS)
        check_cancelled()


@contextmanager
def _thread_pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """Yield a pool whose unfinished calls are cancelled on exit, and waited for."""
    stopped = threading.Event()
    pool = ThreadPoolExecutor(threads, initializer=cancel_on, initargs=(stopped,))
    try:
        yield pool
    finally:
        stopped.set()
        pool.shutdown(cancel_futures=True)


@contextmanager
def prefetch(items: Generator[Item, None, None], depth: int = 2) -> Iterator[Iterator[Item]]:
    """Yield an iterator over ``items``, which a thread produces up to ``depth`` items ahead."""
    ready: queue.Queue[tuple[Any, BaseException | None]] = queue.Queue(depth)
    stopped = threading.Event()

    def produce() -> None:
        cancel_on(stopped)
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
            item, error = _take(ready)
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
    with _thread_pool(threads) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) >= 2 * threads:
                yield wait_until_done(pending.popleft()).result()
        while pending:
            yield wait_until_done(pending.popleft()).result()


class _DescriptionColumn(ProgressColumn):
    """A task's description, which may be a file's name."""

    def render(self, task: Task) -> Text:
        return Text(printable(task.description), no_wrap=True)


def progress_bar(enabled: bool = True) -> Progress:
    console = Console(stderr=True)
    columns = _DescriptionColumn(), BarColumn(), MofNCompleteColumn()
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
    done: queue.Queue[Future[Result]] = queue.Queue()
    failures: list[BaseException] = []

    def run(item: Item) -> Result:
        if failures:  # a thread takes its next item before the caller has seen the failure
            raise failures[0]
        try:
            return function(item)
        except BaseException as error:
            if not isinstance(error, InputError):
                failures.append(error)
            raise

    with _thread_pool(workers or core_count()) as pool:
        futures = [pool.submit(run, item) for item in items]
        for future in futures:
            future.add_done_callback(done.put)
        with progress_bar() as progress:
            for future in progress.track((_take(done) for _ in futures), len(futures), description=description):
                if not isinstance(future.exception(), InputError):
                    future.result()
    problems = [str(future.exception()) for future in futures if future.exception()]
    return [future.result() for future in futures if not future.exception()], problems


class Interrupted(SystemExit):
    """A ``SystemExit`` caused by Ctrl-C or SIGTERM, with the shell's exit code of 128 + the signal number.

    That of Ctrl-C is a ``KeyboardInterrupt`` too.
    """

    def __new__(cls, signum: int) -> 'Interrupted':
        return super().__new__(KeyboardInterrupted if signum == signal.SIGINT else cls)

    def __init__(self, signum: int) -> None:
        super().__init__(128 + signum)


class KeyboardInterrupted(Interrupted, KeyboardInterrupt):
    """What :class:`Interrupted` makes for Ctrl-C."""


@contextmanager
def _handle_signals(handler: Callable[[int, Any], None]) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    previous_handlers = {signum: signal.signal(signum, handler) for signum in SIGNALS if is_main}
    try:
        yield
    except KeyboardInterrupted as stop:
        if hasattr(sys, 'ps1'):  # a SystemExit would close Python's prompt, and confuse a notebook
            raise KeyboardInterrupt from stop
        raise
    finally:
        for signum, previous in previous_handlers.items():
            signal.signal(signum, signal.SIG_DFL if previous is None else previous)  # None: one that a library set


@contextmanager
def signal_handler(handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Handle Ctrl-C and SIGTERM with ``handler`` during the block. Do nothing outside the main thread.

    The block may take its time to save its work: the command's watchdog waits for it.
    """
    with _handle_signals(handler), watchdog.paused():
        yield


@contextmanager
def unwind_on_signals() -> Iterator[None]:
    """Raise :class:`Interrupted` in the block on the first Ctrl-C or SIGTERM, so that it cleans up."""
    received: list[int] = []

    def raise_once(signum: int, frame: Any) -> None:
        received.append(signum)
        if len(received) == 1:
            # Not a SystemExit for Ctrl-C: a library's callback that fails with one ends the process on the spot.
            raise KeyboardInterrupt if signum == signal.SIGINT else Interrupted(signum)

    with _handle_signals(raise_once):
        try:
            yield
        except (Exception, KeyboardInterrupt):
            if not received:
                raise
        if received:
            raise Interrupted(received[0])


def init_worker_ignoring_signals(worker_init_fn: Callable[[int], None] | None, worker_id: int) -> None:
    """Initialise a dataloader worker that ignores Ctrl-C and SIGTERM.

    Terminals and Slurm signal every process, and the workers must live until the run has saved its checkpoint.
    """
    for signum in SIGNALS:
        signal.signal(signum, signal.SIG_IGN)
    if worker_init_fn:
        worker_init_fn(worker_id)
