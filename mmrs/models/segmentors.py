"""The wrapper that mmseg's ``--tta`` flag puts around a model."""

from collections.abc import Sequence

from mmseg.registry import MODELS
from torch import nn

from ..common.errors import require_choice
from ..common.limits import TTA_SCALES
from .layers.basic import ConfigType

__all__ = ['SceneTTAModel']


@MODELS.register_module()
class SceneTTAModel(nn.Module):
    """Test-time augmentation: a wrapper that makes the scene loops average each window over scales and flips.

    Args:
        module: The config of the segmentor.
        scales: The factors by which each window is resized.
        symmetries: 'none'; 'flips' for the image and its three mirrorings; 'all' for the eight flips and rotations.
    """

    def __init__(self, module: ConfigType, scales: Sequence[float] = TTA_SCALES, symmetries: str = 'flips') -> None:
        super().__init__()
        require_choice('symmetries', symmetries, ('none', 'flips', 'all'))
        self.module = MODELS.build(module)
        self.scales, self.symmetries = tuple(scales), symmetries
