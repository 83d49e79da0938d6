"""The pieces of ST-UNet's main encoder: a ResNet with weight standardisation and GroupNorm."""

import math

import torch.nn.functional as F
from torch import Tensor, nn

from .basic import GroupNorm, to_map, to_tokens


class StandardisedConv2d(nn.Conv2d):
    """Each filter is brought to zero mean and unit variance before use. Bias-free; keeps the size."""

    def __init__(self, in_channels: int, out_channels: int, kernel_size: int, stride: int = 1) -> None:
        super().__init__(in_channels, out_channels, kernel_size, stride, kernel_size // 2, bias=False)

    def standardised_weight(self) -> Tensor:
        filters = to_tokens(self.weight)
        return to_map(F.layer_norm(filters, [int(length) for length in filters.shape[1:]], eps=1e-5))

    def forward(self, x: Tensor) -> Tensor:
        return F.conv2d(x, self.standardised_weight(), None, self.stride, self.padding)


def resnet_norm(groups: int | None, channels: int) -> nn.Module:
    """GroupNorm, or with no groups, BatchNorm."""
    return nn.BatchNorm2d(channels) if groups is None else GroupNorm(math.gcd(groups, channels), channels, eps=1e-6)


class StandardisedBottleneck(nn.Module):
    """(B, in_channels, H, W) to (B, 4 * width, H / stride, W / stride)."""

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
