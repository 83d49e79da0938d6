"""CCNet's head (Huang et al., 2019), a baseline of two papers. mmseg's CCHead needs mmcv's compiled ops."""

from collections.abc import Sequence
from typing import Any

import torch
from mmseg.registry import MODELS
from torch import Tensor, nn

from ..layers.basic import spatial_size
from .base import SceneFCNHead


class CrissCrossAttention(nn.Module):
    """Attention over each pixel's row and column, with one softmax over both. (B, C, H, W) in and out."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.query, self.key = (nn.Conv2d(channels, channels // 8, 1) for _ in range(2))
        self.value = nn.Conv2d(channels, channels, 1)
        self.gain = nn.Parameter(torch.zeros(1))

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = self.query(x), self.key(x), self.value(x)
        height, width = spatial_size(x)
        column_scores = torch.einsum('bchw,bciw->bhwi', query, key)
        row_scores = torch.einsum('bchw,bchj->bhwj', query, key)
        rows = torch.arange(height, device=x.device)
        is_itself = rows[:, None, None] == rows  # a pixel is in both its row and its column, and counts once
        weights = torch.cat((column_scores.masked_fill(is_itself, float('-inf')), row_scores), 3).softmax(3)
        column_weights, row_weights = weights.split((height, width), 3)
        column_context = torch.einsum('bhwi,bciw->bchw', column_weights, value)
        row_context = torch.einsum('bhwj,bchj->bchw', row_weights, value)
        return x + self.gain * (column_context + row_context)


@MODELS.register_module()
class CrissCrossHead(SceneFCNHead):
    """CCNet's head: an FCN head with criss-cross attention between its two convolutions.

    Args:
        recurrence: How many times the attention is applied. With two, every pixel reaches every other.
        **kwargs: Arguments of mmseg's ``FCNHead``, except ``num_convs``.
    """

    def __init__(self, recurrence: int = 2, **kwargs: Any) -> None:
        super().__init__(num_convs=2, **kwargs)
        self.recurrence = recurrence
        self.attention = CrissCrossAttention(self.channels)

    def forward(self, inputs: Sequence[Tensor]) -> Tensor:
        source = self._transform_inputs(inputs)
        x = self.convs[0](source)
        for _ in range(self.recurrence):
            x = self.attention(x)
        x = self.convs[1](x)
        if self.concat_input:
            x = self.conv_cat(torch.cat((source, x), 1))
        return self.cls_seg(x)
