"""CSWin Transformer blocks (Dong et al., 2022; EGUNet, eqs. 1 to 3) on (B, H, W, C) tokens."""

import torch
import torch.nn.functional as F
from mmcv.cnn.bricks import DropPath
from torch import Tensor, nn

from .basic import MLP, Linear, to_feats, to_tokens
from .swin import check_heads


class StripeAttention(nn.Module):
    """Attention inside stripes, plus locally enhanced positional encoding (a depthwise convolution of the values).

    ``axis`` is the axis that is split: 2 for vertical stripes, 1 for horizontal ones, None for global attention.
    """

    def __init__(self, channels: int, num_heads: int, stripe_width: int, axis: int | None) -> None:
        super().__init__()
        check_heads(channels, num_heads)
        self.num_heads, self.stripe_width, self.axis = num_heads, stripe_width, axis
        self.get_v = nn.Conv2d(channels, channels, 3, padding=1, groups=channels)

    def forward(self, qkv: Tensor) -> Tensor:
        """Map (B, H, W, 3, C) stacked queries, keys and values to (B, H, W, C) tokens."""
        if self.axis is None:
            return self._attend(qkv)
        length = int(qkv.shape[self.axis])
        padding = -length % self.stripe_width
        if padding:
            # As in the official segmentation code, qkv is zero-padded on both sides and the padding is not masked.
            qkv = F.pad(qkv, (0, 0) * (4 - self.axis) + (padding // 2, padding - padding // 2))
        height, width, _, channels = map(int, qkv.shape[1:])
        if self.axis == 1:
            out = self._attend(qkv.reshape(-1, self.stripe_width, width, 3, channels))
        else:
            num_stripes = width // self.stripe_width
            stripes = qkv.reshape(-1, height, num_stripes, self.stripe_width, 3, channels).transpose(1, 2)
            out = self._attend(stripes.flatten(0, 1))
            out = out.reshape(-1, num_stripes, height, self.stripe_width, channels).transpose(1, 2)
        return out.reshape(-1, height, width, channels).narrow(self.axis, padding // 2, length)

    def _attend(self, stripes: Tensor) -> Tensor:
        height, width, _, channels = map(int, stripes.shape[1:])
        heads = stripes.reshape(-1, height * width, 3, self.num_heads, channels // self.num_heads)
        query, key, value = (part.transpose(1, 2) for part in heads.unbind(2))
        out = F.scaled_dot_product_attention(query, key, value).transpose(1, 2)
        lepe = self.get_v(to_feats(stripes[:, :, :, 2].contiguous()))
        return out.reshape(-1, height, width, channels) + to_tokens(lepe)


class CSWinBlock(nn.Module):
    """A block in which the first half of the channels attends in vertical stripes, the second in horizontal ones.

    With ``stripe_width=None``, all of them attend globally.
    """

    def __init__(self, channels: int, num_heads: int, stripe_width: int | None, drop_path: float = 0) -> None:
        super().__init__()
        axes = (None,) if stripe_width is None else (2, 1)
        check_heads(num_heads, len(axes))
        self.norm1 = nn.LayerNorm(channels)
        self.qkv = Linear(channels, 3 * channels)
        self.attns = nn.ModuleList(
            StripeAttention(channels // len(axes), num_heads // len(axes), stripe_width or 0, axis) for axis in axes
        )
        self.proj = Linear(channels, channels)
        self.norm2 = nn.LayerNorm(channels)
        self.mlp = MLP(channels)
        self.drop_path = DropPath(drop_path)

    def forward(self, x: Tensor) -> Tensor:
        height, width, channels = map(int, x.shape[1:])
        branches = len(self.attns)
        qkv = self.qkv(self.norm1(x)).reshape(-1, height, width, 3, branches, channels // branches)
        attended = torch.cat([attend(part) for attend, part in zip(self.attns, qkv.unbind(4), strict=True)], 3)
        x = x + self.drop_path(self.proj(attended))
        return x + self.drop_path(self.mlp(self.norm2(x)))
