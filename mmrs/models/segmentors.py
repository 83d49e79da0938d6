"""What mmseg's ``--tta`` flag wraps a model in."""

from collections.abc import Sequence

from mmseg.registry import MODELS
from torch import nn

from ..common.errors import require_choice
from ..common.limits import TTA_SCALES
from .layers.basic import Config

__all__ = ['SceneTTAModel']


@MODELS.register_module()
class SceneTTAModel(nn.Module):
    """Asks the scene loops to average each window over ``scales`` and ``symmetries``.

    Args:
        symmetries: 'none'; 'flips' for the image and its three mirrorings; 'all' for the square's eight.
    """

    def __init__(self, module: Config, scales: Sequence[float] = TTA_SCALES, symmetries: str = 'flips') -> None:
        super().__init__()
        require_choice('symmetries', symmetries, ('none', 'flips', 'all'))
        self.module = MODELS.build(module)
        self.scales, self.symmetries = tuple(scales), symmetries
