"""SUD-Net's Dynamic Attention Pyramid Head (section 2.3)."""

from collections.abc import Sequence
from typing import Any

import torch
from mmseg.models.decode_heads.psp_head import PPM
from mmseg.registry import MODELS
from torch import Tensor, nn

from ...common.errors import InputError
from ..layers.basic import allow_single_value, channels_last, conv_block, project_resized, resize, spatial_size
from ..layers.rewriting import replace_adaptive_pooling
from ..layers.sudnet import PAM, DynamicAttention
from .base import MultiLevelHead


@MODELS.register_module()
class DAPHead(MultiLevelHead):
    """SUD-Net's Dynamic Attention Pyramid Head: pyramid pooling, dynamic attention and position attention.

    It returns logits at the size of the finest feature map.

    Args:
        in_channels: The channels of the encoder's feature maps, finest first, optionally followed by those of
            :class:`SwinUNetNeck`'s decoder, coarsest first. Feature maps of the same size are projected and added.
        channels: The channels of every level of the pyramid.
        num_levels: The number of the encoder's feature maps.
        pool_scales: The output sizes of the pyramid pooling module (PPM) on the deepest level.
        pam_reduction: The channel reduction of the query and key in the position attention module (PAM).
        deform_backend: 'auto', 'mmcv' or 'torch': the implementation of the deformable convolutions.
        **kwargs: Arguments of mmseg's ``BaseDecodeHead``, such as ``num_classes``. The defaults here are BatchNorm,
            no dropout and :class:`MaskedCrossEntropyLoss`.
    """

    min_levels = 2

    def __init__(
        self,
        in_channels: Sequence[int],
        channels: int = 512,
        num_levels: int = 4,
        pool_scales: Sequence[int] = (1, 2, 3, 6),
        pam_reduction: int = 8,
        deform_backend: str = 'auto',
        **kwargs: Any,
    ) -> None:
        super().__init__(in_channels, channels, **kwargs)
        if len(self.in_channels) not in (num_levels, 2 * num_levels - 1):
            raise InputError(
                f'DAPHead has {len(self.in_channels)} in_channels, but num_levels={num_levels} needs {num_levels} '
                f"(the encoder's feature maps) or {2 * num_levels - 1} (with the decoder's). Change one of the two."
            )
        self.num_levels = num_levels
        *skip_channels, deepest = self.in_channels[:num_levels]
        norm_cfg = self.norm_cfg
        self.encoder_transforms = nn.ModuleList(conv_block(width, channels, 1, norm_cfg) for width in skip_channels)
        self.decoder_transforms = nn.ModuleList(
            conv_block(width, channels, 1, norm_cfg) for width in self.in_channels[num_levels:]
        )
        self.ppm = PPM(pool_scales, deepest, channels, self.conv_cfg, norm_cfg, self.act_cfg, self.align_corners)
        replace_adaptive_pooling(self.ppm)
        self.ppm_bottleneck = conv_block(deepest + len(pool_scales) * channels, channels, 3, norm_cfg)
        self.dynamic_attention = DynamicAttention(channels, deform_backend)
        self.pams = nn.ModuleList(PAM(channels, pam_reduction) for _ in range(num_levels))
        self.bottleneck = conv_block(num_levels * channels, channels, 1, norm_cfg)

    def forward(self, inputs: Sequence[Tensor]) -> Tensor:
        feats = self.select(inputs)
        deepest, decoded = feats[self.num_levels - 1], feats[self.num_levels :]
        pyramid = [transform(x) for transform, x in zip(self.encoder_transforms, feats, strict=False)]
        for step, (transform, x) in enumerate(zip(self.decoder_transforms, decoded, strict=True), 1):
            pyramid[-step] = pyramid[-step] + resize(transform(x), spatial_size(pyramid[-step]))
        with allow_single_value(self.ppm, len(deepest)):
            pooled = self.ppm(deepest)
        pyramid.append(self.ppm_bottleneck(channels_last(torch.cat((deepest, *pooled), 1))))

        pyramid = [pam(x) for pam, x in zip(self.pams, self.dynamic_attention(pyramid), strict=True)]
        fused = project_resized(pyramid, self.bottleneck, spatial_size(pyramid[0]), self.align_corners)
        return self.cls_seg(fused)
