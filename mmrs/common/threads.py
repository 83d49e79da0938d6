"""Reading ahead and writing behind, so that files and the network work at the same time.

An error in either thread is raised in the caller at its next step, and neither can hang it.
"""

import queue
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from typing import Any, TypeVar

Item = TypeVar('Item')
Result = TypeVar('Result')


@contextmanager
def read_ahead(items: Generator[Item, None, None], depth: int = 2) -> Iterator[Iterator[Item]]:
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
def write_behind(write: Callable[[Item], None], depth: int = 1) -> Iterator[Callable[[Item], None]]:
    pending: deque[Future[None]] = deque()

    def submit(item: Item) -> None:
        while pending and (len(pending) >= depth or pending[0].done()):
            pending.popleft().result()
        pending.append(pool.submit(write, item))

    with ThreadPoolExecutor(1) as pool:
        yield submit
        for future in pending:
            future.result()


def in_flight(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Generator[Result, None, None]:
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
