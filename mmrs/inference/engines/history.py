"""What earlier runs have learned of a model's speed on this machine."""

from collections.abc import Sequence

import torch

from ...common.devices import most_threads
from ...common.stack import installed_version
from .cache import ModelCache
from .catalog import Way
from .graphs import Size


class History:
    """Speed does not depend on the imagery, so a win holds until the machine or one of the ``rivals`` changes."""

    def __init__(self, cache: ModelCache, window: Size, rivals: Sequence[str]) -> None:
        self._cache, self._size = cache, f'{window[0]}x{window[1]}'
        self._rivals = '-'.join(f'{name}{installed_version(name)}' for name in rivals)
        self._machine = f'{torch.backends.cpu.get_cpu_capability()}-{most_threads()}'
        self._entry_of_compiling = f'{self._size}-seconds-to-compile'

    def _entry_of_win(self, way: Way) -> str:
        return f'{self._size}-{way.engine}-{way.precision}-won-{self._rivals}-{self._machine}'

    def note_win(self, way: Way) -> None:
        self._cache.write(self._entry_of_win(way), b'')

    def has_won(self, way: Way) -> bool:
        return self._cache.has(self._entry_of_win(way))

    def note_compiling(self, seconds: float) -> None:
        """Only the first time counts. Later runs may load what was compiled, which is quicker."""
        self._cache.get(self._entry_of_compiling, lambda: b'%f' % seconds)

    @property
    def seconds_to_compile(self) -> float:
        return float(self._cache.read(self._entry_of_compiling) or 0)
