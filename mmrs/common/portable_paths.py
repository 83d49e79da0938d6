"""Keeping a config's paths valid when its project folder is moved or sent.

A plain relative path in a config is relative to the current directory, as in mmseg. So the configs that mmrs writes
start their paths with mmengine's ``{{ fileDirname }}``. The expanded config that a run dumps holds absolute paths,
and records in ``dumped_in`` where it was written, from which :func:`follow_move` finds them again.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mmengine.config import Config

from .errors import logger
from .files import PathLike

PATH_KEYS = ('data_root', 'default_data_root', 'import_paths', 'checkpoint', 'pretrained', 'weights', 'load_from')
_CONFIG_FOLDER = '{{ fileDirname }}'


@dataclass(frozen=True, repr=False)
class Expression:
    """Python source, which is written into a config as it is."""

    text: str

    def __repr__(self) -> str:
        return self.text


def quote(text: object) -> str:
    """Return a string literal in which mmengine finds no ``{{ }}`` template and no reference to a base config.

    Class names and paths come from users, and must never be read as code.
    """
    return ascii(str(text)).replace('{', r'\x7b').replace('}', r'\x7d')


def replace_paths(settings: Any, replace: Callable[[str], Any]) -> None:
    """Replace in place each string under one of ``PATH_KEYS``, at any depth. Not all of them need be paths."""
    if isinstance(settings, dict | Config):
        for key, value in list(settings.items()):
            if key in PATH_KEYS and isinstance(value, str):
                settings[key] = replace(value)
            elif key in PATH_KEYS and isinstance(value, list | tuple):
                settings[key] = type(value)(replace(item) if isinstance(item, str) else item for item in value)
            else:
                replace_paths(value, replace)
    elif isinstance(settings, list | tuple):
        for item in settings:
            replace_paths(item, replace)


def _relative_path(path: str, folder: Path) -> str | None:
    """Return ``path`` relative to ``folder``, or None if they share no folder, so that they cannot move together."""
    # Links are kept where that gives the same file, since a project's data/ is often a link to a larger disk.
    for normalise in (os.path.abspath, os.path.realpath):
        target, start = Path(normalise(path)), Path(normalise(folder))
        if target.parts[:2] == start.parts[:2]:
            relative = os.path.relpath(target, start)
            if os.path.realpath(folder / relative) == os.path.realpath(path):
                return Path(relative).as_posix()
    return None


def anchor_path(path: str, folder: Path) -> Expression | str:
    """Return an absolute path as a config in ``folder`` should hold it. Any other string is returned as it is."""
    if not os.path.isabs(path) or (relative := _relative_path(path, folder)) is None:
        return path
    escaped = quote(f'"{relative}')[2:-1]  # the added " makes Python quote with ', and so escape each '
    # mmengine pastes the folder's name into the source, and triple quotes let that name hold a quote.
    return Expression(f"'''{_CONFIG_FOLDER}/{escaped}'''")


def tidy_path(path: str) -> str:
    """Remove each '..' from an absolute path, following links only where that matters."""
    if os.path.isabs(path) and '..' in Path(path).parts:
        tidy = os.path.normpath(path)
        return tidy if os.path.realpath(tidy) == os.path.realpath(path) else os.path.realpath(path)
    return path


def expand_anchors(settings: dict[str, Any], folder: Path) -> None:
    """Do what mmengine does with :func:`anchor_path`'s results, for a config that was parsed and not run."""
    replace_paths(settings, lambda path: tidy_path(path.replace(_CONFIG_FOLDER, os.path.abspath(folder))))


def moved_path(path: str, origin: PathLike, folder: PathLike) -> str:
    """Return where an absolute path is now, if it moved along when ``origin`` became ``folder``, or else the path."""
    if not os.path.isabs(path) or Path(path).drive != Path(origin).drive:
        return path
    moved = os.path.abspath(os.path.join(folder, os.path.relpath(path, origin)))
    return moved if os.path.exists(moved) else path


def _is_lost_fit_data(data_root: Path, folder: Path) -> bool:
    return (
        data_root.is_absolute() and data_root.name == 'data' and not data_root.exists() and (folder / 'data').is_dir()
    )


def follow_move(settings: Config | dict[str, Any], folder: PathLike) -> None:
    """Update the paths of a dumped config that now lies in ``folder``. Those that did not move along stay."""
    origin, folder = settings.pop('dumped_in', None), Path(os.path.abspath(folder))
    if 'fit' in settings and _is_lost_fit_data(data_root := Path(str(settings.get('data_root'))), folder):
        origin = origin or str(data_root.parent)  # the plans of earlier releases hold absolute paths, and no origin
    if not isinstance(origin, str):
        return
    twins = {}

    def follow(path: str) -> str:
        moved = moved_path(path, origin, folder)
        if os.path.exists(path) and not os.path.samefile(path, moved):
            twins[path] = moved
        return moved

    replace_paths(settings, follow)
    for old, new in twins.items():
        logger.warning(f'{folder} was copied or moved from {origin}, so {new} is used in place of {old}.')
    is_work_folder = (folder / 'last_checkpoint').is_file() or any(folder.glob('iter_*.pth'))
    if is_work_folder and Path(str(settings.get('work_dir'))).name == Path(origin).name:
        settings['work_dir'] = str(folder)
