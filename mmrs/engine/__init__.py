"""The runner, loops, hooks, optimisers and schedulers that mmrs adds to mmseg's registries."""

from .hooks.checkpoint import SafeCheckpointHook, SafeLoadHook
from .hooks.distillation import DistillationHook
from .hooks.precise_bn import SettleNormsHook
from .hooks.visualization import CurvesHook, SceneVisualizationHook, SceneVisualizer
from .hooks.weight_averaging import AverageWeightsHook
from .loops.scene_loops import SceneTestLoop, SceneValLoop
from .loops.train_loops import ResumableTrainLoop, TimedTrainLoop
from .optimizers.muon import MuonAdamW
from .optimizers.optimizer_constructor import GroupedConstructor
from .optimizers.schedulers import HeldPolyLR, TimedLR
from .optimizers.wrappers import Bfloat16OptimWrapper, Float16OptimWrapper
from .runner import SceneRunner

__all__ = [
    'AverageWeightsHook',
    'Bfloat16OptimWrapper',
    'CurvesHook',
    'DistillationHook',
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
    'SceneVisualizer',
    'SettleNormsHook',
    'TimedLR',
    'TimedTrainLoop',
]
