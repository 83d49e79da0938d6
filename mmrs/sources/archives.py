"""Listing and reading files at any depth of folders and nested zips, without unpacking them to disk.

Members are only ever read. Their names never become paths, so none can be written anywhere.
"""

import bisect
import io
import struct
import threading
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from rasterio.io import DatasetReader, MemoryFile

from ..common import limits
from ..common.errors import InputError, first_line
from ..common.files import is_hidden, visible_files
from ..geo.raster import open_raster
from .cache_key import file_key
from .records import record_raster

_BLOCK = 1 << 18  # compressed bytes per read
_SNAPSHOT_EVERY = 4 << 20  # output bytes between snapshots of the decompressor
_LOCAL_HEADER = struct.Struct('<26xHH')  # ends with the lengths of the member's name and extra field
_SMALL_ARCHIVE = 256 << 20  # up to this many bytes, an inner archive may have any compression ratio


class ByteSource(Protocol):
    """Bytes that can be read at any offset."""

    size: int

    def read_at(self, offset: int, count: int) -> bytes: ...


class FileBytes:
    """The bytes of a file on disk."""

    def __init__(self, path: Path) -> None:
        self.path, self.size = path, path.stat().st_size

    def read_at(self, offset: int, count: int) -> bytes:
        with self.path.open('rb') as file:
            file.seek(offset)
            return file.read(count)


class SlicedBytes:
    """A range of another source, such as a member of a zip."""

    def __init__(self, source: ByteSource, start: int, size: int) -> None:
        self.source, self.start, self.size = source, start, size

    def read_at(self, offset: int, count: int) -> bytes:
        return self.source.read_at(self.start + offset, max(0, min(count, self.size - offset)))


class InflatedBytes:
    """A decompressed deflate stream. Snapshots of the decompressor let a read start near its offset."""

    def __init__(self, source: ByteSource, size: int) -> None:
        self.source, self.size = source, size
        # Each is (output offset, input offset, decompressor).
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


class _SeekableFile(io.RawIOBase):
    """A seekable file over a :class:`ByteSource`, for ``zipfile``."""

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


@contextmanager
def _zip_errors(name: object) -> Iterator[None]:
    """Turn zipfile's and zlib's errors into an :class:`InputError` that names the archive."""
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, struct.error, EOFError, UnicodeDecodeError) as error:
        raise InputError(f'{name} is damaged or incomplete ({first_line(error)}). Download it again.') from error
    except (NotImplementedError, RuntimeError) as error:
        raise InputError(f'{name} cannot be read ({first_line(error)}). Unpack it, and give the folder.') from error


@dataclass(frozen=True)
class ArchivePath:
    """A file on disk, or one inside an archive."""

    path: Path  # for a file in an archive, such as labels.zip/roads.shp
    folders: tuple[str, ...]  # the folders and archives between the user's path and the file
    archive: zipfile.ZipFile | None = None
    info: zipfile.ZipInfo | None = None

    def __str__(self) -> str:
        return str(self.path)

    @property
    def cache_key(self) -> str:
        return f'{self.info.file_size}:{self.info.CRC}' if self.info else file_key(self.path)

    def record(self) -> str:
        """Return the record of a raster with its sidecars. In an archive it has none, and a checksum."""
        return self.cache_key if self.info else record_raster(self.path)

    def read_bytes(self) -> bytes:
        if self.archive is None or self.info is None:
            return self.path.read_bytes()
        if self.info.file_size > limits.MAX_MEMBER_BYTES:
            raise InputError(
                f'{self} unpacks to {self.info.file_size:,} bytes, past the limit of {limits.MAX_MEMBER_BYTES:,} '
                'for a file in an archive. If it is genuine, unpack it and give the folder.'
            )
        if self.info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f'{self} is compressed by a method other than deflate. Unpack it, and give the folder.')
        with _zip_errors(self), self.archive.open(self.info) as file:
            # Given a size, zipfile unpacks no more than the member declares, which defeats zip bombs.
            return file.read(self.info.file_size + 1)

    @contextmanager
    def open(self) -> Iterator[DatasetReader]:
        if self.archive is None:
            with open_raster(self.path) as raster:
                yield raster
        else:
            content = self.read_bytes()
            if not content.startswith((b'II', b'MM', b'\x89PNG', b'\xff\xd8')):  # a VRT could read any file
                raise InputError(f'{self} is not a TIFF, PNG or JPEG. Download the archive again.')
            with MemoryFile(content) as memory, open_raster(memory.name, self.path) as raster:
                yield raster


