"""Which bands are red, green and blue, and how to normalise them all for a pretrained encoder.

MERGED: Putting one of timm's encoders under a config's neck and heads.
"""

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
from ..models.layers.timm_networks import pretrained_settings
from ..models.pretrained.timm_weights import from_hub
from .config_writer import Commented

# Of ImageNet's pixels, from 0 to 1.
_PHOTO_MEAN, _PHOTO_STD = 0.45, 0.226
_COLOUR_WORDS = (('r', 'red'), ('g', 'green'), ('b', 'blue'))
DEFAULT_ENCODER = 'tf_efficientnet_lite0'
_LARGE = 15_000_000  # parameters
_STRIDES = (2, 4, 8, 16, 32)


def _sensor_colours(names: Sequence[str]) -> tuple[str, ...]:
    """Red is band 4 of Sentinel-2 and of Landsat 8 and 9, and band 3 of Landsat 4 to 7.

    The early Landsats are told by their thermal band 6, which is either split in two or left out.
    """
    lacks_thermal = {'b5', 'b7'} <= set(names) and not {'b6', 'b8a', 'b10', 'b11', 'b12'} & set(names)
    is_early_landsat = lacks_thermal or any('vcid' in name for name in names)
    return ('b3', 'b2', 'b1') if is_early_landsat else ('b4', 'b3', 'b2')


def colour_bands(bands: Sequence[str]) -> list[int | None]:
    """The places of red, green and blue from 0, with None for one that no name gives away."""
    names = [re.sub(r'^b0', 'b', name.lower()) for name in bands]
    wanted = [(*words, number) for words, number in zip(_COLOUR_WORDS, _sensor_colours(names), strict=True)]
    return [next((place for place, name in enumerate(names) if name in words), None) for words in wanted]


def rounded(values: Sequence[float]) -> list[float]:
    return [float(f'{value:.7g}') for value in values]


def encoder_normalisation(manifest: Manifest, encoder: str) -> tuple[list[float], list[float]]:
    """The mean and std of each band.

    Colours in 8 bits get the encoder's own. Any other band is given the mean and spread that photos have after that.
    """
    own, colours = pretrained_settings(encoder), colour_bands(manifest.bands)
    means, stds = [], []
    for band, (mean, std) in enumerate(zip(manifest.band_mean, manifest.band_std, strict=True)):
        if band in colours and manifest.dtype == 'uint8' and len(own.mean) == 3:
            means.append(255 * own.mean[colours.index(band)])
            stds.append(255 * own.std[colours.index(band)])
        else:
            own_mean, own_std = (sum(values) / len(values) for values in (own.mean, own.std))
            full_range = std / _PHOTO_STD
            means.append(mean + (own_mean - _PHOTO_MEAN) * full_range)
            stds.append(own_std * full_range)
    return rounded(means), rounded(stds)


@dataclass(frozen=True)
class Encoder:
    name: str = DEFAULT_ENCODER  # timm's, with or without the tag of its weights
    weights: Path | None = None

    def __post_init__(self) -> None:
        pretrained_settings(self.name)
        if self.weights and not self.weights.is_file():
            raise InputError(f'--weights {self.weights}: no such file. Check the path.')

    def download(self, image_size: int) -> None:
        """Into the hub's cache, where training finds the weights."""
        if not self.weights:
            from_hub(self.name, image_size)

    def backbone(self, manifest: Manifest, **settings: Any) -> dict[str, Any]:
        source = str(self.weights.resolve()) if self.weights else self.name
        return {
            'type': 'TimmEncoder',
            'name': self.name.partition('.')[0],
            'in_channels': len(manifest.bands),
            'rgb_bands': colour_bands(manifest.bands),
            **settings,
            'init_cfg': {'type': 'Pretrained', 'checkpoint': source},
        }

    def widths(self, strides: tuple[int, ...]) -> list[int]:
        return TimmEncoder(self.name.partition('.')[0], strides=strides).out_channels

    def learning_rate(self) -> Commented:
        """Its entry in ``custom_keys``, under MuonAdamW at 1e-2."""
        network = TimmEncoder(self.name.partition('.')[0]).network
        if not any(isinstance(module, nn.BatchNorm2d) for module in network.modules()):
            share, why = 0.01, 'A pretrained network without BatchNorm bears only a small rate.'
        elif sum(weight.numel() for weight in network.parameters()) > _LARGE:
            share, why = 0.05, 'A large pretrained network needs little change.'
        else:
            share, why = 0.15, 'At the full rate, the encoder would forget what it has learned.'
        return Commented({'lr_mult': share}, why)


def _for_a_head_of_one_map(model: ConfigDict, encoder: Encoder) -> dict[str, Any]:
    """Such a head expects a dilated ResNet. SCSM's can instead take the three deepest maps, and concatenate them."""
    strides = _STRIDES[1:]
    widths = encoder.widths(strides)
    changes: dict[str, Any] = {'backbone': {'strides': strides}}
    for name in ('decode_head', 'auxiliary_head'):
        if head := model.get(name):
            changes[name] = {'in_channels': widths[head.get('in_index', -1)]}
    if model.decode_head.type == 'SCSMHead':
        changes['decode_head'] = {'in_channels': widths[1:], 'in_index': (1, 2, 3)}
    return changes


def fitted_to_encoder(model: ConfigDict, encoder: Encoder) -> dict[str, Any]:
    """By part of the model, the settings that join it to the encoder.

    The encoder projects its maps to the widths that the neck or head has, so those stay as in the paper.
    """
    widths = (model.get('neck') or model.decode_head).in_channels
    if isinstance(widths, int):
        return _for_a_head_of_one_map(model, encoder)
    if len(widths) > len(_STRIDES):
        raise InputError(f"This network reads {len(widths)} maps, and timm's encoders give five. Choose another.")
    return {'backbone': {'strides': _STRIDES[-len(widths) :], 'out_channels': list(widths)}}
