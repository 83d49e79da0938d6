"""SUD-Net's Swin decoder (section 2.1, eq. 1)."""

from collections.abc import Sequence

import torch
from mmengine.model import BaseModule
from mmseg.registry import MODELS
from torch import Tensor, nn

from ...common.errors import require_choice
from ..layers.basic import BN, ConfigType, channels_last, conv_block, crop_or_resize, spatial_size, to_feats, to_tokens
from ..layers.swin import PatchExpanding, swin_blocks
from ..layers.wiring import as_channel_list, check_widths, require_length


@MODELS.register_module()
class SwinUNetNeck(BaseModule):
    """SUD-Net's Swin decoder.

    It returns its n inputs unchanged, followed by n - 1 decoded feature maps, coarsest first. Each of those has the
    size and channels of its skip connection.

    Args:
        in_channels: The channels of the feature maps, finest first.
        depths: The number of blocks before each upsampling, coarsest first. The default is 2 each.
        num_heads: The number of attention heads in those blocks. The default gives heads of 32 channels, as in the
            paper, or a single head if 32 does not divide the width.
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
        norm_cfg: ConfigType = BN,
        init_cfg: ConfigType | None = None,
    ) -> None:
        super().__init__(init_cfg)
        require_choice('skip', skip, ('concat', 'add'))
        self.in_channels = as_channel_list(self, in_channels, 2)
        stage_channels, skip_channels = self.in_channels[:0:-1], self.in_channels[-2::-1]
        depths = depths or [2] * len(stage_channels)
        num_heads = num_heads or [width // 32 if width % 32 == 0 else 1 for width in stage_channels]
        require_length(self, 'depths', depths, len(stage_channels), 'one for each upsampling')
        require_length(self, 'num_heads', num_heads, len(stage_channels), 'one for each upsampling')
        self.stages = nn.ModuleList(
            swin_blocks(width, heads, window_size, [drop_path_rate] * depth)
            for width, heads, depth in zip(stage_channels, num_heads, depths, strict=True)
        )
        self.expands = nn.ModuleList(map(PatchExpanding, stage_channels, skip_channels))
        self.bottlenecks = nn.ModuleList(
            conv_block(2 * width, width, 1, norm_cfg) for width in skip_channels if skip == 'concat'
        )

    def forward(self, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        check_widths(self, inputs, self.in_channels)
        x, decoded = channels_last(inputs[-1]), []
        for stage, skip in enumerate(inputs[-2::-1]):
            x = to_feats(self.expands[stage](self.stages[stage](to_tokens(x))))
            x = crop_or_resize(x, spatial_size(skip))
            x = self.bottlenecks[stage](torch.cat((skip, x), 1)) if self.bottlenecks else skip + x
            decoded.append(x)
        return (*inputs, *decoded)
