"""ST-UNet's weight-standardised ResNet layers, and its SIM (section III-C), FCM (III-D) and RAM (III-E)."""

import math

import torch.nn.functional as F
from torch import Tensor, nn

from ...ops import ModulatedDeformConv2dPack, global_soft_pool, soft_pool2d
from .basic import BN, ConfigType, GroupNorm, conv_block, to_feats, to_tokens

# SIM ends in BatchNorm and GELU, so in training the RMS of its output is below 1 over a batch.
_MAX_SIM_RMS = 4.0


class StandardisedConv2d(nn.Conv2d):
    """A convolution whose filters are standardised to zero mean and unit variance. No bias; "same" padding."""

    def __init__(self, in_channels: int, out_channels: int, kernel_size: int, stride: int = 1) -> None:
        super().__init__(in_channels, out_channels, kernel_size, stride, kernel_size // 2, bias=False)

    def standardised_weight(self) -> Tensor:
        filters = self.weight.permute(0, 2, 3, 1)  # channels-last, so that layer_norm needs no copy
        return F.layer_norm(filters, [int(length) for length in filters.shape[1:]], eps=1e-5).permute(0, 3, 1, 2)

    def forward(self, x: Tensor) -> Tensor:
        return F.conv2d(x, self.standardised_weight(), None, self.stride, self.padding)


def resnet_norm(norm_groups: int | None, channels: int) -> nn.Module:
    """Build a GroupNorm, or a BatchNorm if ``norm_groups`` is None."""
    if norm_groups is None:
        return nn.BatchNorm2d(channels)
    return GroupNorm(math.gcd(norm_groups, channels), channels, eps=1e-6)


class StandardisedBottleneck(nn.Module):
    """A ResNet bottleneck: (B, in_channels, H, W) to (B, 4 * width, H / stride, W / stride)."""

    def __init__(
        self, in_channels: int, width: int, stride: int, norm_groups: int | None, with_downsample: bool = False
    ) -> None:
        super().__init__()
        self.conv1, self.norm1 = StandardisedConv2d(in_channels, width, 1), resnet_norm(norm_groups, width)
        self.conv2, self.norm2 = StandardisedConv2d(width, width, 3, stride), resnet_norm(norm_groups, width)
        self.conv3, self.norm3 = StandardisedConv2d(width, 4 * width, 1), resnet_norm(norm_groups, 4 * width)
        self.downsample: nn.Module = nn.Identity()
        if with_downsample:
            norm = nn.BatchNorm2d(4 * width) if norm_groups is None else GroupNorm(4 * width, 4 * width)
            self.downsample = nn.Sequential(StandardisedConv2d(in_channels, 4 * width, 1, stride), norm)

    def forward(self, x: Tensor) -> Tensor:
        out = self.norm1(self.conv1(x)).relu_()
        out = self.norm2(self.conv2(out)).relu_()
        return (self.norm3(self.conv3(out)) + self.downsample(x)).relu_()


def _limit_rms(tokens: Tensor, limit: float) -> Tensor:
    """Scale down each image whose RMS is above ``limit``, and leave the others exactly as they are."""
    excess = (tokens.float() / limit).square().mean((1, 2, 3), keepdim=True)
    return tokens * excess.clamp(min=1).rsqrt().to(tokens.dtype)


class SIM(nn.Module):
    """Spatial interaction module: the per-channel outer product of row and column means. (B, H, W, C) in and out.

    Unlike the paper, it limits the RMS of each image's output. The product squares the input, and Swin-T chains six
    SIMs. Batch statistics undo that in training, but running ones do not, so an unusual image would overflow.
    """

    def __init__(self, channels: int, norm_cfg: ConfigType = BN) -> None:
        super().__init__()
        self.reduce = conv_block(channels, channels // 2, 3, norm_cfg, 'GELU', dilation=2, bias=True)
        self.restore = conv_block(channels // 2, channels, 1, norm_cfg, 'GELU', bias=True)

    def forward(self, tokens: Tensor) -> Tensor:
        x = to_tokens(self.reduce(to_feats(tokens)))
        interaction = x.mean(2, keepdim=True) * x.mean(1, keepdim=True)
        return _limit_rms(to_tokens(self.restore(to_feats(interaction))), _MAX_SIM_RMS)


class FCM(nn.Module):
    """Feature compression module: the sum of a dilated, strided branch and a SoftPool branch.

    It maps (B, H, W, C) tokens to (B, H / 2, W / 2, 2C).
    """

    def __init__(self, channels: int, norm_cfg: ConfigType = BN) -> None:
        super().__init__()
        wide = 2 * channels
        self.dilated = nn.Sequential(
            conv_block(channels, wide, 1, norm_cfg, 'GELU', bias=True),
            conv_block(wide, wide, 3, norm_cfg, None, dilation=2, bias=True),
            conv_block(wide, wide, 1, norm_cfg, 'GELU', stride=2, bias=True),
        )
        self.pool_norm = nn.GroupNorm(channels // 2, channels)
        self.pooled = conv_block(channels, wide, 1, norm_cfg, 'GELU', bias=True)

    def forward(self, tokens: Tensor) -> Tensor:
        x = to_feats(tokens)
        return to_tokens(self.dilated(x) + self.pooled(self.pool_norm(soft_pool2d(x))))


class AddFusion(nn.Module):
    """The ablation of :class:`RAM`: it projects Swin's features to the CNN's channels, and adds the two."""

    def __init__(self, channels: int, swin_channels: int, norm_cfg: ConfigType = BN) -> None:
        super().__init__()
        self.project = conv_block(swin_channels, channels, 1, norm_cfg)

    def forward(self, cnn: Tensor, swin: Tensor) -> Tensor:
        return cnn + self.project(swin)


class RAM(AddFusion):
    """Relational aggregation module (eqs. 8 to 10).

    The CNN's features pass through a deformable convolution, and then channel attention computed from Swin's features.
    """

    def __init__(self, channels: int, swin_channels: int, norm_cfg: ConfigType = BN, backend: str = 'auto') -> None:
        super().__init__(channels, swin_channels, norm_cfg)
        self.deform = ModulatedDeformConv2dPack(channels, channels, 3, padding=1, bias=False, backend=backend)
        self.squeeze = nn.Sequential(nn.Linear(channels, channels // 2), nn.ReLU())
        self.excite = nn.Linear(channels // 2, channels)

    def forward(self, cnn: Tensor, swin: Tensor) -> Tensor:
        cnn, swin = self.deform(cnn), self.project(swin)
        average, maximum, soft = map(self.squeeze, (swin.mean((2, 3)), swin.amax((2, 3)), global_soft_pool(swin)))
        gate = self.excite((average + maximum) * soft).sigmoid()
        return cnn * (1 + gate[:, :, None, None]) + swin
