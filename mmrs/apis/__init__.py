"""The Python interface: preparing, training, prediction, scoring, drawing and export."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..inference.model import SceneModel, load_model
    from .autofit import fit
    from .drawing import show
    from .export import export_model
    from .predict import predict_scene
    from .preparation import prepare_dataset
    from .results import Scores
    from .scoring import evaluate, sample_points

__all__ = [
    'SceneModel',
    'Scores',
    'evaluate',
    'export_model',
    'fit',
    'load_model',
    'predict_scene',
    'prepare_dataset',
    'sample_points',
    'show',
]
# Looked up on demand, so that the commands that prepare and score do not import torch.
_MODULES = {
    '..inference.model': ('SceneModel', 'load_model'),
    '.autofit': ('fit',),
    '.drawing': ('show',),
    '.export': ('export_model',),
    '.predict': ('predict_scene',),
    '.preparation': ('prepare_dataset',),
    '.results': ('Scores',),
    '.scoring': ('evaluate', 'sample_points'),
}


def __getattr__(name: str) -> Any:
    if module := next((module for module, names in _MODULES.items() if name in names), None):
        return getattr(importlib.import_module(module, __name__), name)
    raise AttributeError(f'module {__name__!r} has no attribute {name!r}')


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
