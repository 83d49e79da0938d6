"""Importing the modules that a config names in ``custom_imports``, from beside the config if they lie there."""

import ast
import importlib
import importlib.util
import os
import sys
import sysconfig
import traceback
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from .errors import InputError, first_line, format_list, logger
from .shell import advise_variable

_LIBRARIES = ('mmrs', 'mmseg', 'mmengine', 'mmcv', 'mmpretrain')  # a folder of such a name is a clone, or holds configs
_added_folders: set[str] = set()  # those that configs have put on sys.path


def list_imports(config: Mapping[str, Any], source: object) -> list[str]:
    """Return the names in a config's ``custom_imports``."""
    settings = config.get('custom_imports') or {}
    names = settings.get('imports') or [] if isinstance(settings, Mapping) else None
    names = [names] if isinstance(names, str) else names
    if (
        not isinstance(names, list | tuple)
        or not all(isinstance(name, str) for name in names)
        or set(settings) - {'imports', 'allow_failed_imports'}
    ):
        raise InputError(f"custom_imports in {source} must have the form dict(imports=['my_module']).")
    return list(names)


def is_own_module(name: str) -> bool:
    """Tell whether a module is neither of mmrs nor of the mmseg stack."""
    return name.partition('.')[0] not in _LIBRARIES


def has_own_modules(config: Mapping[str, Any]) -> bool:
    return any(map(is_own_module, list_imports(config, 'the config')))


def _find_in(folder: Path, name: str) -> Path | None:
    """Return the file of a module or package in ``folder``, or the folder of a package with no ``__init__.py``."""
    location = folder
    for part in name.split('.'):
        if (spec := PathFinder.find_spec(part, [str(location)])) is None:
            return None
        location /= part
    return Path(spec.origin) if spec and spec.origin else location


def _find_installed(name: str) -> Path | None:
    """Return the file that importing a top-level name would give, or has given."""
    if name in sys.modules:
        origin = getattr(sys.modules[name], '__file__', None)
    else:
        spec = importlib.util.find_spec(name)
        origin = spec.origin if spec and spec.has_location else None
    return Path(origin) if origin else None


def _read_code(path: Path) -> list[bytes]:
    files = sorted(path.parent.rglob('*.py')) if path.name == '__init__.py' else [path]
    return [file.read_bytes() for file in files]


def _list_imported_names(code: bytes, package: str | None) -> Iterator[str]:
    """Yield each name in a module's import statements that may be another module."""
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                yield (base := importlib.util.resolve_name('.' * node.level + (node.module or ''), package))
                yield from (f'{base}.{alias.name}' for alias in node.names)


def read_own_code(names: Iterable[str]) -> list[bytes]:
    """Return the source of the user's own among these imported modules, and of their own that those import."""
    installed = [os.path.realpath(sysconfig.get_path(kind)) for kind in ('stdlib', 'purelib', 'platlib')]
    pending, found = set(names), {}
    while pending:
        module = sys.modules.get(name := pending.pop())
        path = Path(getattr(module, '__file__', None) or '').resolve()
        is_installed = any(map(path.is_relative_to, installed)) or {'site-packages', 'dist-packages'} & set(path.parts)
        if name not in found and is_own_module(name) and path.suffix == '.py' and not is_installed:
            with suppress(OSError, SyntaxError):
                found[name] = path.read_bytes()
                pending.update(_list_imported_names(found[name], getattr(module, '__package__', None)))
    return [found[name] for name in sorted(found)]


def _is_hidden(own: Path, top_level: str, source: object) -> bool:
    """Tell whether another module of the same name is imported in place of ``own``, and report it if so."""
    other = _find_installed(top_level)
    if other is None or not other.is_file() or (own.is_file() and _read_code(other) == _read_code(own)):
        return False
    clash = f'{source} imports {top_level}, which is both {own} and {other}.'
    if _added_folders.intersection(map(str, other.parents[:2])):
        raise InputError(f'{clash} One process cannot hold both. Rename one of them, and its entry in custom_imports.')
    logger.warning(f'{clash} The second is used, since it is on PYTHONPATH or installed. Rename the first to use it.')
    return True


