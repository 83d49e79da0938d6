"""SUD-Net's Swin decoder (section 2.1, eq. 1)."""

from collections.abc import Sequence

import torch
from mmengine.model import BaseModule
from mmseg.registry import MODELS
from torch import Tensor, nn

from ...common.errors import require_choice
from ..layers.basic import BN, Config, cbr, channels_last, fit_upsampled, spatial_size, to_feats, to_tokens
from ..layers.swin import PatchExpanding, swin_blocks
from ..layers.wiring import as_widths, check_widths, require_length


@MODELS.register_module()
class SwinUNetNeck(BaseModule):
    """SUD-Net's Swin decoder.

    It takes E1..En, finest first. It returns them again, then D1..Dn-1, coarsest first, at the skips' widths.

    Args:
        in_channels: The widths of the feature maps, finest first.
        depths: The number of blocks before each upsampling, coarsest first. The default is 2 each.
        num_heads: The number of attention heads in those blocks. The default gives heads of 32 channels, as in the
            paper, or a single head where 32 does not divide the width.
        window_size: The side of an attention window, in tokens.
        skip: How a skip is joined: 'concat' or 'add' (Table 4).
        drop_path_rate: The stochastic depth rate of every block.
        norm_cfg: The config of the norm layers.
        init_cfg: mmengine's initialisation config.
    """

    def __init__(
        self,
        in_channels: Sequence[int],
        depths: Sequence[int] | None = None,
        num_heads: Sequence[int] | None = None,
        window_size: int = 7,
        skip: str = 'concat',
        drop_path_rate: float = 0.0,
        norm_cfg: Config = BN,
        init_cfg: Config | None = None,
    ) -> None:
        super().__init__(init_cfg)
        require_choice('skip', skip, ('concat', 'add'))
        self.in_channels = as_widths(self, in_channels, 2)
        deep, shallow = self.in_channels[:0:-1], self.in_channels[-2::-1]
        depths = depths or [2] * len(deep)
        num_heads = num_heads or [width // 32 if width % 32 == 0 else 1 for width in deep]
        require_length(self, 'depths', depths, len(deep), 'one for each upsampling')
        require_length(self, 'num_heads', num_heads, len(deep), 'one for each upsampling')
        self.stages = nn.ModuleList(
            swin_blocks(width, heads, window_size, [drop_path_rate] * depth)
            for width, heads, depth in zip(deep, num_heads, depths, strict=True)
        )
        self.expands = nn.ModuleList(map(PatchExpanding, deep, shallow))
        self.bottlenecks = nn.ModuleList(cbr(2 * width, width, 1, norm_cfg) for width in shallow if skip == 'concat')

    def forward(self, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        check_widths(self, inputs, self.in_channels)
        x, decoded = channels_last(inputs[-1]), []
        for stage, skip in enumerate(inputs[-2::-1]):
            x = to_feats(self.expands[stage](self.stages[stage](to_tokens(x))))
            x = fit_upsampled(x, spatial_size(skip))
            x = self.bottlenecks[stage](torch.cat((skip, x), 1)) if self.bottlenecks else skip + x
            decoded.append(x)
        return (*inputs, *decoded)
