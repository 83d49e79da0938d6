"""A model as an ONNX graph for each size of window: given as a file, or converted once and then cached."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ...common.errors import InputError, first_line
from .cache import ModelCache

Size = tuple[int, int]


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
