"""The lock on an output, which the ranks of one job share, and which the system frees if its process is killed.

The lock is on bytes of a hidden file, one for each rank. Unlike ``flock``, such a lock is not inherited by a forked
dataloader worker, and works over NFS and on Windows.
"""

import errno
import importlib
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from .dist import get_dist_info
from .errors import InputError
from .files import PathLike

fcntl: Any = None  # which Windows lacks
with suppress(ImportError):
    fcntl = importlib.import_module('fcntl')

# The bytes lie past the holder's description, which Windows would otherwise not let others read.
_GUARD = 1 << 30  # held for the moment of joining or leaving
_FIRST_RANK, _MAX_RANKS = _GUARD + 1, 1 << 20
_GUARD_SECONDS = 5
_HELD_ERRORS = (errno.EACCES, errno.EAGAIN, errno.EDEADLK)
_holding_threads: dict[str, int] = {}  # by lock file, since the system does not tell a process's threads apart


class LockedError(InputError):
    """Another run is writing an output."""


def _try_lock(file: int, start: int, length: int = 1, unlock: bool = False) -> bool:
    """Lock or unlock bytes of an open file. Return False if another process holds any of them."""
    try:
        if fcntl is None:
            msvcrt: Any = importlib.import_module('msvcrt')
            os.lseek(file, start, os.SEEK_SET)
            msvcrt.locking(file, msvcrt.LK_UNLCK if unlock else msvcrt.LK_NBLCK, length)
        else:
            fcntl.lockf(file, fcntl.LOCK_UN if unlock else fcntl.LOCK_EX | fcntl.LOCK_NB, length, start)
    except OSError as error:
        return error.errno not in _HELD_ERRORS  # any other error means a file system without locks
    return True


def _take_guard(file: int) -> bool:
    deadline = time.monotonic() + _GUARD_SECONDS
    while not _try_lock(file, _GUARD):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def _is_free(file: int) -> bool:
    return _try_lock(file, _FIRST_RANK, _MAX_RANKS) and _try_lock(file, _FIRST_RANK, _MAX_RANKS, unlock=True)


def describe_job() -> list[Any]:
    """Return what the ranks of this job have in common, and other jobs most likely do not."""
    # torchrun may be started by a Slurm step of its own on each node.
    names = ('MASTER_PORT', 'TORCHELASTIC_RUN_ID') if 'RANK' in os.environ else ('SLURM_JOB_ID', 'PMIX_NAMESPACE')
    return [get_dist_info().world_size, *map(os.environ.get, names)]


def _describe_self(job: list[Any] | None) -> dict[str, Any]:
    since = time.strftime('%Y-%m-%d %H:%M:%S')
    return {'job': job, 'holder': f'process {os.getpid()} on {socket.gethostname()}, since {since}'}


def _read_holder(file: int) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        os.lseek(file, 0, os.SEEK_SET)
        return dict(json.loads(os.read(file, 4096)))
    return {}


def _locked_error(output: Path, holder: str | None) -> LockedError:
    return LockedError(
        f'Another run is writing {output} ({holder or "a process that is starting"}). Wait for it or stop it, or '
        'write somewhere else.'
    )


def _make_folders(folder: Path, stack: ExitStack) -> None:
    """Create a folder and its parents until ``stack`` closes, which removes those that are still empty."""
    missing = [each for each in (folder, *folder.parents) if not each.exists()]
    for each in reversed(missing):
        each.mkdir(exist_ok=True)
        stack.callback(_remove_if_empty, each)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _open_guarded(path: Path, output: Path, stack: ExitStack) -> int | None:
    """Open the lock file and take its guard. Return None where no file can be made, so writing will fail anyway."""
    for _ in range(100):  # the last holder may remove the file or its folder at any moment
        try:
            _make_folders(path.parent, stack)
            file = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except FileNotFoundError:
            continue
        except OSError:
            return None
        with ExitStack() as closing:
            closing.callback(os.close, file)
            if not _take_guard(file):
                raise _locked_error(output, _read_holder(file).get('holder'))
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(file), path.stat()):
                    closing.pop_all()
                    return file
    return None


def _join(file: int, output: Path, job: list[Any] | None, byte: int) -> None:
    if _is_free(file):
        with suppress(OSError):  # on a full disk, the holder goes unnamed
            os.ftruncate(file, 0)
            os.lseek(file, 0, os.SEEK_SET)
            os.write(file, json.dumps(_describe_self(job)).encode())
    holder = _read_holder(file)
    is_allowed = _is_free(file) or (job is not None and holder.get('job') == job)
    if not (is_allowed and _try_lock(file, byte)):
        raise _locked_error(output, holder.get('holder'))
    _try_lock(file, _GUARD, unlock=True)


def _leave(file: int, path: Path, byte: int) -> None:
    """Release this rank's byte, and remove the file if it was the last."""
    is_last = _take_guard(file) and _try_lock(file, byte, unlock=True) and _is_free(file)
    with suppress(OSError):
        if is_last and fcntl:
            path.unlink()
    os.close(file)
    with suppress(OSError):
        if is_last and not fcntl:  # Windows removes only a file that no process has open
            path.unlink()


@contextmanager
def _lock(path: Path, output: Path, shared: bool) -> Iterator[None]:
    key, thread = os.path.realpath(path), threading.get_ident()
    if _holding_threads.get(key) == thread:
        yield
        return
    if _holding_threads.setdefault(key, thread) != thread:
        raise _locked_error(output, f'another thread of process {os.getpid()}')
    dist = get_dist_info()
    job, byte = (describe_job(), _FIRST_RANK + dist.rank) if shared and dist.world_size > 1 else (None, _FIRST_RANK)
    with ExitStack() as stack:
        stack.callback(_holding_threads.pop, key)
        if (file := _open_guarded(Path(key), output, stack)) is not None:
            try:
                _join(file, output, job, byte)
            except BaseException:
                os.close(file)
                raise
            stack.callback(_leave, file, Path(key), byte)
        yield


@contextmanager
def lock_file(path: PathLike, shared: bool = False) -> Iterator[None]:
    """Hold the lock on an output file, or raise at once with who holds it. A thread may take it again.

    With ``shared``, the other ranks of this job may hold it too.
    """
    path = Path(path)
    with _lock(path.parent / f'.{path.name}.lock.partial', path, shared):
        yield


@contextmanager
def lock_folder(folder: PathLike, shared: bool = False) -> Iterator[None]:
    """Hold the lock on an output folder, as :func:`lock_file` does on a file."""
    with _lock(Path(folder, '.lock.partial'), Path(folder), shared):
        yield
