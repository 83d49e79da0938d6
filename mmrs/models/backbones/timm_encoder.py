"""Any of timm's networks as a backbone."""

import math
import re
from collections.abc import Sequence
from typing import Any

from mmengine.model import BaseModule
from mmseg.registry import MODELS
from torch import Tensor, nn

from ...common.errors import InputError
from ..layers.basic import ConfigType, channels_last, conv_block, crop_or_resize, resize, spatial_size, to_feats
from ..layers.timm_networks import create_feature_extractor, list_stages, replace_timm_layers, require_architecture
from ..layers.wiring import check_bands, require_length
from ..pretrained.initializer import ImageNetWeights, pretrained_entries

_MIN_CHANNELS = 16


def _build_stage(width: int, out_width: int) -> nn.Module:
    """Build a small stage that halves the size, in place of one that the network has lost."""
    blocks = conv_block(width, out_width, 3, stride=2), conv_block(out_width, out_width, 3)
    return nn.Sequential(*blocks, conv_block(out_width, out_width, 3, act=None))


def _build_adapter(width: int, out_width: int, scale_factor: int) -> nn.Module:
    if scale_factor > 1:
        layer = nn.ConvTranspose2d(width, out_width, scale_factor, scale_factor, bias=False)
        return nn.Sequential(layer, nn.BatchNorm2d(out_width), nn.ReLU(inplace=True))
    return nn.Identity() if width == out_width else conv_block(width, out_width, 1, act=None)


