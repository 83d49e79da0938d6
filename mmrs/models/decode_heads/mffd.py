"""SSDT's multiview feature fusion decoder (section III-F)."""

from collections.abc import Sequence
from typing import Any

import torch
from mmseg.registry import MODELS
from torch import Tensor, nn

from ...common.errors import InputError, require_choice
from ..layers.basic import conv_block, project_resized, spatial_size, sum_resized, to_feats, to_tokens
from .base import MultiLevelHead


@MODELS.register_module()
class MFFDHead(MultiLevelHead):
    """SSDT's multiview feature fusion decoder (MFFD), which returns logits at the first feature map's size.

    Args:
        in_channels: The channels of the feature maps, which may have any sizes.
        channels: The channels of the fused feature map.
        fusion: 'concat', 'add' or 'matmul' (Table VI). The last two split the feature maps into three equal groups,
            the views Z, X and S of :class:`SSDTNeck`, and project each to ``channels``. 'add' then sums the views, and
            'matmul' takes the product Z (X^T S) / N of their (N pixels, channels) matrices.
        **kwargs: Arguments of mmseg's ``BaseDecodeHead``, such as ``num_classes``. The defaults here are BatchNorm,
            no dropout and :class:`MaskedCrossEntropyLoss`.
    """

    def __init__(self, in_channels: Sequence[int], channels: int = 256, fusion: str = 'concat', **kwargs: Any) -> None:
        super().__init__(in_channels, channels, **kwargs)
        require_choice('fusion', fusion, ('concat', 'add', 'matmul'))
        num_views = 1 if fusion == 'concat' else 3
        feats_per_view, remainder = divmod(len(self.in_channels), num_views)
        if remainder:
            raise InputError(
                f"MFFDHead's fusion={fusion!r} needs three views with the same number of feature maps, but "
                f"in_channels has {len(self.in_channels)}. Give a multiple of three, or use fusion='concat'."
            )
        self.fusion = fusion
        self.views = [slice(view * feats_per_view, (view + 1) * feats_per_view) for view in range(num_views)]
        self.projections = nn.ModuleList(
            conv_block(sum(self.in_channels[view]), channels, 1, self.norm_cfg) for view in self.views
        )
        self.refine = conv_block(channels, channels, 3, self.norm_cfg)

    def forward(self, inputs: Sequence[Tensor]) -> Tensor:
        feats = self.select(inputs)
        size = spatial_size(feats[0])
        views = [
            project_resized(feats[view], project, size, self.align_corners)
            for project, view in zip(self.projections, self.views, strict=True)
        ]
        if self.fusion != 'matmul':
            return self.cls_seg(self.refine(sum_resized(views, size)))
        attention, scale, semantic = (to_tokens(view).flatten(1, 2) for view in views)
        product = torch.bmm(attention, scale.transpose(1, 2) / (size[0] * size[1]) @ semantic)
        return self.cls_seg(self.refine(to_feats(product.reshape(-1, *size, self.channels))))
