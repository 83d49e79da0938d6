"""Swin Transformer blocks (Liu et al., 2021) on (B, H, W, C) tokens of any size.

They give the same results as mmseg's blocks, but faster. mmseg copies the tokens several times
and rebuilds the mask in every block; here the shift, padding and partition are one cached gather.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from mmcv.cnn.bricks import DropPath
from torch import Tensor, nn

from ...common.errors import InputError
from ...ops.modes import is_cpu_inference
from ...ops.windows import WindowLayout, take_tokens, window_layout
from .basic import MLP, Linear, channels_last, pad_to_multiple, to_feats, to_tokens

_MIN_CHANNELS_TO_SKIP_PADDING = 256


def drop_path_rates(rate: float, depths: Sequence[int]) -> list[list[float]]:
    """Return stochastic depth rates that rise linearly over all blocks, as one list per stage."""
    rates = iter(rate * index / max(1, sum(depths) - 1) for index in range(sum(depths)))
    return [[next(rates) for _ in range(depth)] for depth in depths]


def check_heads(channels: int, num_heads: int) -> None:
    if channels % num_heads:
        raise InputError(f'num_heads={num_heads} does not divide the width {channels}. Change num_heads.')


class WindowAttention(nn.Module):
    """Multi-head attention inside windows, optionally shifted, with a relative position bias."""

    def __init__(self, channels: int, num_heads: int, window_size: int, shift: int) -> None:
        super().__init__()
        check_heads(channels, num_heads)
        self.num_heads, self.window_size, self.shift = num_heads, window_size, shift
        self.qkv = Linear(channels, 3 * channels)
        self.proj = Linear(channels, channels)
        table = torch.empty((2 * window_size - 1) ** 2, num_heads)
        self.relative_position_bias_table = nn.Parameter(nn.init.trunc_normal_(table, std=0.02))

    def qkv_in_windows(self, x: Tensor, layout: WindowLayout) -> Tensor:
        """Project (B, H * W, C) tokens to (B, windows * tokens, 3 * C). Padding is zeros, and is not masked."""
        if layout.padding is None:
            return self.qkv(take_tokens(x, layout.gather))
        if not is_cpu_inference(x) or x.shape[-1] < _MIN_CHANNELS_TO_SKIP_PADDING:
            return self.qkv(take_tokens(x, layout.gather).index_fill_(1, layout.padding, 0))
        # Project before padding, since up to 40% of a deep stage's tokens are padding, whose projection is the bias.
        # This gathers 3 * C channels instead of C, so it pays only if C is large.
        qkv = take_tokens(self.qkv(x), layout.gather)
        qkv[:, layout.padding] = self.qkv.bias.to(qkv.dtype)
        return qkv

    def project_from_windows(self, windows: Tensor, layout: WindowLayout) -> Tensor:
        if is_cpu_inference(windows):  # drop the padding first, so that it is not projected
            return self.proj(take_tokens(windows, layout.scatter))
        return take_tokens(self.proj(windows), layout.scatter)

    def forward(self, x: Tensor) -> Tensor:
        height, width, channels = map(int, x.shape[1:])
        layout = window_layout(height, width, self.window_size, self.shift, x.device)
        qkv = self.qkv_in_windows(x.flatten(1, 2), layout)
        qkv = qkv.reshape(-1, layout.tokens, 3, self.num_heads, channels // self.num_heads)
        query, key, value = (part.transpose(1, 2) for part in qkv.unbind(2))

        bias = self.relative_position_bias_table.T[:, layout.bias_index][None].to(query.dtype).contiguous()
        if layout.mask is not None:
            bias = (bias + layout.mask.to(query.dtype)).expand(x.shape[0], -1, -1, -1, -1).flatten(0, 1)
        out = F.scaled_dot_product_attention(query, key, value, bias).transpose(1, 2)

        out = self.project_from_windows(out.reshape(-1, len(layout.gather), channels), layout)
        return out.view(-1, height, width, channels)


class SwinBlock(nn.Module):
    """Window attention and an MLP, each with a LayerNorm before it and a residual connection around it."""

    adds_in_place = False  # set by fuse_for_inference, since no backward pass needs the branch's output

    def __init__(self, channels: int, num_heads: int, window_size: int, shifted: bool, drop_path: float = 0) -> None:
        super().__init__()
        self.norm1 = nn.LayerNorm(channels)
        self.attn = WindowAttention(channels, num_heads, window_size, window_size // 2 if shifted else 0)
        self.norm2 = nn.LayerNorm(channels)
        self.mlp = MLP(channels)
        self.drop_path = DropPath(drop_path)

    def _add_residual(self, x: Tensor, branch: Tensor) -> Tensor:
        # Under autocast the branch has a lower precision than x, so adding into it would lose precision.
        if self.adds_in_place and is_cpu_inference(x) and branch.dtype == x.dtype:
            return branch.add_(x)
        return x + branch

    def forward(self, x: Tensor) -> Tensor:
        x = self._add_residual(x, self.drop_path(self.attn(self.norm1(x))))
        return self._add_residual(x, self.drop_path(self.mlp(self.norm2(x))))


def swin_blocks(channels: int, num_heads: int, window_size: int, drop_paths: Sequence[float]) -> nn.Sequential:
    """Build one block for each drop-path rate; every second one is shifted."""
    return nn.Sequential(
        *(SwinBlock(channels, num_heads, window_size, index % 2 == 1, rate) for index, rate in enumerate(drop_paths))
    )


class PatchEmbedding(nn.Module):
    """An embedding of an image as (B, ceil(H / patch), ceil(W / patch), C) tokens. Patches may overlap."""

    def __init__(self, in_channels: int, channels: int, patch_size: int, kernel_size: int | None = None) -> None:
        super().__init__()
        kernel_size = kernel_size or patch_size
        self.patch_size = patch_size
        self.proj = nn.Conv2d(in_channels, channels, kernel_size, patch_size, (kernel_size - patch_size + 1) // 2)
        # With the usual tiny bias, LayerNorm would map dim and bright patches of the same colour to the same token.
        nn.init.normal_(self.proj.bias)  # type: ignore[arg-type]
        self.norm = nn.LayerNorm(channels)

    def forward(self, image: Tensor) -> Tensor:
        return self.norm(to_tokens(self.proj(channels_last(pad_to_multiple(image, self.patch_size)))))


class PatchMerging(nn.Module):
    """Swin's downsampling to half the size and twice the channels. Each 2 x 2 is in the official column-major order."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(4 * channels)
        self.reduction = Linear(4 * channels, 2 * channels, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        x = to_tokens(pad_to_multiple(to_feats(x), 2))
        height, width, channels = map(int, x.shape[1:])
        x = x.reshape(-1, height // 2, 2, width // 2, 2, channels).permute(0, 1, 3, 4, 2, 5)
        return self.reduction(self.norm(x.flatten(3)))


class PatchExpanding(nn.Module):
    """Swin-UNet's upsampling: each token is spread over 2 x 2 tokens of ``out_channels``."""

    def __init__(self, in_channels: int, out_channels: int) -> None:
        super().__init__()
        self.expand = Linear(in_channels, 4 * out_channels, bias=False)
        self.norm = nn.LayerNorm(out_channels)

    def forward(self, x: Tensor) -> Tensor:
        x = self.expand(x)
        height, width, channels = map(int, x.shape[1:])
        x = x.reshape(-1, height, width, 2, 2, channels // 4).transpose(2, 3)
        return self.norm(x.reshape(-1, 2 * height, 2 * width, channels // 4))
