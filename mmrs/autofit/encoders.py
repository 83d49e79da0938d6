"""Connecting a pretrained timm encoder to a dataset's bands and to a config's neck and heads."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mmengine.config import ConfigDict
from torch import nn

from ..common.errors import InputError
from ..datasets.manifest import Manifest
from ..models import TimmEncoder
from ..models.layers.timm_networks import get_pretrained_cfg
from ..models.pretrained.timm_weights import load_from_file, load_from_hub
from .config_writer import Commented

DEFAULT_ENCODER = 'tf_efficientnet_lite0'
_IMAGENET_MEAN, _IMAGENET_STD = 0.45, 0.226  # averaged over RGB, for values from 0 to 1
_RGB_NAMES = (('r', 'red'), ('g', 'green'), ('b', 'blue'))
_LARGE_ENCODER_PARAMETERS = 15_000_000
_STRIDES = (2, 4, 8, 16, 32)


def _sensor_rgb_names(names: Sequence[str]) -> tuple[str, ...]:
    """Return the satellite band names of red, green and blue, such as 'b4', for the sensor that has ``names``.

    Red is band 4 of Sentinel-2 and of Landsat 8 and 9, and band 3 of Landsat 4 to 7. The early Landsats are
    recognised by their thermal band 6, which is either split in two or left out.
    """
    lacks_thermal = {'b5', 'b7'} <= set(names) and not {'b6', 'b8a', 'b10', 'b11', 'b12'} & set(names)
    is_early_landsat = lacks_thermal or any('vcid' in name for name in names)
    return ('b3', 'b2', 'b1') if is_early_landsat else ('b4', 'b3', 'b2')


def find_rgb_bands(bands: Sequence[str]) -> list[int | None]:
    """Return the indices of red, green and blue, with None for a colour that no band name identifies."""
    names = [re.sub(r'^b0', 'b', name.lower()) for name in bands]
    rgb_aliases = [
        (*aliases, sensor_name) for aliases, sensor_name in zip(_RGB_NAMES, _sensor_rgb_names(names), strict=True)
    ]
    return [next((index for index, name in enumerate(names) if name in aliases), None) for aliases in rgb_aliases]


def round_statistics(values: Sequence[float]) -> list[float]:
    """Round to the seven significant digits that float32 holds."""
    return [float(f'{value:.7g}') for value in values]


def compute_normalisation(manifest: Manifest, encoder: str) -> tuple[list[float], list[float]]:
    """Return the mean and std with which to normalise each band for a pretrained encoder.

    8-bit red, green and blue use the encoder's own mean and std. Any other band gets values that give it the same
    distribution as ImageNet's photos have once they are normalised.
    """
    pretrained, rgb_bands = get_pretrained_cfg(encoder), find_rgb_bands(manifest.bands)
    means, stds = [], []
    for band, (mean, std) in enumerate(zip(manifest.band_mean, manifest.band_std, strict=True)):
        if band in rgb_bands and manifest.dtype == 'uint8' and len(pretrained.mean) == 3:
            means.append(255 * pretrained.mean[rgb_bands.index(band)])
            stds.append(255 * pretrained.std[rgb_bands.index(band)])
        else:
            encoder_mean, encoder_std = (sum(values) / len(values) for values in (pretrained.mean, pretrained.std))
            full_range = std / _IMAGENET_STD  # in the band's units, what 0 to 1 spans in a photo
            means.append(mean + (encoder_mean - _IMAGENET_MEAN) * full_range)
            stds.append(encoder_std * full_range)
    return round_statistics(means), round_statistics(stds)


@dataclass(frozen=True)
class Encoder:
    """A pretrained timm encoder.

    Args:
        name: timm's name for it, with or without the tag of its weights.
        weights: A file of its weights. If None, they are downloaded from timm's hub.
    """

    name: str = DEFAULT_ENCODER
    weights: Path | None = None

    def __post_init__(self) -> None:
        get_pretrained_cfg(self.name)  # raises for an unknown name
        if self.weights and not self.weights.is_file():
            raise InputError(f'--weights {self.weights}: no such file. Check the path.')

    @property
    def architecture(self) -> str:
        """The name without the weights' tag: 'resnet18' for 'resnet18.a1_in1k'."""
        return self.name.partition('.')[0]

    def fetch_weights(self, image_size: int) -> None:
        """Download the weights into the hub's cache, or check that the given file matches the architecture."""
        if self.weights:
            load_from_file(self.weights, self.architecture, image_size, name_option='--encoder')
        else:
            load_from_hub(self.name, image_size, weights_option='--weights FILE')

    def backbone_cfg(self, manifest: Manifest, **settings: Any) -> dict[str, Any]:
        source = str(self.weights.resolve()) if self.weights else self.name
        return {
            'type': 'TimmEncoder',
            'name': self.architecture,
            'in_channels': len(manifest.bands),
            'rgb_bands': find_rgb_bands(manifest.bands),
            **settings,
            'init_cfg': {'type': 'Pretrained', 'checkpoint': source},
        }

    def out_channels(self, strides: tuple[int, ...]) -> list[int]:
        return TimmEncoder(self.architecture, strides=strides).out_channels

    def choose_lr_mult(self) -> Commented:
        """Return the encoder's entry in ``custom_keys``, for MuonAdamW at a learning rate of 1e-2."""
        network = TimmEncoder(self.architecture).network
        if not any(isinstance(module, nn.BatchNorm2d) for module in network.modules()):
            lr_mult, reason = 0.01, 'A pretrained encoder without BatchNorm tolerates only a low learning rate.'
        elif sum(weight.numel() for weight in network.parameters()) > _LARGE_ENCODER_PARAMETERS:
            lr_mult, reason = 0.05, 'A large pretrained encoder needs little fine-tuning.'
        else:
            lr_mult, reason = 0.15, 'At the full learning rate, the encoder would forget its pretraining.'
        return Commented({'lr_mult': lr_mult}, reason)


def _connect_single_level_head(model: ConfigDict, encoder: Encoder) -> dict[str, Any]:
    """Return the settings for a head that reads one feature map, as from a dilated ResNet.

    SCSMHead can concatenate several, so it gets the three deepest.
    """
    strides = _STRIDES[1:]
    channels = encoder.out_channels(strides)
    changes: dict[str, Any] = {'backbone': {'strides': strides}}
    for name in ('decode_head', 'auxiliary_head'):
        if head := model.get(name):
            changes[name] = {'in_channels': channels[head.get('in_index', -1)]}
    if model.decode_head.type == 'SCSMHead':
        changes['decode_head'] = {'in_channels': channels[1:], 'in_index': (1, 2, 3)}
    return changes


def connect_encoder(model: ConfigDict, encoder: Encoder) -> dict[str, Any]:
    """Return the settings that connect a model's neck and heads to the encoder, keyed like the model's config.

    The encoder projects its feature maps to the ``in_channels`` of the neck or head, which stay as in the paper.
    """
    channels = (model.get('neck') or model.decode_head).in_channels
    if isinstance(channels, int):
        return _connect_single_level_head(model, encoder)
    if len(channels) > len(_STRIDES):
        raise InputError(
            f"This network reads {len(channels)} feature maps, but timm's encoders give at most {len(_STRIDES)}. "
            'Choose another network.'
        )
    return {'backbone': {'strides': _STRIDES[-len(channels) :], 'out_channels': list(channels)}}
