"""Scene datasets, their transforms and their samplers, in mmseg's registries."""

import importlib
from typing import Any

# Looked up on demand, so that preparing and scoring data do not import torch.
_MODULES = {
    'BandJitter': 'transforms',
    'DubaiSceneDataset': 'scenes',
    'EvenWindowSampler': 'sampler',
    'FromBGRArray': 'transforms',
    'ISAIDSceneDataset': 'scenes',
    'LoadRandomWindow': 'transforms',
    'LoadScene': 'transforms',
    'LoadSceneLabels': 'transforms',
    'LoveDASceneDataset': 'scenes',
    'PotsdamSceneDataset': 'scenes',
    'RandomAngle': 'transforms',
    'RandomSymmetry': 'transforms',
    'SceneDataset': 'scenes',
    'VaihingenSceneDataset': 'scenes',
    'WindowSampler': 'sampler',
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f'module {__name__!r} has no attribute {name!r}')
    return getattr(importlib.import_module(f'{__name__}.{_MODULES[name]}'), name)
