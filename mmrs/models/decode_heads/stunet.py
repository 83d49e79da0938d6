"""ST-UNet's U-shaped decoder (section III-A)."""

from collections.abc import Sequence
from typing import Any

import torch
from mmseg.registry import MODELS
from torch import Tensor, nn

from ..layers.basic import conv_block, crop_or_resize, double_conv, spatial_size
from .base import MultiLevelHead


@MODELS.register_module()
class STUNetHead(MultiLevelHead):
    """ST-UNet's U-shaped decoder, which returns logits at the size of the finest feature map.

    Args:
        in_channels: The channels of the feature maps, finest first.
        channels: The channels of the last decoder stage. Each deeper stage has twice as many.
        **kwargs: Arguments of mmseg's ``BaseDecodeHead``, such as ``num_classes``. The defaults here are BatchNorm,
            no dropout and :class:`MaskedCrossEntropyLoss`.
    """

    min_levels = 2

    def __init__(self, in_channels: Sequence[int], channels: int = 64, **kwargs: Any) -> None:
        super().__init__(in_channels, channels, **kwargs)
        *skips, deepest = self.in_channels
        widths = [channels * 2**level for level in range(len(skips))]
        self.bridge = conv_block(deepest, deepest, 3, self.norm_cfg)
        self.upsamples = nn.ModuleList(
            nn.ConvTranspose2d(deep, width, 2, 2) for width, deep in zip(widths, [*widths[1:], deepest], strict=True)
        )
        self.joins = nn.ModuleList(
            double_conv(width + skip, width, self.norm_cfg) for width, skip in zip(widths, skips, strict=True)
        )
        self.conv_seg = nn.Conv2d(channels, self.out_channels, 3, padding=1)

    def forward(self, inputs: Sequence[Tensor]) -> Tensor:
        *skips, x = self.select(inputs)
        x = self.bridge(x)
        for level, skip in reversed(list(enumerate(skips))):
            x = crop_or_resize(self.upsamples[level](x), spatial_size(skip))
            x = self.joins[level](torch.cat((x, skip), 1))
        return self.cls_seg(x)
