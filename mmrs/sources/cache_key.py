"""Cache keys, by which a stored result is recognised as made from the same inputs.

Prepared datasets, maps and fit folders store these keys. So their form must not change, and a new setting must add
nothing to a key while it is at its default.
"""

import hashlib
import os
from pathlib import Path

from ..common.files import PathLike
from ..geo.remote import is_remote, remote_version


def file_key(path: PathLike) -> str:
    """Return a string that changes when the file does, without reading it. A remote file must have been opened."""
    if is_remote(path):
        return f'{path}:{remote_version(path)}'
    if os.path.isdir(path):  # a Zarr store, whose own time does not follow its chunks'
        files = sorted(file for file in Path(path).rglob('*') if file.is_file())
        return cache_key([(file.relative_to(path).as_posix(), file_key(file)) for file in files])
    status = os.stat(path)
    return f'{status.st_size}:{status.st_mtime_ns}'


def cache_key(parts: object, length: int = 32) -> str:
    """Hash the ``repr`` of everything that a result depends on into ``length`` hexadecimal digits."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:length]
