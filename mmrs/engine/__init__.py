"""The runner, loops, hooks and optimiser that our configs name."""

from .averaging import AverageWeightsHook
from .groups import GroupedConstructor
from .hooks import CurvesHook, SafeCheckpointHook, SafeLoadHook, SceneVisualizationHook
from .muon import MuonAdamW
from .optim import Bfloat16OptimWrapper, Float16OptimWrapper
from .runner import SceneRunner
from .scene_loops import SceneTestLoop, SceneValLoop
from .schedule import HeldPolyLR, TimedLR
from .settling import SettleNormsHook
from .timed_loop import TimedTrainLoop
from .train_loop import ResumableTrainLoop

__all__ = [
    'AverageWeightsHook',
    'Bfloat16OptimWrapper',
    'CurvesHook',
    'Float16OptimWrapper',
    'GroupedConstructor',
    'HeldPolyLR',
    'MuonAdamW',
    'ResumableTrainLoop',
    'SafeCheckpointHook',
    'SafeLoadHook',
    'SceneRunner',
    'SceneTestLoop',
    'SceneValLoop',
    'SceneVisualizationHook',
    'SettleNormsHook',
    'TimedLR',
    'TimedTrainLoop',
]
