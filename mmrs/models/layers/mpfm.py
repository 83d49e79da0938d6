"""SUD-Net's Multi-Path Fusion Module (section 2.2, eqs. 6 and 9)."""

import torch
from torch import Tensor, nn

from .basic import BN, Config, cbr, fit_upsampled, pad_to_multiple, with_opposed_halves
from .pam import PAM


class Reshape(nn.Module):
    """Eq. 6: brings a ResNet map to the width of its Swin partner, ``2 ** octaves`` times as large."""

    def __init__(self, in_channels: int, out_channels: int, octaves: int, norm_cfg: Config = BN) -> None:
        super().__init__()
        self.factor, self.enlarges = 2 ** abs(octaves), octaves > 0
        conv_cfg = {'type': 'deconv'} if self.enlarges else None
        self.conv = cbr(
            in_channels, out_channels, self.factor, norm_cfg, stride=self.factor, padding=0, conv_cfg=conv_cfg
        )

    def forward(self, x: Tensor, size: tuple[int, int]) -> Tensor:
        x = x if self.enlarges else pad_to_multiple(x, self.factor)
        return fit_upsampled(self.conv(x), size, self.factor)


class MPFM(nn.Module):
    """Two (B, C, H, W) maps to one, through spatial, channel and patch attention."""

    def __init__(self, channels: int, pam_reduction: int = 8, norm_cfg: Config = BN) -> None:
        super().__init__()
        hidden = max(4, channels // 16)
        self.weights = nn.Parameter(torch.ones(2))
        self.blend = cbr(channels, channels, 3, norm_cfg)
        self.spatial_gate = nn.Conv2d(channels, channels, 3, padding=1, groups=channels)
        self.channel_gate = nn.Sequential(
            with_opposed_halves(nn.Conv2d(channels, hidden, 1, bias=False)),
            nn.ReLU6(),
            nn.Conv2d(hidden, channels, 1, bias=False),
        )
        self.patch_gate = nn.Conv2d(channels, channels, 3, padding=1, groups=channels)
        self.pam = PAM(channels, pam_reduction)
        self.bottleneck = cbr(3 * channels, channels, 1, norm_cfg)
        self.depthwise = cbr(channels, channels, 3, norm_cfg, groups=channels)
        self.out = cbr(channels, channels, 3, norm_cfg)

    def forward(self, swin: Tensor, resnet: Tensor) -> Tensor:
        weights = self.weights.relu()
        alpha, beta = (weights / (weights.sum() + 1e-8)).unbind()
        x = self.blend(alpha * swin + beta * resnet)
        spatial = x * self.spatial_gate(x).sigmoid()
        channel = x * self.channel_gate(x.mean((2, 3), keepdim=True)).sigmoid()
        patch = self.pam(x * self.patch_gate(x).sigmoid())
        return self.out(x + self.depthwise(self.bottleneck(torch.cat((spatial, channel, patch), 1))))
