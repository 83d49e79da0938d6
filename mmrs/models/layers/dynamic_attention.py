"""The dynamic attention of SUD-Net's head (eqs. 10 and 11), after Dynamic Head."""

import math
from collections.abc import Sequence

from torch import Tensor, nn

from ...ops import ModulatedDeformConv2d
from ...ops.deform_conv import OffsetPredictor, split_offset_and_mask
from .basic import GroupNorm, resize, size_of


class _DeformBranch(nn.Module):
    def __init__(self, channels: int, stride: int, backend: str) -> None:
        super().__init__()
        self.conv = ModulatedDeformConv2d(channels, channels, 3, stride, 1, bias=False, backend=backend)
        self.norm = GroupNorm(math.gcd(16, channels), channels)

    def forward(self, x: Tensor, offset: Tensor, mask: Tensor) -> Tensor:
        return self.norm(self.conv(x, offset, mask))


class DynamicAttention(nn.Module):
    """Each level of a pyramid becomes the mean of itself and its neighbours, deformed and weighted.

    All levels share the weights. In and out: (B, C, H, W) maps, finest first.
    """

    def __init__(self, channels: int, backend: str = 'auto') -> None:
        super().__init__()
        self.offsets = OffsetPredictor(channels, 27, 3, padding=1)
        self.same = _DeformBranch(channels, 1, backend)
        self.finer = _DeformBranch(channels, 2, backend)
        self.coarser = _DeformBranch(channels, 1, backend)
        self.scale = nn.Conv2d(channels, 1, 1)
        nn.init.normal_(self.scale.weight, std=0.01)
        nn.init.zeros_(self.scale.bias)  # type: ignore[arg-type]

    def scale_attention(self, x: Tensor) -> Tensor:
        """Eq. 10: one weight an image."""
        return ((self.scale(x.mean((2, 3), keepdim=True)) + 1) / 2).clamp(0, 1)

    def _deformed_neighbours(self, pyramid: Sequence[Tensor], level: int) -> list[Tensor]:
        height, width = size = size_of(pyramid[level])
        offset, mask = split_offset_and_mask(self.offsets(pyramid[level]))
        results = [self.same(pyramid[level], offset, mask)]
        if level > 0:
            finer = pyramid[level - 1]
            if tuple((length + 1) // 2 for length in size_of(finer)) != size:
                finer = resize(finer, (2 * height, 2 * width))
            results.append(self.finer(finer, offset, mask))
        if level + 1 < len(pyramid):
            coarser = pyramid[level + 1]
            # Offsets count pixels, which are twice as large on the coarser grid.
            coarser = self.coarser(coarser, resize(offset, size_of(coarser)) / 2, resize(mask, size_of(coarser)))
            results.append(resize(coarser, size, align_corners=True))
        return results

    def forward(self, pyramid: Sequence[Tensor]) -> list[Tensor]:
        outputs = []
        for level in range(len(pyramid)):
            results = self._deformed_neighbours(pyramid, level)
            weights = [self.scale_attention(x) / len(results) for x in results]
            total = results[0] * weights[0]
            for x, weight in zip(results[1:], weights[1:], strict=True):
                total = total.addcmul(x, weight)
            outputs.append(total)
        return outputs
