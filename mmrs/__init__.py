"""Segmentation of aerial and satellite imagery, as an extension of mmsegmentation.

Importing the package adds its models, datasets, metrics and runner to mmseg's registries.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .common.env import disable_telemetry, register_all, started_as_command
from .common.errors import InputError
from .version import __version__

if TYPE_CHECKING:
    from .apis import fit, load_model, predict_scene

__all__ = ['InputError', '__version__', 'fit', 'load_model', 'predict_scene', 'register_all']


def __getattr__(name: str) -> Any:
    if name in ('fit', 'load_model', 'predict_scene'):
        return getattr(importlib.import_module(f'{__name__}.apis'), name)
    raise AttributeError(f'module {__name__!r} has no attribute {name!r}')


disable_telemetry()

# torch takes seconds to import, so each command fills the registries itself, if it needs them.
if not started_as_command():
    register_all()
