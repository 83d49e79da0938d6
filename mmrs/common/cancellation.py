"""Waits that Ctrl-C can end, in any thread and on any system.

Only the main thread gets a ``KeyboardInterrupt``, and only between calls into libraries. So a call that may stall runs
in a daemon thread, which its caller can abandon, and other threads are told to stop through an event.
"""

import os
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

Result = TypeVar('Result')
POLL_SECONDS = 0.1  # on Windows, Ctrl-C does not end a wait for a lock

_Task = tuple[Callable[[], Any], Future[Any], threading.Event]
_local = threading.local()
# The queues of idle threads. The last one is reused first, since GDAL keeps its connections by thread.
_idle: list[queue.SimpleQueue[_Task]] = []
if hasattr(os, 'register_at_fork'):
    os.register_at_fork(after_in_child=_idle.clear)


class Cancelled(BaseException):
    """Unwinds a thread whose result is no longer wanted."""


def cancel_on(event: threading.Event) -> None:
    """Make this thread's waits and checks raise :class:`Cancelled` once ``event`` is set."""
    _local.event = event


def check_cancelled() -> None:
    if (event := getattr(_local, 'event', None)) and event.is_set():
        raise Cancelled


def sleep(seconds: float) -> None:
    """Sleep, unless this thread is cancelled."""
    end = time.monotonic() + seconds
    check_cancelled()
    while (left := end - time.monotonic()) > 0:
        time.sleep(min(left, POLL_SECONDS))
        check_cancelled()


def wait_until_done(future: Future[Result]) -> Future[Result]:
    """Return a future once it is done, unless this thread is interrupted or cancelled."""
    while not future.done():
        wait([future], POLL_SECONDS)
        check_cancelled()
    return future


def _run_task(tasks: queue.SimpleQueue[_Task]) -> None:
    function, future, abandoned = tasks.get()
    if not future.set_running_or_notify_cancel():
        _idle.append(tasks)
        return
    cancel_on(abandoned)
    try:
        result = function()
    except BaseException as error:
        _idle.append(tasks)
        future.set_exception(error)
    else:
        _idle.append(tasks)  # first, so that the caller's next call finds this thread
        future.set_result(result)


def _serve(tasks: queue.SimpleQueue[_Task]) -> None:
    _local.is_serving = True
    while True:
        _run_task(tasks)


def _submit(task: _Task) -> None:
    try:
        tasks = _idle.pop()
    except IndexError:
        tasks = queue.SimpleQueue()
        threading.Thread(target=_serve, args=(tasks,), name='mmrs-interruptible', daemon=True).start()
    tasks.put(task)


class InterruptibleCalls:
    """The calls on one resource, such as an open raster, each of which runs in a daemon thread.

    An interrupted caller leaves at once, and its call runs on. No later call overlaps that one.
    """

    def __init__(self) -> None:
        self._running: Future[Any] | None = None

    def call(self, function: Callable[[], Result]) -> Result:
        """Return ``function()``."""
        if getattr(_local, 'is_serving', False):  # the outer call can be abandoned already
            return function()
        if self._running:
            wait_until_done(self._running)
        future: Future[Result] = Future()
        abandoned = threading.Event()
        try:
            self._running = future
            _submit((function, future, abandoned))
            return wait_until_done(future).result()
        finally:
            abandoned.set()
            future.cancel()
            if future.done():
                self._running = None

    def when_idle(self, close: Callable[[], None]) -> None:
        """Call ``close`` now, or if an abandoned call still uses the resource, when that returns."""
        if self._running:
            self._running.add_done_callback(lambda future: close())
        else:
            close()
