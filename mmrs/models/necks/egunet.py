"""EGUNet's decoder (Zhang et al., 2023, section III)."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from mmengine.model import BaseModule
from mmseg.registry import MODELS
from torch import Tensor, nn

from ...common.errors import InputError
from ..layers.basic import BN, ConfigType, conv_block, crop_or_resize, double_conv, spatial_size
from ..layers.egunet import AASPP, FAFM
from ..layers.wiring import as_channel_list, check_widths


@MODELS.register_module()
class EGUNeck(BaseModule):
    """EGUNet's U-shaped decoder. It returns one feature map for each input, of the same size and channels.

    Args:
        in_channels: The channels of the feature maps, finest first.
        aaspp_skips: The skip connections that pass through AASPP (ASPP with attention), counted from 1 (Table VII).
        dilations: The dilation of each atrous branch of AASPP.
        with_afm: Use the attention (AFM) on AASPP's branches. If False, it is a plain ASPP (Table VI).
        with_fafm: Join the skips by the feature adaptive fusion module (FAFM). If False, concatenate them as UNet does.
        norm_cfg: The config of the norm layers.
        init_cfg: mmengine's initialisation config.
    """

    def __init__(
        self,
        in_channels: Sequence[int],
        aaspp_skips: Sequence[int] = (3, 4),
        dilations: Sequence[int] = (6, 8, 12),
        with_afm: bool = True,
        with_fafm: bool = True,
        norm_cfg: ConfigType = BN,
        init_cfg: ConfigType | None = None,
    ) -> None:
        super().__init__(init_cfg)
        widths = self.in_channels = as_channel_list(self, in_channels, 2)
        if not set(aaspp_skips) <= set(range(1, len(widths) + 1)):
            raise InputError(f'EGUNeck has aaspp_skips={list(aaspp_skips)}, but its skips are 1 to {len(widths)}.')
        self.aaspps = nn.ModuleList(
            AASPP(width, dilations, with_afm, norm_cfg) if skip in aaspp_skips else nn.Identity()
            for skip, width in enumerate(widths, 1)
        )
        self.fafms = nn.ModuleList(FAFM(width, norm_cfg) for width in widths if with_fafm)
        self.upsamples = nn.ModuleList(nn.ConvTranspose2d(deep, width, 2, 2) for width, deep in pairwise(widths))
        self.refines = nn.ModuleList(
            conv_block(width, width, 3, norm_cfg) if with_fafm else double_conv(2 * width, width, norm_cfg)
            for width in widths[:-1]
        )

    def forward(self, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        check_widths(self, inputs, self.in_channels)
        skips = [aaspp(x) for aaspp, x in zip(self.aaspps, inputs, strict=True)]
        x = self.fafms[-1](skips[-1], inputs[-1]) if self.fafms else skips[-1]
        decoded = [x]
        for level, skip in reversed(list(enumerate(skips[:-1]))):
            x = crop_or_resize(self.upsamples[level](x), spatial_size(skip))
            x = self.refines[level](self.fafms[level](skip, x) if self.fafms else torch.cat((skip, x), 1))
            decoded.append(x)
        return tuple(reversed(decoded))
