"""SUD-Net's Dynamic Attention Pyramid Head (section 2.3)."""

from collections.abc import Sequence
from typing import Any

import torch
from mmseg.models.decode_heads.psp_head import PPM
from mmseg.registry import MODELS
from torch import Tensor, nn

from ...common.errors import InputError
from ..layers.basic import allow_single_value, cbr, channels_last, project_resized, resize, size_of
from ..layers.rewriting import with_portable_pooling
from ..layers.sudnet import PAM, DynamicAttention
from .base import MultiMapHead


@MODELS.register_module()
class DAPHead(MultiMapHead):
    """PPM, scale-aware and deformable attention, and PAM. Gives logits at the finest map's size.

    It reads ``num_levels`` encoder maps, finest first. The decoder maps of :class:`SwinUNetNeck`
    may follow, coarsest first; each is added to the encoder map of its size.
    """

    minimum_maps = 2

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
                f'(encoder maps) or {2 * num_levels - 1} (with decoder maps). Change one of the two.'
            )
        self.num_levels = num_levels
        *encoder, deepest = self.in_channels[:num_levels]
        norm_cfg = self.norm_cfg
        self.encoder_transforms = nn.ModuleList(cbr(width, channels, 1, norm_cfg) for width in encoder)
        self.decoder_transforms = nn.ModuleList(
            cbr(width, channels, 1, norm_cfg) for width in self.in_channels[num_levels:]
        )
        self.ppm = PPM(pool_scales, deepest, channels, self.conv_cfg, norm_cfg, self.act_cfg, self.align_corners)
        with_portable_pooling(self.ppm)
        self.ppm_bottleneck = cbr(deepest + len(pool_scales) * channels, channels, 3, norm_cfg)
        self.dynamic_attention = DynamicAttention(channels, deform_backend)
        self.pams = nn.ModuleList(PAM(channels, pam_reduction) for _ in range(num_levels))
        self.bottleneck = cbr(num_levels * channels, channels, 1, norm_cfg)

    def forward(self, inputs: Sequence[Tensor]) -> Tensor:
        maps = self.select(inputs)
        deepest, decoded = maps[self.num_levels - 1], maps[self.num_levels :]
        pyramid = [transform(x) for transform, x in zip(self.encoder_transforms, maps, strict=False)]
        for step, (transform, x) in enumerate(zip(self.decoder_transforms, decoded, strict=True), 1):
            pyramid[-step] = pyramid[-step] + resize(transform(x), size_of(pyramid[-step]))
        with allow_single_value(self.ppm, len(deepest)):
            pooled = self.ppm(deepest)
        pyramid.append(self.ppm_bottleneck(channels_last(torch.cat((deepest, *pooled), 1))))

        pyramid = [pam(x) for pam, x in zip(self.pams, self.dynamic_attention(pyramid), strict=True)]
        fused = project_resized(pyramid, self.bottleneck, size_of(pyramid[0]), self.align_corners)
        return self.cls_seg(fused)
