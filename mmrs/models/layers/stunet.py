"""ST-UNet's three modules: SIM (section III-C), FCM (III-D) and RAM (III-E)."""

from torch import Tensor, nn

from ...ops import ModulatedDeformConv2dPack, global_soft_pool, soft_pool2d
from .basic import BN, Config, cbr, to_map, to_tokens


class SIM(nn.Module):
    """Spatial interaction: per channel, the outer product of row and column means. (B, H, W, C) tokens."""

    def __init__(self, channels: int, norm_cfg: Config = BN) -> None:
        super().__init__()
        self.reduce = cbr(channels, channels // 2, 3, norm_cfg, 'GELU', dilation=2, bias=True)
        self.restore = cbr(channels // 2, channels, 1, norm_cfg, 'GELU', bias=True)

    def forward(self, tokens: Tensor) -> Tensor:
        x = to_tokens(self.reduce(to_map(tokens)))
        interaction = x.mean(2, keepdim=True) * x.mean(1, keepdim=True)
        return to_tokens(self.restore(to_map(interaction)))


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
        x = to_map(tokens)
        return to_tokens(self.dilated(x) + self.pooled(self.pool_norm(soft_pool2d(x))))


class AddFusion(nn.Module):
    """The Add-LS and Add-ES ablations: the CNN map plus the Swin map at the CNN's width."""

    def __init__(self, channels: int, swin_channels: int, norm_cfg: Config = BN) -> None:
        super().__init__()
        self.project = cbr(swin_channels, channels, 1, norm_cfg)

    def forward(self, cnn: Tensor, swin: Tensor) -> Tensor:
        return cnn + self.project(swin)


class RAM(AddFusion):
    """Relational aggregation (eqs. 8 to 10): the Swin map weights the channels of the deformed CNN map."""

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
