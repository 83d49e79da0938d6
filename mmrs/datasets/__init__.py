"""Scene datasets, their transforms and their samplers, in mmseg's registries."""

import importlib
from typing import Any

# Looked up on demand, so that preparing and scoring data do not import torch.
_MODULES = {
    'BandJitter': 'transforms',
    'ConvertedSceneDataset': 'converted',
    'DubaiSceneDataset': 'scene_datasets',
    'EvenWindowSampler': 'samplers',
    'FromBGRArray': 'transforms',
    'ISAIDSceneDataset': 'scene_datasets',
    'LoadRandomWindow': 'transforms',
    'LoadScene': 'transforms',
    'LoadSceneLabels': 'transforms',
    'LoveDASceneDataset': 'scene_datasets',
    'MixingWindowSampler': 'samplers',
    'PackObjectInputs': 'objects',
    'PotsdamSceneDataset': 'scene_datasets',
    'RandomAngle': 'transforms',
    'RandomSymmetry': 'transforms',
    'RestoreScene': 'transforms',
    'SceneDataset': 'scene_datasets',
    'VaihingenSceneDataset': 'scene_datasets',
    'WindowSampler': 'samplers',
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f'module {__name__!r} has no attribute {name!r}')
    return getattr(importlib.import_module(f'{__name__}.{_MODULES[name]}'), name)
