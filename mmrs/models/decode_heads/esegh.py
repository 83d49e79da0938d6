"""EGUNet's efficient segmentation head (section III-E)."""

from collections.abc import Sequence
from typing import Any

from mmseg.registry import MODELS
from torch import Tensor, nn

from ..layers.basic import cbr, size_of, sum_resized
from .base import MultiMapHead


@MODELS.register_module()
class ESegHead(MultiMapHead):
    """Sums the decoder's stages, finest first, at ``upsample`` times the finest one's size.

    Args:
        upsample: 4 is the image's size, and nearest to the paper's cost; 1 is a quarter cheaper overall.
        with_fusion: False classifies the finest stage alone: the paper's rows without ESegH.
    """

    def __init__(
        self, in_channels: Sequence[int], channels: int = 64, upsample: int = 4, with_fusion: bool = True, **kwargs: Any
    ) -> None:
        super().__init__(in_channels, channels, **kwargs)
        self.upsample, self.with_fusion = upsample, with_fusion
        if with_fusion:
            self.projections = nn.ModuleList(cbr(width, channels, 1, self.norm_cfg) for width in self.in_channels)
            self.refine = cbr(channels, channels, 3, self.norm_cfg)
        else:
            self.conv_seg = nn.Conv2d(self.in_channels[0], self.out_channels, 1)

    def forward(self, inputs: Sequence[Tensor]) -> Tensor:
        maps = self.select(inputs)
        if not self.with_fusion:
            return self.cls_seg(maps[0])
        height, width = size_of(maps[0])
        projected = [project(x) for project, x in zip(self.projections, maps, strict=True)]
        total = sum_resized(projected, (self.upsample * height, self.upsample * width), self.align_corners)
        return self.cls_seg(self.refine(total))
