"""The cache of converted models. If it is damaged or read-only, models are converted again."""

import os
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ...common.errors import InputError, first_line
from ...common.files import atomic_path
from .base import Size

_MAX_BYTES = 4 << 30
_CHECKSUM_BYTES = 4  # at the end of each file


def cache_folder() -> Path:
    default = Path(os.environ.get('XDG_CACHE_HOME') or os.path.expanduser('~/.cache'), 'mmrs')
    return Path(os.environ.get('MMRS_CACHE') or default, 'engines')


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(_CHECKSUM_BYTES, 'big')


def _evict(folder: Path) -> None:
    """Delete the least recently used entries beyond the size limit, but never the newest."""
    total = 0
    for index, path in enumerate(sorted(folder.glob('*.cached*'), key=lambda path: -path.stat().st_mtime)):
        total += path.stat().st_size
        if index and total > _MAX_BYTES:
            path.unlink()


class ModelCache:
    """A disk cache of a model's converted forms, by name. ``key`` changes with everything that they depend on."""

    def __init__(self, key: str) -> None:
        self._key = key

    def _path(self, name: str) -> Path:
        return cache_folder() / f'{self._key}-{name}.cached'

    def has(self, name: str) -> bool:
        return os.path.isfile(self._path(name))

    def read(self, name: str) -> bytes | None:
        with suppress(OSError):
            stored = self._path(name).read_bytes()
            if _checksum(content := stored[:-_CHECKSUM_BYTES]) == stored[-_CHECKSUM_BYTES:]:
                with suppress(OSError):
                    self._path(name).touch()  # so that it is evicted last
                return content
        return None

    def write(self, name: str, content: bytes) -> None:
        path = self._path(name)
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_path(path, concurrent=True, sync=False) as scratch, scratch.open('wb') as file:
                file.writelines((content, _checksum(content)))
            _evict(path.parent)

    def get(self, name: str, make: Callable[[], bytes]) -> bytes:
        """Return an entry, making and storing it first if it is missing."""
        if (content := self.read(name)) is None:
            self.write(name, content := make())
        return content


class MemoryCache(ModelCache):
    """A cache for a model that no later run could recognise."""

    def __init__(self) -> None:
        self._entries: dict[str, bytes] = {}

    def has(self, name: str) -> bool:
        return name in self._entries

    def read(self, name: str) -> bytes | None:
        return self._entries.get(name)

    def write(self, name: str, content: bytes) -> None:
        self._entries[name] = content


class SizeCache:
    """A thread-safe memo of one value for each window size."""

    def __init__(self, make: Callable[[Size], Any]) -> None:
        self._make, self._lock = make, threading.Lock()
        self._values: dict[Size, Any] = {}

    def __getitem__(self, size: Size) -> Any:
        with self._lock:
            if size not in self._values:
                self._values[size] = self._make(size)
            return self._values[size]


class OnnxGraphs:
    """A model's ONNX graph for each window size, converted once and then cached.

    Args:
        name: The model's file, for messages.
        convert: Returns the serialised graph for a window size.
        cache: Where graphs and compiled models are kept.
        has_fixed_window: The model is an ONNX file, so it has one size and needs no conversion.
    """

    def __init__(self, name: str, convert: Callable[[Size], bytes], cache: ModelCache, has_fixed_window: bool) -> None:
        self.name, self._convert, self.cache, self.has_fixed_window = name, convert, cache, has_fixed_window
        self._lock = threading.Lock()  # backends are compiled in parallel

    @staticmethod
    def _cache_name(size: Size) -> str:
        return f'{size[0]}x{size[1]}.onnx'

    def is_ready(self, size: Size) -> bool:
        return self.has_fixed_window or self.cache.has(self._cache_name(size))

    def onnx(self, size: Size) -> bytes:
        if self.has_fixed_window:
            return self._convert(size)
        with self._lock:
            return self.cache.get(self._cache_name(size), lambda: self._convert(size))

    @contextmanager
    def load_errors(self) -> Iterator[None]:
        """Turn whatever a backend raises while it loads the graph into an :class:`InputError`."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            remedy = 'Export it again, or try another --engine' if self.has_fixed_window else 'Use --engine torch'
            raise InputError(f'This engine cannot load {self.name} ({first_line(error)}). {remedy}.') from error
