"""Segmentation of aerial and satellite imagery, as an extension of mmsegmentation.

Importing the package adds its models, datasets, metrics and runner to mmseg's registries.
"""

from typing import TYPE_CHECKING, Any

from . import apis
from .common.env import disable_telemetry, register_all, started_as_command
from .common.errors import InputError
from .version import __version__

if TYPE_CHECKING:
    from .apis import evaluate, fit, load_model, predict_scene, prepare_dataset, sample_points, show

__all__ = [
    'InputError',
    '__version__',
    'evaluate',
    'fit',
    'load_model',
    'predict_scene',
    'prepare_dataset',
    'register_all',
    'sample_points',
    'show',
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(apis, name)
    raise AttributeError(f'module {__name__!r} has no attribute {name!r}')


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


disable_telemetry()

# torch takes seconds to import, so each command fills the registries itself, if it needs them.
if not started_as_command():
    register_all()
