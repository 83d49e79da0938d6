"""SCSM's head (Ma et al., 2025, section 4)."""

from collections.abc import Sequence
from typing import Any

import torch
from mmcv.cnn import ConvModule
from mmseg.registry import MODELS
from torch import Tensor, nn

from ...common.errors import require_choice
from ...ops.windows import merge_blocks, split_blocks
from ..layers.basic import ConfigType, conv_block, resize, spatial_size
from ..layers.scsm import SCA, semantic_mask
from .base import MultiLevelHead


class _Bottleneck(ConvModule):
    """A conv-BN-ReLU with torch's default initialisation, in place of mmcv's.

    mmcv's goes by the fan-out, which makes filters from 2048 to 128 channels ten times as long. Before a BatchNorm,
    that slows SGD a hundredfold, in the one layer that has to learn to read a pretrained backbone.
    """

    def init_weights(self) -> None:
        super().init_weights()
        self.conv.reset_parameters()


@MODELS.register_module()
class SCSMHead(MultiLevelHead):
    """SCSM's head: semantic mask generation (SMG) and scene coupling attention (SCA) in overlapping blocks.

    It returns logits at the size of its first feature map.

    Args:
        in_channels: The channels of one feature map, or of several that are resized to the first and concatenated.
        channels: The channels inside the head. Queries, keys and values have half as many.
        block_size: The side of an attention block, a multiple of 7 (Table 4).
        frequencies: The number of DCT frequencies in the gate, up to 32; 0 leaves the gate out (Table 3).
        position: The position encoding: 'rope', 'sinusoidal', 'cpvt' or None (Table 9).
        identical_angles: Use the same base angles along both axes in the rotary position encoding (Table 6).
        masks: The source of the keys and values (Table 8): 'local_global' (keys from each block's own semantic mask,
            values from the whole image's), 'global' (both from the whole image's), or None (both from the features).
        fusion_kernel: The kernel size of the convolution that fuses the attention's output with the features.
        pre_loss_weight: The weight of the loss on the pre-classifier, which predicts the masks (Table 10).
        **kwargs: Arguments of mmseg's ``BaseDecodeHead``, such as ``num_classes``. The defaults here are BatchNorm,
            no dropout and :class:`MaskedCrossEntropyLoss`.
    """

    def __init__(
        self,
        in_channels: int | Sequence[int],
        channels: int = 128,
        block_size: int = 21,
        frequencies: int = 16,
        position: str | None = 'rope',
        identical_angles: bool = False,
        masks: str | None = 'local_global',
        fusion_kernel: int = 1,
        pre_loss_weight: float = 0.8,
        **kwargs: Any,
    ) -> None:
        super().__init__(in_channels, channels, **kwargs)
        require_choice('masks', masks, ('local_global', 'global', None))
        self.block_size, self.masks, self.pre_loss_weight = block_size, masks, pre_loss_weight
        half, norm_cfg = channels // 2, self.norm_cfg
        self.bottleneck = _Bottleneck(sum(self.in_channels), channels, 3, padding=1, norm_cfg=norm_cfg)
        if masks:
            self.pre_classifier = nn.Sequential(
                conv_block(channels, half, 1, norm_cfg), nn.Dropout2d(0.1), nn.Conv2d(half, self.out_channels, 1)
            )
        self.sca = SCA(channels, half, block_size, frequencies, position, identical_angles, norm_cfg)
        self.fuse = conv_block(2 * channels, channels, fusion_kernel, norm_cfg)

    def _forward_logits(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor | None]:
        """Return the final logits, and the pre-classifier's logits or None if ``masks`` is None."""
        feats = self.select(inputs)
        size = spatial_size(feats[0])
        feats = [resize(x, size, self.align_corners) for x in feats]
        features = self.bottleneck(torch.cat(feats, 1) if len(feats) > 1 else feats[0])

        blocks = key_source = value_source = split_blocks(features, self.block_size)
        pre_logits = self.pre_classifier(features) if self.masks else None
        if pre_logits is not None:
            key_source = value_source = split_blocks(semantic_mask(features, pre_logits), self.block_size)
            if self.masks == 'local_global':
                key_source = semantic_mask(blocks, split_blocks(pre_logits, self.block_size))
        context = merge_blocks(self.sca(blocks, key_source, value_source), *size, self.block_size)
        return self.cls_seg(self.fuse(torch.cat((context, features), 1))), pre_logits

    def forward(self, inputs: Sequence[Tensor]) -> Tensor:
        return self._forward_logits(inputs)[0]

    def loss(self, inputs: Sequence[Tensor], batch_data_samples: list[Any], train_cfg: ConfigType) -> dict[str, Tensor]:
        logits, pre_logits = self._forward_logits(inputs)
        losses = self.loss_by_feat(logits, batch_data_samples)
        if pre_logits is not None:
            for name, value in self.loss_by_feat(pre_logits, batch_data_samples).items():
                if name.startswith('loss'):
                    losses[f'{name}_pre'] = self.pre_loss_weight * value
        return losses
