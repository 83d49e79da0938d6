"""Segmentation of aerial and satellite imagery, as an extension of mmsegmentation.

Importing the package adds its models, datasets, metrics and runner to mmseg's registries.
"""

import gc
import importlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .common.errors import InputError
from .common.stack import load_stack
from .version import __version__

if TYPE_CHECKING:
    from .apis import fit, load_model, predict_scene

__all__ = ['InputError', '__version__', 'fit', 'load_model', 'predict_scene', 'register_all']


def register_all() -> None:
    """Check the mmseg stack and fill its registries. ``import mmrs`` has done so already."""
    # Importing makes a million objects and no garbage. Searching them for some takes a quarter of the time.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        load_stack()
        for package in ('models', 'datasets.scenes', 'evaluation.metric', 'engine'):
            importlib.import_module(f'{__name__}.{package}')
    finally:
        if _started_as_command() and not gc.get_freeze_count():
            gc.freeze()  # the process is ours, so they need never be searched, even at its exit
        if was_collecting:
            gc.enable()


def __getattr__(name: str) -> Any:
    if name in ('fit', 'load_model', 'predict_scene'):
        return getattr(importlib.import_module(f'{__name__}.apis'), name)
    raise AttributeError(f'module {__name__!r} has no attribute {name!r}')


def _started_as_command() -> bool:
    program = sys.argv[0] if sys.argv else ''
    if program == '-m':
        program = sys.orig_argv[-len(sys.argv)]
    return Path(program).stem == 'mmrs'


# torch takes seconds to import, so the command line registers only when a command needs it.
if not _started_as_command():
    register_all()
