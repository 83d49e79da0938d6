"""Ctrl-C in the ``mmrs`` program: it unwinds the command once, prints no traceback, and is enforced by a watchdog."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..common.watchdog import watching


def hide_interrupt_tracebacks() -> None:
    """Print nothing for a Ctrl-C that lands outside the command, or in a callback or destructor, which swallows it."""
    report_uncaught, report_swallowed = sys.excepthook, sys.unraisablehook

    def on_uncaught(kind: type[BaseException], *details: Any) -> None:
        if not issubclass(kind, KeyboardInterrupt):
            report_uncaught(kind, *details)

    def on_swallowed(details: Any) -> None:
        if not issubclass(details.exc_type, KeyboardInterrupt):
            report_swallowed(details)

    sys.excepthook, sys.unraisablehook = on_uncaught, on_swallowed


@contextmanager
def prompt_interrupts() -> Iterator[None]:
    """Make Ctrl-C end the block with a ``KeyboardInterrupt``, or else end the process, within a few seconds."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    is_interrupted = False

    def interrupt_once(signum: int, frame: object) -> None:
        nonlocal is_interrupted
        if not is_interrupted:  # a second exception would cut the cleaning up short
            is_interrupted = True
            raise KeyboardInterrupt

    hide_interrupt_tracebacks()
    is_handled = signal.getsignal(signal.SIGINT) is signal.default_int_handler  # a background job ignores it
    with watching():
        if is_handled:
            signal.signal(signal.SIGINT, interrupt_once)
        try:
            yield
        except Exception:
            if not is_interrupted:
                raise
        finally:
            if is_handled and not is_interrupted:
                signal.signal(signal.SIGINT, signal.default_int_handler)
        if is_interrupted:  # a library swallowed the exception, or turned it into one of its own
            raise KeyboardInterrupt
