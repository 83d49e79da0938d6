"""Segmentation metrics, each dataset's evaluation protocols, and the HTML report."""

import importlib
from typing import Any

from .confusion import confusion_matrix, scores

__all__ = ['SceneMetric', 'confusion_matrix', 'scores']


def __getattr__(name: str) -> Any:
    if name != 'SceneMetric':
        raise AttributeError(f'module {__name__!r} has no attribute {name!r}')
    # Imported lazily, so that scoring saved predictions does not import torch.
    return importlib.import_module(f'{__name__}.metric').SceneMetric
