"""Converted models, kept between runs. A cache that is damaged, or cannot be written, costs only time."""

import os
import uuid
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

_MOST_BYTES = 4 << 30
_CHECKSUM = 4  # bytes, at the end of each file


def cache_folder() -> Path:
    usual = Path(os.environ.get('XDG_CACHE_HOME') or os.path.expanduser('~/.cache'), 'mmrs')
    return Path(os.environ.get('MMRS_CACHE') or usual, 'engines')


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(_CHECKSUM, 'big')


def _drop_oldest(folder: Path) -> None:
    total = 0
    for number, path in enumerate(sorted(folder.glob('*.cached*'), key=lambda path: -path.stat().st_mtime)):
        total += path.stat().st_size
        if number and total > _MOST_BYTES:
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
