"""Converted models, kept between runs. A cache that is damaged, or cannot be written, costs only time.

MERGED: A model as an ONNX graph for each size of window: given as a file, or converted once and then cached.
"""

import os
import threading
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ...common.errors import InputError, first_line

_MAX_BYTES = 4 << 30
_CHECKSUM = 4  # bytes, at the end of each file
Size = tuple[int, int]


def cache_folder() -> Path:
    usual = Path(os.environ.get('XDG_CACHE_HOME') or os.path.expanduser('~/.cache'), 'mmrs')
    return Path(os.environ.get('MMRS_CACHE') or usual, 'engines')


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(_CHECKSUM, 'big')


def _drop_oldest(folder: Path) -> None:
    total = 0
    for number, path in enumerate(sorted(folder.glob('*.cached*'), key=lambda path: -path.stat().st_mtime)):
        total += path.stat().st_size
        if number and total > _MAX_BYTES:
            path.unlink()


class ModelCache:
    """The entries of one model. ``key`` changes with all that they depend on."""

    def __init__(self, key: str) -> None:
        self._key = key

    def _path(self, name: str) -> Path:
        return cache_folder() / f'{self._key}-{name}.cached'

    def has(self, name: str) -> bool:
        return os.path.isfile(self._path(name))

    def read(self, name: str) -> bytes | None:
        with suppress(OSError):
            stored = self._path(name).read_bytes()
            if _checksum(content := stored[:-_CHECKSUM]) == stored[-_CHECKSUM:]:
                with suppress(OSError):
                    self._path(name).touch()  # it is in use, so it is dropped last
                return content
        return None

    def write(self, name: str, content: bytes) -> None:
        path = self._path(name)
        scratch = path.with_name(f'{path.name}.{uuid.uuid4().hex}')  # other processes may be writing it too
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                with scratch.open('wb') as file:
                    file.writelines((content, _checksum(content)))
                scratch.replace(path)
            finally:
                scratch.unlink(missing_ok=True)
            _drop_oldest(path.parent)

    def get(self, name: str, make: Callable[[], bytes]) -> bytes:
        if (content := self.read(name)) is None:
            self.write(name, content := make())
        return content


class PerSize:
    """Makes a thing for a size when it is first asked for, from any thread."""

    def __init__(self, make: Callable[[Size], Any]) -> None:
        self._make, self._lock = make, threading.Lock()
        self._made: dict[Size, Any] = {}

    def __getitem__(self, size: Size) -> Any:
        with self._lock:
            if size not in self._made:
                self._made[size] = self._make(size)
            return self._made[size]


class Graphs:
    """``convert`` gives the graph. With ``has_fixed_window`` it is a file's, and there is nothing to cache."""

    def __init__(self, name: str, convert: Callable[[Size], bytes], cache: ModelCache, has_fixed_window: bool) -> None:
        self.name, self._convert, self.cache, self.has_fixed_window = name, convert, cache, has_fixed_window
        self._converting = threading.Lock()  # engines are compiled side by side

    @staticmethod
    def _entry(size: Size) -> str:
        return f'{size[0]}x{size[1]}.onnx'

    def is_ready(self, size: Size) -> bool:
        return self.has_fixed_window or self.cache.has(self._entry(size))

    def onnx(self, size: Size) -> bytes:
        if self.has_fixed_window:
            return self._convert(size)
        with self._converting:
            return self.cache.get(self._entry(size), lambda: self._convert(size))

    @contextmanager
    def loading(self) -> Iterator[None]:
        """Each engine has errors of its own."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            remedy = 'Export it again, or try another --engine' if self.has_fixed_window else 'Use --engine torch'
            raise InputError(f'This engine cannot load {self.name} ({first_line(error)}). {remedy}.') from error
