"""EGUNet's FAFM (section III-C, eqs. 4 and 5) and AASPP (section III-D, eq. 6)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .basic import BN, ConfigType, allow_single_value, channels_last, conv_block


class FAFM(nn.Module):
    """Feature adaptive fusion module: the decoder's features (``high``) gate the skip (``low``), and are added."""

    def __init__(self, channels: int, norm_cfg: ConfigType = BN) -> None:
        super().__init__()
        self.low, self.gate, self.high = (conv_block(channels, channels, 1, norm_cfg, None) for _ in range(3))

    def forward(self, low: Tensor, high: Tensor) -> Tensor:
        return self.low(low) * self.gate(high).sigmoid() + self.high(high)


class AFM(nn.Module):
    """The attention on a branch of AASPP (eq. 6): the branch plus a gated copy of itself."""

    def __init__(self, channels: int, norm_cfg: ConfigType = BN) -> None:
        super().__init__()
        self.gate = conv_block(channels, channels, 1, norm_cfg, None)

    def forward(self, x: Tensor) -> Tensor:
        return x + x * self.gate(x).sigmoid()


class AASPP(nn.Module):
    """Atrous spatial pyramid pooling (ASPP) with an optional :class:`AFM` on each branch. (B, C, H, W) in and out."""

    def __init__(
        self, channels: int, dilations: Sequence[int] = (6, 8, 12), with_afm: bool = True, norm_cfg: ConfigType = BN
    ) -> None:
        super().__init__()
        atrous = (conv_block(channels, channels, 3, norm_cfg, dilation=dilation) for dilation in dilations)
        self.branches = nn.ModuleList([conv_block(channels, channels, 1, norm_cfg), *atrous])
        self.pooled = conv_block(channels, channels, 1, norm_cfg)
        num_branches = len(self.branches) + 1
        self.afms = nn.ModuleList(AFM(channels, norm_cfg) if with_afm else nn.Identity() for _ in range(num_branches))
        self.reduce = conv_block(num_branches * channels, channels, 1, norm_cfg)

    def forward(self, x: Tensor) -> Tensor:
        with allow_single_value(self.pooled, len(x)):
            pooled = self.pooled(x.mean((2, 3), keepdim=True))
        branches = [*(branch(x) for branch in self.branches), channels_last(pooled.expand_as(x))]
        return self.reduce(torch.cat([afm(branch) for afm, branch in zip(self.afms, branches, strict=True)], 1))