@MODELS.register_module()
class TimmEncoder(BaseModule):
    """A timm network as a backbone that returns a feature map for each of ``strides``, finest first.

    A stride that the network lacks is resampled from the nearest one. A plain ViT has one stride only, so its
    feature maps come from evenly spaced blocks, and the finer ones are enlarged by transposed convolutions.

    Args:
        name: One of timm's built-in architectures, such as 'resnet18'.
        in_channels: The number of bands.
        rgb_bands: The indices of red, green and blue among the bands, from 0, with None for one that is missing.
            These bands get the pretrained filters. By default, those with these names in the dataset do, or else
            the first three.
        strides: The strides of the outputs.
        out_channels: The channels to which each output is projected. By default the network's own are kept, except
            for a plain ViT, whose finer outputs get fewer. The attribute ``out_channels`` lists the result.
        zoom: The factor by which the image is resized first. ``strides`` are relative to the resized image.
        image_size: The side of a training crop, for which a transformer's position embedding is built. A few
            networks accept only their pretraining size; every image is then resized to that size.
        frozen_stride: Freeze the weights and statistics of the layers up to this stride. Their feature maps are the
            largest, so this speeds up training considerably. It has no effect on a plain ViT.
        init_cfg: ``dict(type='Pretrained', checkpoint=...)``, with timm's name for the weights, such as
            'resnet18' or 'resnet18.a1_in1k', or with any source and option of :class:`ImageNetWeights`.
        drop_path_rate: The stochastic depth rate of the last residual block; earlier ones get less.
        norm_eps: The ``eps`` of every LayerNorm, for weights that were trained with another than timm's.
        max_stride: Leave out the network's stages beyond this stride, which in a ResNet hold most of the weights.
            A coarser output then comes from three 3x3 convolutions of its ``out_channels``.
    """

    pretrained_layout = 'timm'
    network: Any
    is_init: bool

    def __init__(
        self,
        name: str,
        in_channels: int = 3,
        rgb_bands: Sequence[int | None] = (None, None, None),
        strides: Sequence[int] = (4, 8, 16, 32),
        out_channels: Sequence[int] | None = None,
        zoom: float = 1,
        image_size: int = 256,
        frozen_stride: int = 0,
        init_cfg: ConfigType | None = None,
        drop_path_rate: float = 0,
        norm_eps: float | None = None,
        max_stride: int | None = None,
    ) -> None:
        super().__init__(init_cfg)
        require_architecture(name)
        require_length(self, 'rgb_bands', rgb_bands, 3, 'one each for red, green and blue')
        if any(band is not None and not 0 <= band < in_channels for band in rgb_bands):
            raise InputError(f'TimmEncoder has rgb_bands={list(rgb_bands)}, but its bands are 0 to {in_channels - 1}.')
        self.name, self.in_channels, self.rgb_bands, self.strides = name, in_channels, rgb_bands, list(strides)
        self.zoom, self.image_size = zoom, round(image_size * zoom)
        drop_path_cfg = {'drop_path_rate': drop_path_rate} if drop_path_rate else {}  # not every network has the option
        self.stages_cfg = {'out_indices': list_stages(name, max_stride)} if max_stride else {}
        network, self.fixed_size = create_feature_extractor(
            name, in_channels, self.image_size, **drop_path_cfg, **self.stages_cfg
        )
        self.network = replace_timm_layers(network)
        for layer in self.network.modules():
            if norm_eps and isinstance(layer, nn.LayerNorm):
                layer.eps = norm_eps

        reductions, self.widths = self.network.feature_info.reduction(), self.network.feature_info.channels()
        self.is_plain_vit = len(set(reductions)) == 1 and hasattr(self.network, 'out_indices')
        has_patch_embed = any(hasattr(module, 'strict_img_size') for module in self.network.modules())
        self.size_divisor = reductions[0] if has_patch_embed or self.is_plain_vit else 1
        if self.is_plain_vit:
            self._select_evenly_spaced_blocks()
            reductions = reductions[:1] * len(strides)
            default_widths = [max(self.widths[0] * stride // max(strides), _MIN_CHANNELS) for stride in strides]
        else:
            self.feat_indices = [_find_nearest_stride(reductions, stride) for stride in strides]
            default_widths = [self.widths[index] for index in self.feat_indices]
        self.out_channels = list(out_channels or default_widths)
        require_length(self, 'out_channels', self.out_channels, len(strides), 'one for each of strides')
        self.adapters = nn.ModuleList(
            _build_stage(self.widths[index], out_width)
            if max_stride and stride > max_stride
            else _build_adapter(self.widths[index], out_width, round(reductions[index] / stride))
            for index, out_width, stride in zip(self.feat_indices, self.out_channels, strides, strict=True)
        )
        self._frozen_paths = self._list_layers_up_to(frozen_stride)
        for path in self._frozen_paths:
            for weight in self.network.get_submodule(path).parameters(recurse=False):
                weight.requires_grad_(False)

    def _list_layers_up_to(self, stride: int) -> list[str]:
        """Return the paths of all modules up to the end of the last stage whose stride is at most ``stride``."""
        ends = [info['module'] for info in self.network.feature_info.get_dicts() if info['reduction'] <= stride]
        if not ends or self.is_plain_vit:
            return []
        paths = [path for path, _ in self.network.named_modules()]
        # timm's wrappers rename layers.0 to layers_0, or put the whole network under the name 'model'.
        inside = re.compile(rf'(model\.)?{ends[-1].replace(".", "[._]")}(\.|$)')
        last = max((index for index, path in enumerate(paths) if inside.match(path)), default=-1)
        return paths[: last + 1]

    def train(self, mode: bool = True) -> 'TimmEncoder':
        super().train(mode)
        for path in self._frozen_paths:
            self.network.get_submodule(path).training = False  # eval() would recurse into unfrozen children
        return self

    def _select_evenly_spaced_blocks(self) -> None:
        depth, count = len(self.network.feature_info.info), len(self.strides)
        blocks = [math.ceil(depth * (level + 1) / count) - 1 for level in range(count)]
        self.network.out_indices = sorted(set(blocks))
        self.feat_indices = [self.network.out_indices.index(block) for block in blocks]
        self.widths = self.widths[:1] * count

    def init_weights(self) -> None:
        """Load the pretrained weights. mmengine's version would make timm's modules reinitialise themselves."""
        if not self.is_init:
            for entry in pretrained_entries(self.init_cfg):
                ImageNetWeights.from_cfg(entry).load(self)
            self.is_init = True

    def _input_size(self, size: Sequence[int]) -> tuple[int, int]:
        if self.fixed_size:
            return self.fixed_size, self.fixed_size
        height, width = (math.ceil(length / self.size_divisor) * self.size_divisor for length in size)
        return height, width

    def forward(self, image: Tensor) -> tuple[Tensor, ...]:
        check_bands(self, image, self.in_channels)
        height, width = (max(1, round(length * self.zoom)) for length in spatial_size(image))
        feats = self.network(channels_last(resize(image, self._input_size((height, width)))))
        if getattr(self.network, 'output_fmt', None) == 'NHWC':
            feats = [to_feats(x) for x in feats]
        outputs = []
        for index, adapter, stride in zip(self.feat_indices, self.adapters, self.strides, strict=True):
            size = math.ceil(height / stride), math.ceil(width / stride)
            outputs.append(crop_or_resize(adapter(channels_last(feats[index])), size))
        return tuple(outputs)


def _find_nearest_stride(reductions: Sequence[int], stride: int) -> int:
    """Return the index of the feature map whose stride is nearest. A tie goes to the deepest."""
    return min(reversed(range(len(reductions))), key=lambda index: abs(math.log(reductions[index] / stride)))