def extend_import_path(folder: str) -> None:
    if folder not in sys.path:
        # Appended, so that a config named timm.py hides no library. Spawned dataloader workers get sys.path too.
        sys.path.append(folder)
        _added_folders.add(folder)


def _add_folder(name: str, folders: Sequence[Path], configs: Sequence[Path], source: object) -> Path | None:
    """Put the first of ``folders`` that holds the module on ``sys.path``, and return it."""
    top_level = name.partition('.')[0]
    for folder in folders:
        if top_level in _LIBRARIES or (found := _find_in(folder, name)) is None:
            continue
        if found in configs:  # a config that is named after the module
            continue
        if _is_hidden(_find_in(folder, top_level) or found, top_level, source):
            return None
        extend_import_path(str(folder))
        return folder
    return None


def _describe_missing(name: str, folders: Sequence[Path], configs: Sequence[Path]) -> str:
    if name.endswith('.py') or '/' in name or '\\' in name or name.startswith('.'):
        return "Give a module's name, such as 'my_head' or 'my_package.heads', and not a path."
    if any(_find_in(folder, name) in configs for folder in folders):
        return 'The file of that name is the config itself. Give the module and the config different names.'
    searched = f'It is not in {format_list(folders)}, nor installed, nor on PYTHONPATH.'
    nearby = [Path.cwd(), *(path for folder in folders for path in (*folder.parents[:2], *_list_subfolders(folder)))]
    if folder := next((folder for folder in nearby if _find_in(folder, name)), None):
        return (
            f'{searched} It is in {folder}, so {advise_variable("PYTHONPATH", folder)}\nOr move it beside the config.'
        )
    return f'{searched} Check the name, move the module beside the config, or add its folder to PYTHONPATH.'


def _list_subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob('*') if os.path.isdir(path))


def _describe_failure(name: str, error: Exception, folders: Sequence[Path], configs: Sequence[Path]) -> str:
    """Return the cause and the remedy. mmengine's message has neither, since it quotes only the module's name."""
    missing = error.name if isinstance(error, ModuleNotFoundError) else None
    if name.startswith('.') or (missing and f'{name}.'.startswith(f'{missing}.')):
        return f'there is no such module. {_describe_missing(name, folders, configs)}'
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == '<module>']
    where = f' ({frames[-1].filename}, line {frames[-1].lineno})' if frames else ''
    if isinstance(error, SyntaxError):
        where = ''  # its message has the place
    remedy = f'Install {missing}, or add its folder to PYTHONPATH.' if missing else 'Correct the module.'
    return f'{type(error).__name__}: {first_line(error)}{where}. {remedy} Set MMRS_DEBUG=1 to see the traceback.'


def import_custom_modules(config: Any, files: Iterable[Path]) -> None:
    """Import a config's ``custom_imports``. Never call it on a config that came out of a checkpoint.

    Modules are looked for beside each of ``files``, the config and its bases, and in its ``import_paths``. The folders
    that held any are added to that key, so that a copy of the expanded config finds them from wherever it is written.
    """
    configs = [Path(os.path.abspath(file)) for file in files]
    listed = config.get('import_paths') or []
    listed = [os.path.abspath(path) for path in ([listed] if isinstance(listed, str) else listed)]
    folders = list(dict.fromkeys([*map(Path, listed), *(file.parent for file in configs)]))
    source = config.filename
    importlib.invalidate_caches()
    names = list_imports(config, source)
    # All folders are added first, since one module may import another.
    used = [_add_folder(name, folders, configs, source) for name in names if not name.startswith('.')]
    for folder in listed:
        extend_import_path(folder)
    for name in names:
        try:
            importlib.import_module(name)
        except Exception as error:
            message = f'{source} cannot import {name!r}: {_describe_failure(name, error, folders, configs)}'
            if not (isinstance(error, ImportError) and config.custom_imports.get('allow_failed_imports')):
                raise InputError(message) from error
            logger.warning(message)
    if any(used):
        config.import_paths = list(dict.fromkeys([*listed, *(str(folder) for folder in used if folder)]))
