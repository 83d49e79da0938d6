"""Small pieces that all the networks share.

Feature maps are NCHW and tokens are NHWC, over the same channels-last memory, so changing views copies nothing.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.nn.functional as F
from mmcv.cnn import ConvModule
from torch import Tensor, nn

from ...common.private_torch import BATCH_NORMS
from ...ops.cpu_kernels import linear

ConfigType = dict[str, Any]
BN: ConfigType = {'type': 'BN'}


def to_tokens(x: Tensor) -> Tensor:
    return x.permute(0, 2, 3, 1)


def to_feats(tokens: Tensor) -> Tensor:
    return tokens.permute(0, 3, 1, 2)


def channels_last(x: Tensor) -> Tensor:
    return x if torch.jit.is_tracing() else x.contiguous(memory_format=torch.channels_last)


def _make_contiguous(conv: nn.Module, inputs: tuple[Tensor]) -> Tensor:
    return inputs[0].contiguous()


def guard_narrow_shortcuts(model: nn.Module) -> None:
    """Make the input contiguous for every strided 1x1 convolution that has under 16 input channels.

    With channels-last input, oneDNN corrupts the heap in the backward pass of such a convolution.
    """
    for conv in model.modules():
        if not isinstance(conv, nn.Conv2d) or hasattr(conv, 'has_nchw_hook'):
            continue
        if conv.kernel_size == (1, 1) and conv.stride != (1, 1) and conv.in_channels < 16:
            conv.register_forward_pre_hook(_make_contiguous)
            conv.has_nchw_hook = True  # type: ignore[assignment]


def conv_settings(conv: nn.Conv2d) -> dict[str, Any]:
    """Return the arguments that build another convolution of the same shape."""
    names = ('in_channels', 'out_channels', 'kernel_size', 'stride', 'padding', 'dilation', 'groups')
    return {name: getattr(conv, name) for name in names}


def spatial_size(x: Tensor) -> tuple[int, int]:
    return int(x.shape[2]), int(x.shape[3])


class Linear(nn.Linear):
    """``nn.Linear`` with faster CPU inference, and the truncated normal initialisation of vision transformers."""

    def reset_parameters(self) -> None:
        nn.init.trunc_normal_(self.weight, std=0.02)
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    def forward(self, x: Tensor) -> Tensor:
        return linear(x, self.weight, self.bias)


class GroupNorm(nn.GroupNorm):
    """``nn.GroupNorm`` that also accepts a group of a single value, which occurs with very small images."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.group_norm(x, self.num_groups, self.weight, self.bias, self.eps)


class MLP(nn.Module):
    """A transformer's feed-forward network: two linear layers around a GELU."""

    def __init__(self, channels: int, ratio: float = 4) -> None:
        super().__init__()
        self.fc1 = Linear(channels, int(channels * ratio))
        self.fc2 = Linear(int(channels * ratio), channels)

    def forward(self, x: Tensor) -> Tensor:
        return self.fc2(F.gelu(self.fc1(x)))


def conv_block(
    in_channels: int,
    out_channels: int,
    kernel_size: int = 1,
    norm_cfg: ConfigType | None = BN,
    act: str | None = 'ReLU',
    dilation: int = 1,
    **kwargs: Any,
) -> ConvModule:
    """Build a convolution, norm and activation (conv-BN-ReLU), padded to keep the size."""
    kwargs.setdefault('padding', dilation * (kernel_size // 2))
    act_cfg = {'type': act} if act else None
    return ConvModule(
        in_channels, out_channels, kernel_size, dilation=dilation, norm_cfg=norm_cfg, act_cfg=act_cfg, **kwargs
    )


def init_mirrored_filters(layer: nn.Linear | nn.Conv2d) -> nn.Module:
    """Set the second half of a layer's filters to the negative of the first, and return the layer.

    A gate has few ReLU units, and its pooled input hardly varies, so they could otherwise all start dead.
    """
    half = len(layer.weight) // 2
    with torch.no_grad():
        layer.weight[half : 2 * half] = -layer.weight[:half]
    return layer


def double_conv(in_channels: int, out_channels: int, norm_cfg: ConfigType | None) -> nn.Sequential:
    return nn.Sequential(
        conv_block(in_channels, out_channels, 3, norm_cfg), conv_block(out_channels, out_channels, 3, norm_cfg)
    )


def resize(x: Tensor, size: tuple[int, int], align_corners: bool = False) -> Tensor:
    return x if spatial_size(x) == size else F.interpolate(x, size, mode='bilinear', align_corners=align_corners)


def crop_or_resize(x: Tensor, size: tuple[int, int], factor: int = 2) -> Tensor:
    """Crop or resize a feature map to ``size``, after it has been upsampled by ``factor``.

    Strided layers round odd sizes up, and cropping that margin keeps pixels aligned. Any other
    difference means a backbone with other strides, and is interpolated.
    """
    margins = [length - target for length, target in zip(spatial_size(x), size, strict=True)]
    if any(margins) and all(0 <= margin < factor for margin in margins):
        return x[:, :, : size[0], : size[1]]
    return resize(x, size)


def pad_to_multiple(x: Tensor, multiple: int) -> Tensor:
    height, width = spatial_size(x)
    bottom, right = -height % multiple, -width % multiple
    return F.pad(x, (0, right, 0, bottom)) if bottom or right else x


def project_resized(
    feats: Sequence[Tensor], module: ConvModule, size: tuple[int, int], align_corners: bool = False
) -> Tensor:
    """Resize the feature maps to ``size``, concatenate them, and apply a 1x1 ``ConvModule``.

    Both steps are linear, so each feature map is instead convolved at its own size with its slice of the weights, and
    then resized, which is cheaper.
    """
    by_size: dict[tuple[int, int], Tensor] = {}
    weights = module.conv.weight.split([int(x.shape[1]) for x in feats], 1)
    for index, (x, weight) in enumerate(zip(feats, weights, strict=True)):
        part = F.conv2d(x, weight, None if index else module.conv.bias)
        by_size[spatial_size(x)] = by_size[spatial_size(x)] + part if spatial_size(x) in by_size else part
    total = sum_resized(list(by_size.values()), size, align_corners)
    return module.activate(module.norm(total) if module.with_norm else total)


def sum_resized(feats: Sequence[Tensor], size: tuple[int, int], align_corners: bool = False) -> Tensor:
    total = resize(feats[0], size, align_corners)
    for x in feats[1:]:
        # Resizing returns a new tensor, so adding into it in place is safe and saves an allocation.
        total = total + x if spatial_size(x) == size else resize(x, size, align_corners).add_(total)
    return total


@contextmanager
def allow_single_value(branch: nn.Module, batch_size: int) -> Iterator[None]:
    """Use BatchNorm's running statistics for a batch of one, since it cannot train on one globally pooled image."""
    norms = []
    if batch_size == 1:
        training = [module for module in branch.modules() if isinstance(module, BATCH_NORMS) and module.training]
        norms = [norm for norm in training if not isinstance(norm, nn.SyncBatchNorm)]
    for norm in norms:
        norm.eval()
    try:
        yield
    finally:
        for norm in norms:
            norm.train()
