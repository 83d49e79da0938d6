"""How dataloader workers are started: never by a fork on macOS, and never where they would rerun the user's script."""

import ast
import inspect
import linecache
import multiprocessing
import platform
from types import FrameType
from typing import Any

from ..common.errors import logger

_WORKER_SETTINGS = ('persistent_workers', 'prefetch_factor', 'multiprocessing_context', 'timeout')


def with_safe_start_method(env_cfg: dict[str, Any]) -> dict[str, Any]:
    """Return ``env_cfg`` with 'spawn' in place of mmengine's 'fork' on macOS, where a fork after Metal can crash."""
    mp_cfg = env_cfg.get('mp_cfg') or {}
    if platform.system() != 'Darwin' or mp_cfg.get('mp_start_method', 'fork') != 'fork':
        return env_cfg
    return {**env_cfg, 'mp_cfg': {**mp_cfg, 'mp_start_method': 'spawn'}}


def _is_guarded(frame: FrameType) -> bool:
    """Tell whether a frame's line is under a test of ``__name__``, or after one that leaves. True if it is unknown."""
    try:
        tree = ast.parse(''.join(linecache.getlines(frame.f_code.co_filename)))
    except (SyntaxError, ValueError):
        return True
    for node in ast.walk(tree):
        if isinstance(node, ast.If) and '__name__' in (test := ast.unparse(node.test)):
            last_line = tree.body[-1].end_lineno if '!=' in test else node.end_lineno
            if node.lineno <= frame.f_lineno <= (last_line or 0):
                return True
    return not tree.body


def find_unguarded_script() -> str | None:
    """Return the main script, if a spawned process would get to this call again by importing it."""
    frame = inspect.currentframe()
    while frame:
        names = frame.f_globals
        if names.get('__name__') == '__main__':
            # multiprocessing imports neither a notebook nor a package's __main__.py.
            is_package = getattr(names.get('__spec__'), 'name', '').rpartition('.')[2] == '__main__'
            if is_package or not names.get('__file__') or _is_guarded(frame):
                return None
            if frame.f_code.co_name == '<module>':
                return names['__file__']
        frame = frame.f_back
    return None


def _get_start_method(loader_cfg: dict[str, Any]) -> str:
    context = loader_cfg.get('multiprocessing_context')
    if context:
        return context if isinstance(context, str) else context.get_start_method()
    return multiprocessing.get_start_method(allow_none=True) or multiprocessing.get_all_start_methods()[0]


def with_safe_workers(loader_cfg: dict[str, Any]) -> dict[str, Any]:
    """Return a dataloader's config, without workers if each of them would run the user's script again."""
    if not loader_cfg.get('num_workers') or _get_start_method(loader_cfg) == 'fork':
        return loader_cfg
    if (script := find_unguarded_script()) is None:
        return loader_cfg
    logger.warning(
        f'Loading data without workers, which may be slower, since each would run {script} again. '
        "To use them, put the script's calls under `if __name__ == '__main__':`."
    )
    return {**{key: value for key, value in loader_cfg.items() if key not in _WORKER_SETTINGS}, 'num_workers': 0}
