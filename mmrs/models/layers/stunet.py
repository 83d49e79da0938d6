"""ST-UNet's weight-standardised ResNet layers, and its SIM (section III-C), FCM (III-D) and RAM (III-E)."""

import math

import torch.nn.functional as F
from torch import Tensor, nn

from ...ops import ModulatedDeformConv2dPack, global_soft_pool, soft_pool2d
from .basic import BN, Config, GroupNorm, cbr, to_feats, to_tokens


class StandardisedConv2d(nn.Conv2d):
    """A convolution whose filters are standardised to zero mean and unit variance. No bias; "same" padding."""

    def __init__(self, in_channels: int, out_channels: int, kernel_size: int, stride: int = 1) -> None:
        super().__init__(in_channels, out_channels, kernel_size, stride, kernel_size // 2, bias=False)

    def standardised_weight(self) -> Tensor:
        filters = to_tokens(self.weight)
        return to_feats(F.layer_norm(filters, [int(length) for length in filters.shape[1:]], eps=1e-5))

    def forward(self, x: Tensor) -> Tensor:
        return F.conv2d(x, self.standardised_weight(), None, self.stride, self.padding)


def resnet_norm(groups: int | None, channels: int) -> nn.Module:
    """Build a GroupNorm, or a BatchNorm if ``groups`` is None."""
    return nn.BatchNorm2d(channels) if groups is None else GroupNorm(math.gcd(groups, channels), channels, eps=1e-6)


class StandardisedBottleneck(nn.Module):
    """A ResNet bottleneck: (B, in_channels, H, W) to (B, 4 * width, H / stride, W / stride)."""

    def __init__(self, in_channels: int, width: int, stride: int, groups: int | None, projects: bool) -> None:
        super().__init__()
        self.conv1, self.norm1 = StandardisedConv2d(in_channels, width, 1), resnet_norm(groups, width)
        self.conv2, self.norm2 = StandardisedConv2d(width, width, 3, stride), resnet_norm(groups, width)
        self.conv3, self.norm3 = StandardisedConv2d(width, 4 * width, 1), resnet_norm(groups, 4 * width)
        self.downsample: nn.Module = nn.Identity()
        if projects:
            norm = nn.BatchNorm2d(4 * width) if groups is None else GroupNorm(4 * width, 4 * width)
            self.downsample = nn.Sequential(StandardisedConv2d(in_channels, 4 * width, 1, stride), norm)

    def forward(self, x: Tensor) -> Tensor:
        out = self.norm1(self.conv1(x)).relu_()
        out = self.norm2(self.conv2(out)).relu_()
        return (self.norm3(self.conv3(out)) + self.downsample(x)).relu_()


class SIM(nn.Module):
    """Spatial interaction: per channel, the outer product of row and column means. (B, H, W, C) tokens."""

    def __init__(self, channels: int, norm_cfg: Config = BN) -> None:
        super().__init__()
        self.reduce = cbr(channels, channels // 2, 3, norm_cfg, 'GELU', dilation=2, bias=True)
        self.restore = cbr(channels // 2, channels, 1, norm_cfg, 'GELU', bias=True)

    def forward(self, tokens: Tensor) -> Tensor:
        x = to_tokens(self.reduce(to_feats(tokens)))
        interaction = x.mean(2, keepdim=True) * x.mean(1, keepdim=True)
        return to_tokens(self.restore(to_feats(interaction)))


class FCM(nn.Module):
    """Feature compression: (B, H, W, C) tokens to half the size at 2C, by dilation and by soft pooling."""

    def __init__(self, channels: int, norm_cfg: Config = BN) -> None:
        super().__init__()
        wide = 2 * channels
        self.dilated = nn.Sequential(
            cbr(channels, wide, 1, norm_cfg, 'GELU', bias=True),
            cbr(wide, wide, 3, norm_cfg, None, dilation=2, bias=True),
            cbr(wide, wide, 1, norm_cfg, 'GELU', stride=2, bias=True),
        )
        self.pool_norm = nn.GroupNorm(channels // 2, channels)
        self.pooled = cbr(channels, wide, 1, norm_cfg, 'GELU', bias=True)

    def forward(self, tokens: Tensor) -> Tensor:
        x = to_feats(tokens)
        return to_tokens(self.dilated(x) + self.pooled(self.pool_norm(soft_pool2d(x))))


class AddFusion(nn.Module):
    """The Add-LS and Add-ES ablations: the CNN's features plus Swin's, projected to the CNN's width."""

    def __init__(self, channels: int, swin_channels: int, norm_cfg: Config = BN) -> None:
        super().__init__()
        self.project = cbr(swin_channels, channels, 1, norm_cfg)

    def forward(self, cnn: Tensor, swin: Tensor) -> Tensor:
        return cnn + self.project(swin)


class RAM(AddFusion):
    """Relational aggregation (eqs. 8 to 10): Swin's features weight the channels of the CNN's deformed ones."""

    def __init__(self, channels: int, swin_channels: int, norm_cfg: Config = BN, backend: str = 'auto') -> None:
        super().__init__(channels, swin_channels, norm_cfg)
        self.deform = ModulatedDeformConv2dPack(channels, channels, 3, padding=1, bias=False, backend=backend)
        self.squeeze = nn.Sequential(nn.Linear(channels, channels // 2), nn.ReLU())
        self.excite = nn.Linear(channels // 2, channels)

    def forward(self, cnn: Tensor, swin: Tensor) -> Tensor:
        cnn, swin = self.deform(cnn), self.project(swin)
        average, maximum, soft = map(self.squeeze, (swin.mean((2, 3)), swin.amax((2, 3)), global_soft_pool(swin)))
        gate = self.excite((average + maximum) * soft).sigmoid()
        return cnn * (1 + gate[:, :, None, None]) + swin
