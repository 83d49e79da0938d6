"""SUD-Net's modules: PAM, the encoder's fusion (section 2.2), and the head's dynamic attention."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ...ops import ModulatedDeformConv2d, global_attention
from ...ops.deform_conv import OffsetPredictor, split_offset_and_mask
from .basic import (
    BN,
    ConfigType,
    GroupNorm,
    conv_block,
    crop_or_resize,
    init_mirrored_filters,
    pad_to_multiple,
    resize,
    spatial_size,
    to_feats,
    to_tokens,
)


class PAM(nn.Module):
    """The position attention module (eqs. 7 and 8, after DANet), in which every position attends to every other.

    (B, C, H, W) in and out. It starts as the identity.
    """

    def __init__(self, channels: int, reduction: int = 8) -> None:
        super().__init__()
        self.query = nn.Conv2d(channels, max(1, channels // reduction), 1)
        self.key = nn.Conv2d(channels, max(1, channels // reduction), 1)
        self.value = nn.Conv2d(channels, channels, 1)
        self.gamma = nn.Parameter(torch.zeros(1))

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = (to_tokens(conv(x)).flatten(1, 2) for conv in (self.query, self.key, self.value))
        attended = global_attention(query, key, value).reshape(-1, *spatial_size(x), int(x.shape[1]))
        return x.addcmul(self.gamma.to(x.dtype), to_feats(attended).to(x.dtype))


class Reshape(nn.Module):
    """A projection of ResNet features to a Swin stage's channels and size, a factor of ``2 ** log2_scale`` (eq. 6)."""

    def __init__(self, in_channels: int, out_channels: int, log2_scale: int, norm_cfg: ConfigType = BN) -> None:
        super().__init__()
        self.factor, self.enlarges = 2 ** abs(log2_scale), log2_scale > 0
        conv_cfg = {'type': 'deconv'} if self.enlarges else None
        self.conv = conv_block(
            in_channels, out_channels, self.factor, norm_cfg, stride=self.factor, padding=0, conv_cfg=conv_cfg
        )

    def forward(self, x: Tensor, size: tuple[int, int]) -> Tensor:
        x = x if self.enlarges else pad_to_multiple(x, self.factor)
        return crop_or_resize(self.conv(x), size, self.factor)


class MPFM(nn.Module):
    """The Multi-Path Fusion Module (eq. 9): spatial, channel and patch attention.

    It fuses two (B, C, H, W) feature maps into one.
    """

    def __init__(self, channels: int, pam_reduction: int = 8, norm_cfg: ConfigType = BN) -> None:
        super().__init__()
        hidden = max(4, channels // 16)
        self.weights = nn.Parameter(torch.ones(2))
        self.blend = conv_block(channels, channels, 3, norm_cfg)
        self.spatial_gate = nn.Conv2d(channels, channels, 3, padding=1, groups=channels)
        self.channel_gate = nn.Sequential(
            init_mirrored_filters(nn.Conv2d(channels, hidden, 1, bias=False)),
            nn.ReLU6(),
            nn.Conv2d(hidden, channels, 1, bias=False),
        )
        self.patch_gate = nn.Conv2d(channels, channels, 3, padding=1, groups=channels)
        self.pam = PAM(channels, pam_reduction)
        self.bottleneck = conv_block(3 * channels, channels, 1, norm_cfg)
        self.depthwise = conv_block(channels, channels, 3, norm_cfg, groups=channels)
        self.out = conv_block(channels, channels, 3, norm_cfg)

    def forward(self, swin: Tensor, resnet: Tensor) -> Tensor:
        weights = self.weights.relu()
        alpha, beta = (weights / (weights.sum() + 1e-8)).unbind()
        x = self.blend(alpha * swin + beta * resnet)
        spatial = x * self.spatial_gate(x).sigmoid()
        channel = x * self.channel_gate(x.mean((2, 3), keepdim=True)).sigmoid()
        patch = self.pam(x * self.patch_gate(x).sigmoid())
        return self.out(x + self.depthwise(self.bottleneck(torch.cat((spatial, channel, patch), 1))))


class _DeformBranch(nn.Module):
    def __init__(self, channels: int, stride: int, backend: str) -> None:
        super().__init__()
        self.conv = ModulatedDeformConv2d(channels, channels, 3, stride, 1, bias=False, backend=backend)
        self.norm = GroupNorm(math.gcd(16, channels), channels)

    def forward(self, x: Tensor, offset: Tensor, mask: Tensor) -> Tensor:
        return self.norm(self.conv(x, offset, mask))


class DynamicAttention(nn.Module):
    """Scale-aware and deformable attention over a pyramid (eqs. 10 and 11, after Dynamic Head).

    Each level becomes the mean of itself and its neighbours, deformed and weighted. All levels share the weights.
    In and out: (B, C, H, W) feature maps, finest first.
    """

    def __init__(self, channels: int, backend: str = 'auto') -> None:
        super().__init__()
        self.offsets = OffsetPredictor(channels, 27, 3, padding=1)  # 2 offsets and a mask for each of 3 x 3 taps
        self.same = _DeformBranch(channels, 1, backend)
        self.finer = _DeformBranch(channels, 2, backend)
        self.coarser = _DeformBranch(channels, 1, backend)
        self.scale = nn.Conv2d(channels, 1, 1)
        nn.init.normal_(self.scale.weight, std=0.01)
        nn.init.zeros_(self.scale.bias)  # type: ignore[arg-type]

    def scale_attention(self, x: Tensor) -> Tensor:
        """Return one weight per image (eq. 10)."""
        return ((self.scale(x.mean((2, 3), keepdim=True)) + 1) / 2).clamp(0, 1)

    def _deform_neighbours(self, pyramid: Sequence[Tensor], level: int) -> list[Tensor]:
        height, width = size = spatial_size(pyramid[level])
        offset, mask = split_offset_and_mask(self.offsets(pyramid[level]))
        results = [self.same(pyramid[level], offset, mask)]
        if level > 0:
            finer = pyramid[level - 1]
            if tuple((length + 1) // 2 for length in spatial_size(finer)) != size:
                finer = resize(finer, (2 * height, 2 * width))
            results.append(self.finer(finer, offset, mask))
        if level + 1 < len(pyramid):
            coarser = pyramid[level + 1]
            # Offsets are in pixels, which are twice as large on the coarser grid.
            coarser = self.coarser(
                coarser, resize(offset, spatial_size(coarser)) / 2, resize(mask, spatial_size(coarser))
            )
            results.append(resize(coarser, size, align_corners=True))
        return results

    def forward(self, pyramid: Sequence[Tensor]) -> list[Tensor]:
        outputs = []
        for level in range(len(pyramid)):
            results = self._deform_neighbours(pyramid, level)
            weights = [self.scale_attention(x) / len(results) for x in results]
            total = results[0] * weights[0]
            for x, weight in zip(results[1:], weights[1:], strict=True):
                total = total.addcmul(x, weight)
            outputs.append(total)
        return outputs
