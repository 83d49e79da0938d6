"""Putting one of timm's encoders under a config's neck and heads."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mmengine.config import ConfigDict
from torch import nn

from ...common.errors import InputError
from ...datasets.manifest import Manifest
from ...models import TimmEncoder
from ...models.layers.timm_networks import pretrained_settings
from ...models.pretrained.timm_weights import from_hub
from .bands import colour_bands
from .text import Reasoned

DEFAULT_ENCODER = 'tf_efficientnet_lite0'
_LARGE = 15_000_000  # parameters
_STRIDES = (2, 4, 8, 16, 32)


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

    def backbone(self, about: Manifest, **settings: Any) -> dict[str, Any]:
        source = str(self.weights.resolve()) if self.weights else self.name
        return {
            'type': 'TimmEncoder',
            'name': self.name.partition('.')[0],
            'in_channels': len(about.bands),
            'rgb_bands': colour_bands(about.bands),
            **settings,
            'init_cfg': {'type': 'Pretrained', 'checkpoint': source},
        }

    def widths(self, strides: tuple[int, ...]) -> list[int]:
        return TimmEncoder(self.name.partition('.')[0], strides=strides).out_channels

    def learning_rate(self) -> Reasoned:
        """Its entry in ``custom_keys``, under MuonAdamW at 1e-2."""
        network = TimmEncoder(self.name.partition('.')[0]).network
        if not any(isinstance(module, nn.BatchNorm2d) for module in network.modules()):
            share, why = 0.01, 'A pretrained network without BatchNorm bears only a small rate.'
        elif sum(weight.numel() for weight in network.parameters()) > _LARGE:
            share, why = 0.05, 'A large pretrained network needs little change.'
        else:
            share, why = 0.15, 'At the full rate, the encoder would forget what it has learned.'
        return Reasoned({'lr_mult': share}, why)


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
