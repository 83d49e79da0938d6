"""Stopping on Ctrl-C and SIGTERM at a moment of our choosing."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interrupted(SystemExit):
    """Ends the process with the status that the signal would have given."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)


@contextmanager
def handling_signals(handler: Callable[[int, Any], None]) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    earlier = {number: signal.signal(number, handler) for number in SIGNALS if is_main}
    try:
        yield
    finally:
        for number, previous in earlier.items():
            signal.signal(number, previous)


def shielded_worker(initialise: Callable[[int], None] | None, worker: int) -> None:
    """Terminals and Slurm signal every process. Loader workers must live until the run has saved."""
    for number in SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    if initialise:
        initialise(worker)
