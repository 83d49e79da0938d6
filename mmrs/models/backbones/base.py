"""Parts that several backbones share."""

from mmengine.model import BaseModule
from mmseg.registry import MODELS
from torch import Tensor, nn

from ..layers.basic import ConfigType, guard_narrow_shortcuts, to_feats
from ..layers.wiring import check_bands
from ..pretrained.loading import convert_pretrained_cfg


class StagedTransformer(BaseModule):
    """A hierarchical transformer: a patch embedding, then stages with downsampling between them.

    Each stage that has an entry in ``norms`` is an output.
    """

    in_channels: int
    patch_embed: nn.Module
    stages: nn.ModuleList
    downsamples: nn.ModuleList
    norms: nn.ModuleDict

    def run_stage(self, stage: int, tokens: Tensor) -> Tensor:
        return self.stages[stage](tokens)

    def forward(self, image: Tensor) -> tuple[Tensor, ...]:
        check_bands(self, image, self.in_channels)
        tokens, outputs = self.patch_embed(image), []
        for stage in range(len(self.stages)):
            tokens = self.run_stage(stage, self.downsamples[stage - 1](tokens) if stage else tokens)
            if str(stage) in self.norms:
                outputs.append(to_feats(self.norms[str(stage)](tokens)))
        return tuple(outputs)


def build_resnet(defaults: ConfigType, settings: ConfigType) -> tuple[nn.Module, list[int]]:
    """Build mmseg's ResNet, and return it with the channel count of each output."""
    config = {**defaults, **settings}
    resnet = MODELS.build({**config, 'init_cfg': convert_pretrained_cfg(config.get('init_cfg'))})
    guard_narrow_shortcuts(resnet)
    return resnet, [resnet.base_channels * resnet.block.expansion * 2**stage for stage in resnet.out_indices]
