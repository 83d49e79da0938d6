"""Random access to a zip inside a zip, stored or deflated, with no copy of it on disk."""

import bisect
import io
import threading
import zlib
from pathlib import Path
from typing import Any, Protocol

_BLOCK = 1 << 18
_SNAPSHOT_EVERY = 4 << 20


class ByteSource(Protocol):
    size: int

    def read_at(self, offset: int, count: int) -> bytes: ...


class FileBytes:
    def __init__(self, path: Path) -> None:
        self.path, self.size = path, path.stat().st_size

    def read_at(self, offset: int, count: int) -> bytes:
        with self.path.open('rb') as file:
            file.seek(offset)
            return file.read(count)


class SlicedBytes:
    def __init__(self, source: ByteSource, start: int, size: int) -> None:
        self.source, self.start, self.size = source, start, size

    def read_at(self, offset: int, count: int) -> bytes:
        return self.source.read_at(self.start + offset, max(0, min(count, self.size - offset)))


class InflatedBytes:
    """A deflate stream. Snapshots of the decompressor let a read start near its offset, not at the top."""

    def __init__(self, source: ByteSource, size: int) -> None:
        self.source, self.size = source, size
        self._snapshots: list[tuple[int, int, Any]] = [(0, 0, zlib.decompressobj(-zlib.MAX_WBITS))]
        self._lock = threading.Lock()

    def read_at(self, offset: int, count: int) -> bytes:
        end = min(offset + count, self.size)
        with self._lock:
            nearest = bisect.bisect_right(self._snapshots, offset, key=lambda snapshot: snapshot[0]) - 1
            position, consumed, inflater = self._snapshots[nearest]
            inflater = inflater.copy()
        parts = []
        while position < end and not inflater.eof:
            block = self.source.read_at(consumed, _BLOCK)
            data = inflater.decompress(block, _SNAPSHOT_EVERY)
            if not block and not data:
                break
            consumed += len(block) - len(inflater.unconsumed_tail)
            parts.append(data[max(0, offset - position) : end - position])
            position += len(data)
            with self._lock:
                if position >= self._snapshots[-1][0] + _SNAPSHOT_EVERY:
                    self._snapshots.append((position, consumed, inflater.copy()))
        return b''.join(parts)


class Cursor(io.RawIOBase):
    """A :class:`ByteSource` as the seekable file that ``zipfile`` wants."""

    def __init__(self, source: ByteSource) -> None:
        self._source, self._position = source, 0

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._source.size)[whence]
        if position < 0:
            raise OSError('the archive is too short')
        self._position = position
        return position

    def read(self, size: int = -1) -> bytes:
        data = self._source.read_at(self._position, self._source.size - self._position if size < 0 else size)
        self._position += len(data)
        return data
