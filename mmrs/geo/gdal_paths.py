"""Reaching files whose names GDAL's bindings cannot pass on: those that are not UTF-8, or hold a line break.

Such a file is opened through a symlink in a temporary folder. Its siblings get links too, so GDAL finds its sidecars.
"""

import atexit
import os
import re
import shutil
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote, unquote_to_bytes

from ..common.errors import InputError, first_line, register_odd_name
from ..common.files import PathLike

_CONTROL = re.compile(r'[\x00-\x1f]')
_CLOCK_TICK = 2  # seconds: the coarsest step of a folder's modification time

_lock = threading.Lock()
_roots: dict[Path, Path] = {}  # for each real folder, the temporary one that holds its links
_listed_at: dict[Path, float] = {}  # for each real folder, its modification time when its files were linked


def is_plain(path: PathLike) -> bool:
    """Tell whether rasterio and pyogrio can take a path as it is."""
    text = os.fspath(path)
    try:
        return text.encode() == os.fsencode(text) and not _CONTROL.search(text)
    except UnicodeError:
        return False


def _link_name(name: str) -> str:
    """Percent-encode what is odd in a name. Names with the same stem keep the same stem."""
    return ''.join(char if is_plain(char) and char != '%' else quote(os.fsencode(char)) for char in name)


def _remove_root(root: Path, owner: int) -> None:
    if os.getpid() == owner:  # not a forked worker
        shutil.rmtree(root, ignore_errors=True)


def _root_for(folder: Path) -> Path:
    """Return a temporary folder, in which 'folder' is a link to ``folder`` and 'files' is for links to its files."""
    if folder not in _roots or not _roots[folder].is_dir():
        root = Path(tempfile.mkdtemp(prefix='mmrs-links-'))
        atexit.register(_remove_root, root, os.getpid())
        (root / 'folder').symlink_to(folder, target_is_directory=True)
        (root / 'files').mkdir()
        _roots[folder] = root
        _listed_at.pop(folder, None)
    return _roots[folder]


def _link_files(folder: Path, root: Path) -> None:
    """Bring the links up to date with the folder's files."""
    modified = folder.stat().st_mtime
    if _listed_at.get(folder) == modified:
        return
    is_settled = abs(time.time() - modified) > _CLOCK_TICK
    wanted = {_link_name(name): name for name in os.listdir(folder) if not is_plain(name)}
    present = set(os.listdir(root / 'files'))
    for link in present - wanted.keys():
        (root / 'files' / link).unlink(missing_ok=True)
    for link in wanted.keys() - present:
        with suppress(OSError):  # another worker was first, or this sibling's name is too long
            (root / 'files' / link).symlink_to(root / 'folder' / wanted[link])
    if is_settled:
        _listed_at[folder] = modified


def gdal_path(path: PathLike) -> Path:
    """Return a path by which GDAL reaches a file or folder: the path itself, or a link that lasts until exit.

    Any existing file can be read by it. A new file can be written by it only if its own name is plain.
    """
    if is_plain(path):
        return Path(path)
    register_odd_name(path)
    absolute = Path(path).absolute()
    try:
        with _lock:
            root = _root_for(absolute.parent)
            if is_plain(absolute.name):
                return root / 'folder' / absolute.name
            _link_files(absolute.parent, root)
        link = root / 'files' / _link_name(absolute.name)
        link.lstat()
    except OSError as error:
        cause = error.strerror or first_line(error)
        remedy = 'Rename it with plain letters' if absolute.exists() else 'Check the path'
        raise InputError(f'{path} cannot be passed to GDAL ({cause}). {remedy}.') from None
    return link


def real_path(name: str) -> str:
    """Undo :func:`gdal_path` in a name that GDAL reports, such as a sidecar's. Any other name is returned as it is."""
    for folder, root in list(_roots.items()):
        if name.startswith(prefix := f'{root / "folder"}{os.sep}'):
            return str(folder / name.removeprefix(prefix))
        if name.startswith(prefix := f'{root / "files"}{os.sep}'):
            return str(folder / os.fsdecode(unquote_to_bytes(name.removeprefix(prefix))))
    return name
