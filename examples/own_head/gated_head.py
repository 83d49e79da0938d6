"""A decode head of your own. It is an ordinary mmseg head, and needs nothing from mmrs."""

from collections.abc import Sequence
from typing import Any

from mmcv.cnn import ConvModule
from mmseg.models.decode_heads.decode_head import BaseDecodeHead
from mmseg.registry import MODELS
from torch import Tensor, nn
from torch.nn import functional as F


@MODELS.register_module()
class GatedHead(BaseDecodeHead):
    """A top-down decoder in which each coarser level gates the finer one that is added to it.

    Args:
        with_gates: Whether to gate. Without, the levels are simply summed.
        **kwargs: The arguments of mmseg's ``BaseDecodeHead``.
    """

    def __init__(self, with_gates: bool = True, **kwargs: Any) -> None:
        super().__init__(input_transform='multiple_select', **kwargs)
        self.laterals = nn.ModuleList(ConvModule(n, self.channels, 1, norm_cfg=self.norm_cfg) for n in self.in_channels)
        self.gates = nn.ModuleList(nn.Conv2d(self.channels, 1, 1) for _ in self.in_channels[1:] if with_gates)
        self.fuse = ConvModule(self.channels, self.channels, 3, padding=1, norm_cfg=self.norm_cfg)

    def forward(self, inputs: Sequence[Tensor]) -> Tensor:
        *finer, x = (lateral(x) for lateral, x in zip(self.laterals, self._transform_inputs(inputs), strict=True))
        for level, skip in reversed(list(enumerate(finer))):
            x = F.interpolate(x, skip.shape[2:], mode='bilinear', align_corners=self.align_corners)
            x = x + (skip * self.gates[level](x).sigmoid() if self.gates else skip)
        return self.cls_seg(self.fuse(x))
