"""The files of a download, at any depth of folders and zips.

Members are only ever read. Their names never become paths, so none can be written anywhere.
"""

import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from rasterio.io import DatasetReader, MemoryFile

from ..common import limits
from ..common.errors import InputError, first_line
from ..common.files import fingerprint, is_hidden, visible_files
from ..geo.raster import open_raster
from ..geo.remote import is_remote, remote_fingerprint
from .byte_sources import ByteSource, Cursor, FileBytes, InflatedBytes, SlicedBytes

_LOCAL_HEADER = struct.Struct('<26xHH')
_SMALL_ARCHIVE = 256 << 20


@contextmanager
def _unpacking(name: object) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, struct.error, EOFError, UnicodeDecodeError) as error:
        raise InputError(f'{name} is damaged or incomplete ({first_line(error)}). Download it again.') from error
    except (NotImplementedError, RuntimeError) as error:
        raise InputError(f'{name} cannot be read ({first_line(error)}). Unpack it, and give the folder.') from error


@dataclass(frozen=True)
class Member:
    """A file on disk, or one inside an archive."""

    path: Path  # for messages; through an archive as if it were a folder
    folders: tuple[str, ...]  # and archives, from the source down
    archive: zipfile.ZipFile | None = None
    info: zipfile.ZipInfo | None = None

    def __str__(self) -> str:
        return str(self.path)

    @property
    def fingerprint(self) -> str:
        if is_remote(self.path):
            return remote_fingerprint(self.path)
        return f'{self.info.file_size}:{self.info.CRC}' if self.info else fingerprint(self.path)

    def read_bytes(self) -> bytes:
        if self.archive is None or self.info is None:
            return self.path.read_bytes()
        if self.info.file_size > limits.MAX_MEMBER_BYTES:
            raise InputError(
                f'{self} unpacks to {self.info.file_size:,} bytes, past the limit of {limits.MAX_MEMBER_BYTES:,} '
                'for a file in an archive. If it is genuine, unpack it and give the folder.'
            )
        if self.info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f'{self} is compressed by another method than deflate. Unpack it, and give the folder.')
        with _unpacking(self), self.archive.open(self.info) as file:
            # With a size, zipfile stops unpacking at what the member declared.
            return file.read(self.info.file_size + 1)

    @contextmanager
    def open(self) -> Iterator[DatasetReader]:
        if self.archive is None:
            with open_raster(self.path) as raster:
                yield raster
        else:
            content = self.read_bytes()
            if not content.startswith((b'II', b'MM', b'\x89PNG', b'\xff\xd8')):  # a VRT could name any file
                raise InputError(f'{self} is not a TIFF, PNG or JPEG. Download the archive again.')
            with MemoryFile(content) as memory, open_raster(memory.name, self.path) as raster:
                yield raster


def _inner_archive(outer: ByteSource, member: Member, info: zipfile.ZipInfo) -> ByteSource:
    expands = info.file_size > max(_SMALL_ARCHIVE, limits.MAX_INNER_ARCHIVE_EXPANSION * info.compress_size)
    if expands or info.file_size > limits.MAX_INNER_ARCHIVE_BYTES:
        raise InputError(
            f'{member} unpacks from {info.compress_size:,} to {info.file_size:,} bytes, past the limit for an archive '
            'in an archive. If it is genuine, unpack the outer one and give the folder.'
        )
    if info.flag_bits & 1 or info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise NotImplementedError('it is encrypted, or compressed by another method than deflate')
    lengths = _LOCAL_HEADER.unpack(outer.read_at(info.header_offset, _LOCAL_HEADER.size))
    stored = SlicedBytes(outer, info.header_offset + _LOCAL_HEADER.size + sum(lengths), info.compress_size)
    return stored if info.compress_type == zipfile.ZIP_STORED else InflatedBytes(stored, info.file_size)


class _Search:
    def __init__(self, skip: Callable[[Member], bool], suffixes: Sequence[str]) -> None:
        self.skip, self.suffixes = skip, suffixes
        self.found: list[Member] = []
        self._entries = self._inner_archives = 0

    def visit(self, member: Member, outer: ByteSource | None = None, depth: int = 1) -> None:
        if member.path.suffix.lower() not in self.suffixes or self.skip(member):
            self.found.append(member)
            return
        self._inner_archives += depth > 1
        if depth > limits.MAX_ARCHIVE_DEPTH or self._inner_archives > limits.MAX_INNER_ARCHIVES:
            raise InputError(
                f'{member} is past the limit of {limits.MAX_INNER_ARCHIVES} archives in archives, nested at most '
                f'{limits.MAX_ARCHIVE_DEPTH} deep. Unpack the outer ones, and give the folder.'
            )
        with _unpacking(member):
            source = _inner_archive(outer, member, member.info) if outer and member.info else FileBytes(member.path)
            archive = zipfile.ZipFile(Cursor(source))
        self._entries += len(archive.infolist())
        if self._entries > limits.MAX_ARCHIVE_MEMBERS:
            raise InputError(
                f'{member} takes the count past {limits.MAX_ARCHIVE_MEMBERS:,} files. Give the dataset alone.'
            )
        for info in archive.infolist():
            parts = [part for part in info.filename.replace('\\', '/').split('/') if part not in ('', '.')]
            if parts and not info.is_dir() and not any(map(is_hidden, parts)):
                folders = (*member.folders, member.path.name, *parts[:-1])
                self.visit(Member(member.path.joinpath(*parts), folders, archive, info), source, depth + 1)


def find_members(
    sources: Sequence[Path], skip: Callable[[Member], bool] = lambda archive: False, suffixes: Sequence[str] = ('.zip',)
) -> list[Member]:
    """Every file under the sources. An archive that ``skip`` names is listed, but not opened."""
    search = _Search(skip, suffixes)
    for source in sources:
        if not source.exists():
            raise InputError(
                f'{source}: no such file or folder. Give the download: a zip, or a folder of zips or files.'
            )
        for path in visible_files(source) if source.is_dir() else [source]:
            search.visit(Member(path, path.relative_to(source).parts[:-1]))
    return search.found
