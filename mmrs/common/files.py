"""Writing files so that a crash never leaves a half-written one under its final name.

MERGED: CSV files that open safely in a spreadsheet.
"""

import csv
import glob
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .errors import InputError

PathLike = str | os.PathLike[str]
_PARTIAL = '.partial'


@contextmanager
def scratch_path(path: Path, purpose: str = '') -> Iterator[Path]:
    """A hidden name beside ``path``, removed on exit. What a killed run left there goes first."""
    path.parent.mkdir(parents=True, exist_ok=True)
    stem = f'.{path.name}{purpose}'
    scratch = path.with_name(stem + _PARTIAL)
    scratch.unlink(missing_ok=True)
    try:
        yield scratch
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name to write to, and rename it to ``path`` if the block succeeds."""
    with scratch_path(Path(path)) as scratch:
        yield scratch
        with scratch.open('rb+') as written:
            os.fsync(written.fileno())
        scratch.replace(path)


def remove_partial_files(folder: Path, prefix: str) -> None:
    for leftover in folder.glob(f'.{glob.escape(prefix)}*{_PARTIAL}'):
        leftover.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding='utf-8')


def write_json(path: PathLike, data: Any) -> None:
    write_text(path, json.dumps(data, indent=1, ensure_ascii=False, allow_nan=False) + '\n')


def check_overwrite(path: PathLike, overwrite: bool) -> None:
    if Path(path).is_dir():
        raise InputError(f'{path} is a folder. Give the name of a file to write.')
    if os.path.lexists(path) and not overwrite:
        raise InputError(f'{path} exists already. Choose another name, or pass --overwrite.')


def fingerprint(path: Path) -> str:
    """Changes when the file does, without reading it."""
    status = path.stat()
    return f'{status.st_size}:{status.st_mtime_ns}'


def visible_files(folder: Path) -> list[Path]:
    """Files at any depth, through links, without hidden ones and macOS's resource folders."""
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
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(('=', '+', '-', '@', '\t', '\r')) else value


def write_csv(path: PathLike, rows: Iterable[Iterable[Any]]) -> None:
    cells = [[escape_cell(value) for value in row] for row in rows]
    # Without the byte-order mark, Excel garbles names in other scripts.
    encoding = 'utf-8' if all(str(cell).isascii() for row in cells for cell in row) else 'utf-8-sig'
    with atomic_path(path) as scratch, scratch.open('w', newline='', encoding=encoding) as file:
        csv.writer(file).writerows(cells)
