"""Building mmseg's ResNet as a part of one of our backbones."""

from mmseg.registry import MODELS
from torch import nn

from ..layers.basic import Config, guard_narrow_shortcuts
from ..pretrained.loading import converting


def build_resnet(defaults: Config, settings: Config) -> tuple[nn.Module, list[int]]:
    """The ResNet and the widths of the maps that it gives."""
    config = {**defaults, **settings}
    resnet = MODELS.build({**config, 'init_cfg': converting(config.get('init_cfg'))})
    guard_narrow_shortcuts(resnet)
    return resnet, [resnet.base_channels * resnet.block.expansion * 2**stage for stage in resnet.out_indices]
