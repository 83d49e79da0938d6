"""The runner, loops and hooks that our configs name."""

from .hooks import CurvesHook, SafeCheckpointHook, SafeLoadHook, SceneVisualizationHook
from .optim import Bfloat16OptimWrapper
from .runner import SceneRunner
from .scene_loops import SceneTestLoop, SceneValLoop
from .train_loop import ResumableTrainLoop

__all__ = [
    'Bfloat16OptimWrapper',
    'CurvesHook',
    'ResumableTrainLoop',
    'SafeCheckpointHook',
    'SafeLoadHook',
    'SceneRunner',
    'SceneTestLoop',
    'SceneValLoop',
    'SceneVisualizationHook',
]