def _open_inner_archive(outer: ByteSource, member: ArchivePath, info: zipfile.ZipInfo) -> ByteSource:
    max_expanded = max(_SMALL_ARCHIVE, limits.MAX_INNER_ARCHIVE_EXPANSION * info.compress_size)
    if info.file_size > min(max_expanded, limits.MAX_INNER_ARCHIVE_BYTES):
        raise InputError(
            f'{member} unpacks from {info.compress_size:,} to {info.file_size:,} bytes, past the limit for an archive '
            'in an archive. If it is genuine, unpack the outer one and give the folder.'
        )
    if info.flag_bits & 1 or info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise NotImplementedError('it is encrypted, or compressed by a method other than deflate')
    lengths = _LOCAL_HEADER.unpack(outer.read_at(info.header_offset, _LOCAL_HEADER.size))
    stored = SlicedBytes(outer, info.header_offset + _LOCAL_HEADER.size + sum(lengths), info.compress_size)
    return stored if info.compress_type == zipfile.ZIP_STORED else InflatedBytes(stored, info.file_size)


class _ArchiveWalker:
    """A recursive walk through archives, within the limits on their depth and number of members."""

    def __init__(self, skip: Callable[[ArchivePath], bool], suffixes: Sequence[str]) -> None:
        self.skip, self.suffixes = skip, suffixes
        self.paths: list[ArchivePath] = []
        self._member_count = self._inner_archive_count = 0

    def visit(self, member: ArchivePath, outer: ByteSource | None = None, depth: int = 1) -> None:
        if member.path.suffix.lower() not in self.suffixes or self.skip(member):
            self.paths.append(member)
            return
        self._inner_archive_count += depth > 1
        if depth > limits.MAX_ARCHIVE_DEPTH or self._inner_archive_count > limits.MAX_INNER_ARCHIVES:
            raise InputError(
                f'{member} is past the limit of {limits.MAX_INNER_ARCHIVES} archives in archives, nested at most '
                f'{limits.MAX_ARCHIVE_DEPTH} deep. Unpack the outer ones, and give the folder.'
            )
        with _zip_errors(member):
            source = (
                _open_inner_archive(outer, member, member.info) if outer and member.info else FileBytes(member.path)
            )
            archive = zipfile.ZipFile(_SeekableFile(source))
        self._member_count += len(archive.infolist())
        if self._member_count > limits.MAX_ARCHIVE_MEMBERS:
            raise InputError(
                f'With {member}, the archives are past the limit of {limits.MAX_ARCHIVE_MEMBERS:,} files. '
                'Give only the archives of the dataset.'
            )
        for info in archive.infolist():
            parts = [part for part in info.filename.replace('\\', '/').split('/') if part not in ('', '.')]
            if parts and not info.is_dir() and not any(map(is_hidden, parts)):
                folders = (*member.folders, member.path.name, *parts[:-1])
                self.visit(ArchivePath(member.path.joinpath(*parts), folders, archive, info), source, depth + 1)


def list_archive_paths(
    sources: Sequence[Path],
    skip: Callable[[ArchivePath], bool] = lambda archive: False,
    suffixes: Sequence[str] = ('.zip',),
) -> list[ArchivePath]:
    """List every file under the sources. An archive for which ``skip`` is true is listed, but not opened."""
    walker = _ArchiveWalker(skip, suffixes)
    for source in sources:
        if not source.exists():
            raise InputError(
                f'{source}: no such file or folder. Give the download: a zip, or a folder of zips or files.'
            )
        for path in visible_files(source) if source.is_dir() else [source]:
            walker.visit(ArchivePath(path, path.relative_to(source).parts[:-1]))
    return walker.paths
