"""SSDT's backbone (Zheng et al., 2024): Swin-UNets (the paper's SPE and first stage of SDT) and a dilated ResNet."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from mmengine.model import BaseModule, ModuleList
from mmseg.registry import MODELS
from torch import Tensor, nn

from ..layers.basic import BN, ConfigType, Linear, channels_last, resize, to_feats, to_tokens
from ..layers.swin import PatchExpanding
from ..layers.wiring import check_bands
from ..pretrained.loading import check_dual_encoder_init_cfg
from .base import build_resnet
from .swin import SwinEncoder


class SwinUNet(SwinEncoder):
    """A Swin-UNet with a learned position embedding (eq. 1). It returns one feature map, at stride ``patch_size``."""

    # Prefixes of the parameters that ImageNet weights lack. load_pretrained leaves them out of the loaded fraction.
    not_pretrained = ('position', 'expands', 'skip_joins', 'decoder')

    def __init__(self, patch_size: int, image_size: int, **settings: Any) -> None:
        deepest = len(settings.get('depths', range(4))) - 1
        super().__init__(**{'window_size': 8, 'patch_size': patch_size, 'out_indices': (deepest,), **settings})
        grid = math.ceil(image_size / patch_size)
        self.position = nn.Parameter(nn.init.trunc_normal_(torch.empty(1, self.widths[0], grid, grid), std=0.02))
        self.expands = nn.ModuleList(PatchExpanding(2 * width, width) for width in self.widths[:-1])
        self.skip_joins = nn.ModuleList(Linear(2 * width, width) for width in self.widths[:-1])
        self.decoder_stages = nn.ModuleList(self.make_blocks(stage) for stage in range(deepest))
        self.decoder_norm = nn.LayerNorm(self.widths[0])

    def forward(self, image: Tensor) -> tuple[Tensor, ...]:
        tokens = self.patch_embed(image)
        tokens = tokens + to_tokens(resize(self.position, (int(tokens.shape[1]), int(tokens.shape[2]))))
        skips = []
        for blocks, downsample in zip(self.stages, self.downsamples, strict=False):
            skips.append(tokens)
            tokens = downsample(blocks(tokens))
        tokens = self.norms[str(len(skips))](self.stages[-1](tokens))
        for stage, skip in reversed(list(enumerate(skips))):
            tokens = self.expands[stage](tokens)[:, : int(skip.shape[1]), : int(skip.shape[2])]
            tokens = self.decoder_stages[stage](self.skip_joins[stage](torch.cat((tokens, skip), 3)))
        return (to_feats(self.decoder_norm(tokens)),)


@MODELS.register_module()
class SSDTBackbone(BaseModule):
    """SSDT's backbone: a Swin-UNet for each patch size, beside a dilated ResNet (the DCNN).

    It returns one feature map for each of ``patch_sizes``, then the DCNN's at 1/16.

    Args:
        in_channels: The number of bands.
        patch_sizes: The patch size of each Swin-UNet, which is also the stride of its output.
        image_size: The image size of the learned position embedding, which is interpolated for other sizes.
        swin: Arguments of :class:`SwinEncoder`, for each Swin-UNet; the default is Swin-T with windows of 8.
        dcnn: Arguments of mmseg's ResNet; the default is ResNetV1c-101 at stride 16.
        with_dcnn: If False, leave the DCNN out, as in the paper's baseline.
        norm_cfg: The config of the DCNN's norm layers.
        init_cfg: Loads a trained model's whole backbone, with ``prefix='backbone.'``. ImageNet weights go in the
            ``init_cfg`` of ``swin`` and ``dcnn``.
    """

    def __init__(
        self,
        in_channels: int = 3,
        patch_sizes: Sequence[int] = (4, 8, 16),
        image_size: int = 256,
        swin: ConfigType | None = None,
        dcnn: ConfigType | None = None,
        with_dcnn: bool = True,
        norm_cfg: ConfigType = BN,
        init_cfg: ConfigType | None = None,
    ) -> None:
        super().__init__(check_dual_encoder_init_cfg(init_cfg, 'swin', 'dcnn'))
        self.in_channels = in_channels
        settings = {'in_channels': in_channels, **(swin or {})}
        self.streams = ModuleList(SwinUNet(patch_size, image_size, **settings) for patch_size in patch_sizes)
        defaults = {
            'type': 'mmseg.ResNetV1c',
            'depth': 101,
            'in_channels': in_channels,
            'strides': (1, 2, 2, 1),
            'dilations': (1, 1, 1, 2),
            'contract_dilation': True,
            'out_indices': (3,),
            'norm_cfg': norm_cfg,
        }
        self.dcnn = build_resnet(defaults, dcnn or {})[0] if with_dcnn else None

    def forward(self, image: Tensor) -> tuple[Tensor, ...]:
        check_bands(self, image, self.in_channels)
        image = channels_last(image)
        streams = tuple(stream(image)[0] for stream in self.streams)
        return streams if self.dcnn is None else (*streams, self.dcnn(image)[-1])
