"""EGUNet's efficient segmentation head (section III-E)."""

from collections.abc import Sequence
from typing import Any

from mmseg.registry import MODELS
from torch import Tensor, nn

from ..layers.basic import conv_block, spatial_size, sum_resized
from .base import MultiLevelHead


@MODELS.register_module()
class ESegHead(MultiLevelHead):
    """EGUNet's efficient segmentation head (ESegH), which classifies the sum of the decoder's resized stages.

    Args:
        in_channels: The channels of the feature maps, finest first.
        channels: The channels to which they are projected before the sum.
        upsample: The size of the sum and the logits, as a multiple of the finest feature map's. At stride 4, a value
            of 4 gives the image's size and is closest to the paper's cost; 1 makes the network about 25% cheaper.
        with_fusion: If False, classify the finest stage alone, as in the paper's ablation without ESegH.
        loss_stride: Compute the loss on one pixel of each cell of this side, which saves much time on a CPU.
        **kwargs: Arguments of mmseg's ``BaseDecodeHead``, such as ``num_classes``. The defaults here are BatchNorm,
            no dropout and :class:`MaskedCrossEntropyLoss`.
    """

    def __init__(
        self,
        in_channels: Sequence[int],
        channels: int = 64,
        upsample: int = 4,
        with_fusion: bool = True,
        loss_stride: int = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(in_channels, channels, **kwargs)
        self.upsample, self.with_fusion, self.loss_stride = upsample, with_fusion, loss_stride
        if with_fusion:
            self.projections = nn.ModuleList(
                conv_block(width, channels, 1, self.norm_cfg) for width in self.in_channels
            )
            self.refine = conv_block(channels, channels, 3, self.norm_cfg)
        else:
            self.conv_seg = nn.Conv2d(self.in_channels[0], self.out_channels, 1)

    def forward(self, inputs: Sequence[Tensor]) -> Tensor:
        feats = self.select(inputs)
        if not self.with_fusion:
            return self.cls_seg(feats[0])
        height, width = spatial_size(feats[0])
        projected = [project(x) for project, x in zip(self.projections, feats, strict=True)]
        total = sum_resized(projected, (self.upsample * height, self.upsample * width), self.align_corners)
        return self.cls_seg(self.refine(total))
