"""Building timm's networks by name, with layers that train fast, convert to SyncBatchNorm and fuse for inference."""

import difflib
import logging
import math
import re
from contextlib import suppress
from types import ModuleType
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...common.env import import_extra
from ...common.errors import InputError, first_line, format_list
from ...ops.cpu_kernels import depthwise_conv2d
from .basic import conv_settings, spatial_size
from .rewriting import replace_modules


def import_timm() -> ModuleType:
    logging.getLogger('timm').setLevel(logging.ERROR)  # it warns that a classifier's weights are not used
    return import_extra('timm', "timm's encoders", 'timm')


def require_architecture(name: str) -> None:
    """Raise unless ``name`` is one of timm's built-in architectures.

    timm would also accept a hub repository or a local folder as the name, and build whatever it describes.
    """
    known = import_timm().list_models()
    if name not in known:
        close_matches = format_list(difflib.get_close_matches(str(name), known, 3))
        raise InputError(
            f"{name!r} is not one of timm's built-in architectures. "
            + (f'Did you mean {close_matches}?' if close_matches else 'timm.list_models() gives their names.')
        )


def get_pretrained_cfg(name: str) -> Any:
    """Return timm's ``PretrainedCfg``, which holds the weights' normalisation. ``name`` may end in a tag."""
    require_architecture(name.partition('.')[0])
    timm = import_timm()
    try:
        return timm.get_pretrained_cfg(name) or timm.models.PretrainedCfg()
    except RuntimeError as error:
        tagged = format_list(timm.list_pretrained(f'{name.partition(".")[0]}.*'))
        raise InputError(f'timm has no weights named {name}. Available: {tagged or "none"}.') from error


def _round_up_to_patches(name: str, side: int) -> int:
    """Round a side up to whole patches.

    At the size that it was built for, a ViT need not resample its position embedding, which ONNX cannot export.
    """
    patch = int(match[1]) if (match := re.search(r'patch(\d+)', name)) else 16
    return math.ceil(side / patch) * patch


def _find_dynamic_size_option(name: str, image_size: int) -> dict[str, Any] | None:
    """Return the arguments that let a transformer take any input size, or None if there are none.

    Swin and ViT use different arguments, and each may silently ignore the other's.
    """
    for_swin: dict[str, Any] = {'strict_img_size': False}  # without img_size, which would change its window size
    for_vit = {'img_size': _round_up_to_patches(name, image_size), 'dynamic_img_size': True}
    for option in (for_swin, for_vit):
        with suppress(TypeError, RuntimeError, AssertionError), torch.device('meta'):
            layers = import_timm().create_model(name, **option).modules()
            if any(getattr(layer, 'strict_img_size', None) is False for layer in layers):
                return option
    return None


def create_feature_extractor(
    name: str, in_channels: int, image_size: int, **settings: Any
) -> tuple[nn.Module, int | None]:
    """Build the network without its classifier. Return it, and its fixed input size or None if any size works."""
    pretrained = get_pretrained_cfg(name)
    option = _find_dynamic_size_option(name, image_size) if pretrained.fixed_input_size else {}
    try:
        network = import_timm().create_model(
            name, features_only=True, in_chans=in_channels, **(option or {}), **settings
        )
    except TypeError as error:
        raise InputError(
            f"timm's {name} does not accept a setting ({first_line(error)}). Remove that setting."
        ) from error
    except (AssertionError, AttributeError, NotImplementedError) as error:
        raise InputError(
            f"timm's {name} gives no feature maps ({first_line(error)}). Choose another encoder."
        ) from error
    return network, pretrained.input_size[-1] if option is None else None


def list_stages(name: str, max_stride: int) -> list[int]:
    """Return the indices of a network's feature maps up to a stride."""
    with torch.device('meta'):
        strides = create_feature_extractor(name, 3, 256)[0].feature_info.reduction()  # type: ignore[union-attr,operator]
    if not strides[0] <= max_stride < strides[-1]:
        raise InputError(
            f"timm's {name} has the strides {format_list(dict.fromkeys(strides))}, so it cannot end at max_stride="
            f'{max_stride}. Remove that setting.'
        )
    return [index for index, stride in enumerate(strides) if stride <= max_stride]


class SamePadding(nn.Module):
    """TensorFlow's 'SAME' padding. An odd amount puts the extra pixel at the bottom or right."""

    def __init__(self, conv: nn.Conv2d) -> None:
        super().__init__()
        self.kernel_extent = [
            (size - 1) * dilation + 1 for size, dilation in zip(conv.kernel_size, conv.dilation, strict=True)
        ]
        self.stride = conv.stride

    def forward(self, x: Tensor) -> Tensor:
        rows, columns = (
            max(extent - 1 - (length - 1) % stride, 0)
            for length, extent, stride in zip(spatial_size(x), self.kernel_extent, self.stride, strict=True)
        )
        return F.pad(x, (columns // 2, columns - columns // 2, rows // 2, rows - rows // 2))


class DepthwiseConv2d(nn.Conv2d):
    """A depthwise ``nn.Conv2d`` whose backward pass is fast on CPUs."""

    def forward(self, x: Tensor) -> Tensor:
        return depthwise_conv2d(x, self.weight, self.bias, self.stride, self.padding)  # type: ignore[arg-type]


def _convert_conv(conv: nn.Conv2d) -> nn.Conv2d:
    is_depthwise = 1 < conv.groups == conv.in_channels == conv.out_channels and conv.dilation == (1, 1)
    converted = (DepthwiseConv2d if is_depthwise else nn.Conv2d)(**conv_settings(conv), device='meta')
    converted.weight, converted.bias = conv.weight, conv.bias
    return converted


def _extract_batch_norm(fused: nn.BatchNorm2d) -> nn.BatchNorm2d:
    norm = nn.BatchNorm2d(fused.num_features, fused.eps, fused.momentum)
    norm.load_state_dict(fused.state_dict(), assign=True)
    return norm


def replace_timm_layers(network: nn.Module) -> Any:
    """Replace timm's fused and padded layers, in place, with plain ones that give the same outputs."""
    layers = import_timm().layers

    def convert(module: Any) -> nn.Module | None:
        if type(module) is layers.BatchNormAct2d and module.affine:
            # torch's conversion to SyncBatchNorm would drop the activation that is inside it.
            return nn.Sequential(_extract_batch_norm(module), module.drop, module.act)
        if type(module) is layers.Conv2dSame:
            return nn.Sequential(SamePadding(module), _convert_conv(module))
        if type(module) is nn.Conv2d and module.padding_mode == 'zeros' and not isinstance(module.padding, str):
            return _convert_conv(module) if module.groups > 1 else None
        return None

    replace_modules(network, convert)
    return network
