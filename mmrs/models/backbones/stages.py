"""The forward pass that hierarchical transformers share."""

from mmengine.model import BaseModule
from torch import Tensor, nn

from ..layers.basic import to_map
from ..layers.wiring import check_bands


class StagedTransformer(BaseModule):
    """Patches, then stages with a downsampling between them. Each stage in ``norms`` is an output."""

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
                outputs.append(to_map(self.norms[str(stage)](tokens)))
        return tuple(outputs)
