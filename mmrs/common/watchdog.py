"""Ending the ``mmrs`` command when a signal has not unwound it within a few seconds, or on a second Ctrl-C.

The clock runs in a small process of its own, since a library may hold the GIL for as long as it likes. Python's C-level
handler writes each signal's number to that process. It is this file run as a script, which so imports nothing of mmrs.
"""

import atexit
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

GRACE_SECONDS = 3.0  # for unwinding
REPEAT_SECONDS = 0.2  # a Ctrl-C that follows sooner is the same one, passed on by a launcher such as torchrun
_KILL_SECONDS = 1.5  # for obeying the order to exit
_PAUSE, _RESUME = 254, 255  # sent among the signals' numbers

_pipe: int | None = None  # to the watchdog, while it runs


def _send(message: int) -> None:
    if _pipe is not None:
        with suppress(OSError):
            os.write(_pipe, bytes([message]))


@contextmanager
def paused() -> Iterator[None]:
    """Stop the clock during a block that answers a signal by saving its work. A second Ctrl-C still ends it."""
    _send(_PAUSE)
    try:
        yield
    finally:
        _send(_RESUME)


def _exit_now(status: int) -> NoReturn:
    """Exit without waiting for any thread or library."""
    try:
        if multiprocessing := sys.modules.get('multiprocessing'):
            for worker in multiprocessing.active_children():  # those of training ignore signals
                worker.kill()
    finally:
        os._exit(status)


def _obey(orders: int) -> None:
    """Exit with the status that the watchdog sends, if it sends one."""
    with open(orders, 'rb', buffering=0) as file:
        if status := file.read(1):
            with suppress(OSError):
                os.write(2, b'\x1b[?25h\nInterrupted.\n' if os.isatty(2) else b'Interrupted.\n')  # shows the cursor
            _exit_now(status[0])


def _detach() -> None:
    """Stop reporting to the watchdog, which ends once no process does."""
    global _pipe
    if _pipe is not None:
        signal.set_wakeup_fd(-1)
        os.close(_pipe)
        _pipe = None


def _start() -> subprocess.Popen[bytes] | None:
    global _pipe
    (their_input, pipe), (orders, their_output) = os.pipe(), os.pipe()
    try:
        process = subprocess.Popen(
            [sys.executable, '-I', '-S', __file__, str(os.getpid())],
            stdin=their_input,
            stdout=their_output,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
            creationflags=getattr(subprocess, 'CREATE_NEW_PROCESS_GROUP', 0),
        )
    except OSError:  # the command works without it
        os.close(pipe)
        os.close(orders)
        return None
    finally:
        os.close(their_input)
        os.close(their_output)
    if sys.platform != 'win32':
        os.set_blocking(pipe, False)
        os.register_at_fork(after_in_child=_detach)
    _pipe = pipe
    signal.set_wakeup_fd(pipe, warn_on_full_buffer=False)
    threading.Thread(target=_obey, args=(orders,), name='mmrs-watchdog', daemon=True).start()
    return process


@contextmanager
def watching() -> Iterator[None]:
    """Run the watchdog during the block, and until the process has ended if a signal ends the block.

    Only for the main thread of a program that exits after the block.
    """
    status = 0

    def skip_teardown() -> None:
        # A library's teardown takes a second, and may wait for a thread that was abandoned, or crash under it.
        if status:
            for stream in (sys.stdout, sys.stderr):
                with suppress(OSError, ValueError, AttributeError):
                    stream.flush()
            _exit_now(status)

    atexit.register(skip_teardown)  # now, so that it runs after the exit handlers that the block registers
    process = _start()
    try:
        yield
    except (KeyboardInterrupt, SystemExit) as stop:
        code = getattr(stop, 'code', 128 + signal.SIGINT)
        status = code if code in (128 + signal.SIGINT, 128 + signal.SIGTERM) else 0
        raise
    finally:
        if process and not status:
            _detach()
            process.kill()
            process.wait()


def _watch(pid: int) -> None:
    """Read the signals of process ``pid``, order it to exit when that is due, and kill it if it cannot obey."""
    for signum in (signal.SIGINT, signal.SIGTERM):  # Slurm signals every process
        signal.signal(signum, signal.SIG_IGN)
    messages: queue.SimpleQueue[int] = queue.SimpleQueue()

    def listen() -> None:
        while message := os.read(0, 1):
            messages.put(message[0])
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    status, pauses, deadline, first_ctrl_c = 0, 0, 0.0, None
    while True:
        try:
            message = messages.get(timeout=max(deadline - time.monotonic(), 0) if status and not pauses else None)
        except queue.Empty:
            break
        now = time.monotonic()
        if message in (_PAUSE, _RESUME):
            pauses += 1 if message == _PAUSE else -1
            deadline = now + GRACE_SECONDS
        elif message in (signal.SIGINT, signal.SIGTERM) and not status:
            status, deadline = 128 + message, now + GRACE_SECONDS
        if message == signal.SIGINT:
            first_ctrl_c = first_ctrl_c or now
            if now - first_ctrl_c > REPEAT_SECONDS:
                break
    os.write(1, bytes([status]))
    time.sleep(_KILL_SECONDS)
    os.kill(pid, getattr(signal, 'SIGKILL', status))  # on Windows, the number becomes the exit status


if __name__ == '__main__':
    _watch(int(sys.argv[1]))
