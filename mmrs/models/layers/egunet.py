"""EGUNet's FAFM (section III-C, eqs. 4 and 5) and AASPP (section III-D, eq. 6)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .basic import BN, Config, allow_single_value, cbr, channels_last


class FAFM(nn.Module):
    """Feature adaptive fusion: the decoder's features gate the skip. Two (B, C, H, W) feature maps to one."""

    def __init__(self, channels: int, norm_cfg: Config = BN) -> None:
        super().__init__()
        self.low, self.gate, self.high = (cbr(channels, channels, 1, norm_cfg, None) for _ in range(3))

    def forward(self, low: Tensor, high: Tensor) -> Tensor:
        return self.low(low) * self.gate(high).sigmoid() + self.high(high)


class AFM(nn.Module):
    """The attention on a branch of AASPP (eq. 6): the branch plus a gated copy of itself."""

    def __init__(self, channels: int, norm_cfg: Config = BN) -> None:
        super().__init__()
        self.gate = cbr(channels, channels, 1, norm_cfg, None)

    def forward(self, x: Tensor) -> Tensor:
        return x + x * self.gate(x).sigmoid()


class AASPP(nn.Module):
    """Atrous pyramid pooling with an AFM on each branch; without them, plain ASPP. (B, C, H, W) in and out."""

    def __init__(
        self, channels: int, dilations: Sequence[int] = (6, 8, 12), with_afm: bool = True, norm_cfg: Config = BN
    ) -> None:
        super().__init__()
        atrous = (cbr(channels, channels, 3, norm_cfg, dilation=dilation) for dilation in dilations)
        self.branches = nn.ModuleList([cbr(channels, channels, 1, norm_cfg), *atrous])
        self.pooled = cbr(channels, channels, 1, norm_cfg)
        count = len(self.branches) + 1
        self.afms = nn.ModuleList(AFM(channels, norm_cfg) if with_afm else nn.Identity() for _ in range(count))
        self.reduce = cbr(count * channels, channels, 1, norm_cfg)

    def forward(self, x: Tensor) -> Tensor:
        with allow_single_value(self.pooled, len(x)):
            pooled = self.pooled(x.mean((2, 3), keepdim=True))
        branches = [*(branch(x) for branch in self.branches), channels_last(pooled.expand_as(x))]
        return self.reduce(torch.cat([afm(branch) for afm, branch in zip(self.afms, branches, strict=True)], 1))
