"""Any of timm's networks as a pyramid of maps."""

import math
import re
from collections.abc import Sequence
from typing import Any

from mmengine.logging import print_log
from mmengine.model import BaseModule
from mmseg.registry import MODELS
from torch import Tensor, nn

from ...common.errors import InputError
from ..layers.basic import Config, cbr, channels_last, fit_upsampled, resize, size_of, to_map
from ..layers.timm_networks import create_features, require_architecture, with_our_layers
from ..layers.wiring import check_bands, require_length
from ..pretrained.convert import place_colours
from ..pretrained.timm_weights import pretrained_state

_NARROWEST = 16


def _adapter(width: int, wanted: int, enlargement: int) -> nn.Module:
    if enlargement > 1:
        layer = nn.ConvTranspose2d(width, wanted, enlargement, enlargement, bias=False)
        return nn.Sequential(layer, nn.BatchNorm2d(wanted), nn.ReLU(inplace=True))
    return nn.Identity() if width == wanted else cbr(width, wanted, 1, act=None)


@MODELS.register_module()
class TimmEncoder(BaseModule):
    """Gives a map for each of ``strides``, finest first. Their widths are then in ``out_channels``.

    A stride that the network lacks is made from its nearest map. A plain ViT has one stride only, so its maps come
    from evenly spaced blocks, and the finer ones are enlarged by transposed convolutions.

    Args:
        name: One of timm's built-in architectures, such as 'resnet18'.
        rgb_bands: The places of red, green and blue among the bands, from 0, with None for one that is not there.
            They keep their pretrained filters. By default, the first three bands get those.
        out_channels: Each map is projected to this width. By default they keep their own.
        zoom: The image is enlarged by this first, and ``strides`` count its new pixels.
        image_size: The side of a training crop, for which a transformer's positions are made. The few networks
            that take one size only get every image resized to their own.
        frozen_stride: The layers up to the map of this stride keep their weights and statistics. Their maps are the
            largest, so this saves much of a step. It does nothing to a plain ViT.
        init_cfg: ``dict(type='Pretrained', checkpoint=...)``, with a file, a URL, or timm's name for the weights,
            such as 'resnet18' or 'resnet18.a1_in1k'.
        drop_path_rate: The chance that training skips the last residual block; earlier ones get less.
    """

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
        init_cfg: Config | None = None,
        drop_path_rate: float = 0,
    ) -> None:
        super().__init__(init_cfg)
        require_architecture(name)
        require_length(self, 'rgb_bands', rgb_bands, 3, 'one each for red, green and blue')
        if any(band is not None and not 0 <= band < in_channels for band in rgb_bands):
            raise InputError(f'TimmEncoder has rgb_bands={list(rgb_bands)}, but its bands are 0 to {in_channels - 1}.')
        self.name, self.in_channels, self.rgb_bands, self.strides = name, in_channels, rgb_bands, list(strides)
        self.zoom, self.image_size = zoom, round(image_size * zoom)
        dropping = {'drop_path_rate': drop_path_rate} if drop_path_rate else {}  # not every network has the option
        network, self.fixed_size = create_features(name, in_channels, self.image_size, **dropping)
        self.network = with_our_layers(network)

        reductions, self.widths = self.network.feature_info.reduction(), self.network.feature_info.channels()
        self.is_plain = len(set(reductions)) == 1 and hasattr(self.network, 'out_indices')
        cuts_patches = any(hasattr(module, 'strict_img_size') for module in self.network.modules())
        self.patch = reductions[0] if cuts_patches or self.is_plain else 1  # the input must be a multiple of it
        if self.is_plain:
            self._read_evenly_spaced_blocks()
            reductions = reductions[:1] * len(strides)
            own = [max(self.widths[0] * stride // max(strides), _NARROWEST) for stride in strides]
        else:
            self.sources = [_nearest(reductions, stride) for stride in strides]
            own = [self.widths[source] for source in self.sources]
        self.out_channels = list(out_channels or own)
        require_length(self, 'out_channels', self.out_channels, len(strides), 'one for each of strides')
        self.adapters = nn.ModuleList(
            _adapter(self.widths[source], wanted, round(reductions[source] / stride))
            for source, wanted, stride in zip(self.sources, self.out_channels, strides, strict=True)
        )
        self._frozen = self._layers_up_to(frozen_stride)
        for path in self._frozen:
            for weight in self.network.get_submodule(path).parameters(recurse=False):
                weight.requires_grad_(False)

    def _layers_up_to(self, stride: int) -> list[str]:
        """The paths of the modules, in order, to the end of the stage that gives that stride."""
        ends = [info['module'] for info in self.network.feature_info.get_dicts() if info['reduction'] <= stride]
        if not ends or self.is_plain:
            return []
        paths = [path for path, _ in self.network.named_modules()]
        # timm's wrappers rename layers.0 to layers_0, or put the whole network under the name 'model'.
        inside = re.compile(rf'(model\.)?{ends[-1].replace(".", "[._]")}(\.|$)')
        last = max((index for index, path in enumerate(paths) if inside.match(path)), default=-1)
        return paths[: last + 1]

    def train(self, mode: bool = True) -> 'TimmEncoder':
        super().train(mode)
        for path in self._frozen:
            self.network.get_submodule(path).training = False  # eval() would reach its later children too
        return self

    def _read_evenly_spaced_blocks(self) -> None:
        depth, count = len(self.network.feature_info.info), len(self.strides)
        blocks = [math.ceil(depth * (number + 1) / count) - 1 for number in range(count)]
        self.network.out_indices = sorted(set(blocks))
        self.sources = [self.network.out_indices.index(block) for block in blocks]
        self.widths = self.widths[:1] * count

    def init_weights(self) -> None:
        """mmengine would call the ``init_weights`` of timm's modules, which draw them all anew."""
        source = (self.init_cfg or {}).get('checkpoint')
        if not source or self.is_init:
            return
        weights = pretrained_state(self.name, str(source), self.image_size)
        first = next(f'{name}.weight' for name, part in self.network.named_modules() if isinstance(part, nn.Conv2d))
        for name, target in self.network.state_dict().items():
            if name == first or weights[name].shape != target.shape:
                weights[name] = place_colours(weights[name], self.in_channels, self.rgb_bands)
        self.network.load_state_dict(weights)
        self.is_init = True
        print_log(f'TimmEncoder: {self.name} loaded from {source}', 'current')

    def _size_for_network(self, size: Sequence[int]) -> tuple[int, int]:
        if self.fixed_size:
            return self.fixed_size, self.fixed_size
        return math.ceil(size[0] / self.patch) * self.patch, math.ceil(size[1] / self.patch) * self.patch

    def forward(self, image: Tensor) -> tuple[Tensor, ...]:
        check_bands(self, image, self.in_channels)
        height, width = (max(1, round(length * self.zoom)) for length in size_of(image))
        features = self.network(channels_last(resize(image, self._size_for_network((height, width)))))
        if getattr(self.network, 'output_fmt', None) == 'NHWC':
            features = [to_map(x) for x in features]
        maps = []
        for source, adapter, stride in zip(self.sources, self.adapters, self.strides, strict=True):
            size = math.ceil(height / stride), math.ceil(width / stride)
            maps.append(fit_upsampled(adapter(channels_last(features[source])), size))
        return tuple(maps)


def _nearest(reductions: Sequence[int], stride: int) -> int:
    """The index of the map whose stride is nearest; of several, the deepest."""
    return min(reversed(range(len(reductions))), key=lambda index: abs(math.log(reductions[index] / stride)))
