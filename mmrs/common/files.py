"""Listing files, and writing them so that a crash never leaves a half-written one under its final name."""

import csv
import errno
import glob
import json
import os
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .errors import InputError

PathLike = str | os.PathLike[str]
_PARTIAL = '.partial'
# What GDAL and SQLite keep beside a file. They would apply an earlier file's to the one that replaces it.
_DEPENDENT_SUFFIXES = ('.aux.xml', '.ovr', '.msk', '-wal', '-shm', '-journal')
# A file name that is not UTF-8 holds surrogates. JSON and Python read their escapes back.
_ESCAPE_SURROGATES = 'backslashreplace'
_REPLACE_DELAYS = (0.02, 0.05, 0.1, 0.3, 0.5, 1)  # seconds
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class NoSpaceError(OSError):
    """A write that failed for lack of space, with a message that names the file and the remedy."""

    def __str__(self) -> str:
        return str(self.strerror)


def find_no_space_error(error: BaseException | None, path: PathLike | None = None) -> NoSpaceError | None:
    """Return the failure to write ``path``, if lack of space is behind ``error``. Libraries often wrap it."""
    while error and not isinstance(error, NoSpaceError):
        if isinstance(error, OSError) and error.errno in _NO_SPACE:
            name = path or error.filename or 'A file in the output folder or the temporary folder'
            text = f'{name} could not be written ({os.strerror(error.errno)}).'
            return NoSpaceError(error.errno, f'{text} Free some space, and run the command again.')
        error = error.__cause__ or error.__context__
    return error if isinstance(error, NoSpaceError) else None


@contextmanager
def scratch_path(path: Path, suffix: str = '') -> Iterator[Path]:
    """Yield a hidden temporary path beside ``path``, and delete the file there on exit."""
    scratch = path.with_name(f'.{path.name}{suffix}{_PARTIAL}')
    scratch.unlink(missing_ok=True)  # a killed run may have left one
    try:
        yield scratch
    finally:
        scratch.unlink(missing_ok=True)


def _remove_dependent_files(path: Path) -> None:
    for suffix in _DEPENDENT_SUFFIXES:
        with suppress(OSError):
            os.unlink(f'{path}{suffix}')


def remove_file(path: Path) -> None:
    """Delete a file, if it exists, with its statistics, overviews and journal."""
    path.unlink(missing_ok=True)
    _remove_dependent_files(path)


def replace_file(source: Path, path: Path) -> None:
    """Rename ``source`` over ``path``, waiting a moment if that is open, since Windows cannot replace it then."""
    for delay in (*_REPLACE_DELAYS, None):
        try:
            os.replace(source, path)
            break
        except PermissionError as error:
            if delay is None:
                raise PermissionError(
                    f'{path} cannot be replaced ({error.strerror}). Close any program that has it open, check its '
                    'permissions, and run the command again.'
                ) from error
            time.sleep(delay)
    _remove_dependent_files(path)


@contextmanager
def _name_no_space_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        if (no_space := find_no_space_error(error, path)) and no_space is not error:
            raise no_space from error
        raise


@contextmanager
def atomic_path(path: PathLike, *, concurrent: bool = False, sync: bool = True, replace: bool = True) -> Iterator[Path]:
    """Yield a temporary path to write to, and rename it to ``path`` if the block succeeds.

    Args:
        path: The final name. Its folder is created, unless ``concurrent``.
        concurrent: Other processes may be writing ``path`` too, or may have removed its folder. Each writer gets a
            temporary name of its own, and a missing folder raises ``FileNotFoundError``.
        sync: Flush the file to the disk before the rename. Turn it off where a damaged file is detected on reading.
        replace: If False, an existing ``path`` is kept, so that the first of several writers wins.
    """
    path = Path(path)
    with _name_no_space_errors(path), scratch_path(path, f'.{uuid.uuid4().hex}' if concurrent else '') as scratch:
        if not concurrent:
            path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        if sync:
            with scratch.open('rb+') as written:
                os.fsync(written.fileno())
        if not replace:
            with suppress(OSError):  # ``path`` exists, or the file system has no hard links
                os.link(scratch, path)
        if replace or not path.exists():
            replace_file(scratch, path)


def remove_partial_files(folder: Path, prefix: str) -> None:
    """Delete the scratch files that killed runs left for the names that start with ``prefix``."""
    for leftover in folder.glob(f'.{glob.escape(prefix)}*{_PARTIAL}'):
        leftover.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, 'utf-8', _ESCAPE_SURROGATES)


def write_json(path: PathLike, data: Any) -> None:
    write_text(path, json.dumps(data, indent=1, ensure_ascii=False, allow_nan=False) + '\n')


def check_overwrite(path: PathLike, overwrite: bool) -> None:
    if Path(path).is_dir():
        raise InputError(f'{path} is a folder. Give the name of a file to write.')
    if os.path.lexists(path) and not overwrite:
        raise InputError(f'{path} exists already. Choose another name, or pass --overwrite.')


def visible_files(folder: Path) -> list[Path]:
    """List a folder's files recursively, following symlinks, and skipping hidden files and ``__MACOSX``."""
    found: list[Path] = []
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        real = os.path.realpath(parent)
        if real in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not is_hidden(name))
        found += [Path(parent, name) for name in names if not is_hidden(name)]
    return sorted(found)


def is_hidden(name: str) -> bool:
    return name.startswith('.') or name == '__MACOSX'


def escape_cell(value: Any) -> Any:
    """Prefix a quote to text that starts like a formula, which a spreadsheet would run."""
    return f"'{value}" if isinstance(value, str) and value.startswith(('=', '+', '-', '@', '\t', '\r')) else value


def write_csv(path: PathLike, rows: Iterable[Iterable[Any]]) -> None:
    cells = [[escape_cell(value) for value in row] for row in rows]
    # Without the byte-order mark, Excel garbles non-ASCII text.
    encoding = 'utf-8' if all(str(cell).isascii() for row in cells for cell in row) else 'utf-8-sig'
    with (
        atomic_path(path) as scratch,
        scratch.open('w', newline='', encoding=encoding, errors=_ESCAPE_SURROGATES) as file,
    ):
        csv.writer(file).writerows(cells)
