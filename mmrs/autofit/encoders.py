"""Connecting a pretrained timm encoder to a dataset's bands and to a config's neck and heads."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from mmengine.config import ConfigDict
from torch import nn

from ..common.advice import advise
from ..common.errors import InputError, logger
from ..common.files import PathLike
from ..datasets.manifest import Manifest
from ..models import TimmEncoder
from ..models.layers.timm_networks import get_pretrained_cfg
from ..models.pretrained.architectures import guess_timm_name
from ..models.pretrained.bands import RGB, TrainedBands, find_rgb_bands
from ..models.pretrained.download import FetchError
from ..models.pretrained.hub import STANDARD_FILES, parse_hub_name
from ..models.pretrained.inputs import ModelInput
from ..models.pretrained.loading import read_weights
from ..models.pretrained.matching import match_weights
from ..models.pretrained.source import PretrainedFile
from ..models.pretrained.structure import MismatchError
from ..models.pretrained.timm_weights import is_timm_name
from .config_writer import Commented

# The default of earlier releases. Whoever has its weights as a package can still fit without the hub.
RELEASED_ENCODER = 'tf_efficientnet_lite0'
# These have no global pooling or attention, so a pixel's class does not depend on the window's size.
_LOCAL_ARCHITECTURES = ('resnet18', 'resnet34', 'resnet50', RELEASED_ENCODER)
_IMAGENET_MEAN, _IMAGENET_STD = 0.45, 0.226  # averaged over RGB, for values from 0 to 1
_MIN_NORMALISED, _MAX_NORMALISED = 1e-3, 50  # the spread of normalised values beyond which the units must be wrong
_LARGE_ENCODER_PARAMETERS = 15_000_000
_STRIDES = (2, 4, 8, 16, 32)


def round_statistics(values: Sequence[float]) -> list[float]:
    """Round to the seven significant digits that float32 holds."""
    return [float(f'{value:.7g}') for value in values]


def _normalise_like_photos(
    manifest: Manifest, photo_mean: Sequence[float], photo_std: Sequence[float]
) -> tuple[list[float], list[float]]:
    rgb_bands, means, stds = find_rgb_bands(manifest.qualified_bands), [], []
    for band, (mean, std) in enumerate(zip(manifest.band_mean, manifest.band_std, strict=True)):
        if band in rgb_bands and manifest.dtype == 'uint8' and len(photo_mean) == 3:
            means.append(255 * photo_mean[rgb_bands.index(band)])
            stds.append(255 * photo_std[rgb_bands.index(band)])
        else:
            encoder_mean, encoder_std = (sum(values) / len(values) for values in (photo_mean, photo_std))
            full_range = std / _IMAGENET_STD  # in the band's units, what 0 to 1 spans in a photo
            means.append(mean + (encoder_mean - _IMAGENET_MEAN) * full_range)
            stds.append(encoder_std * full_range)
    return round_statistics(means), round_statistics(stds)


def compute_normalisation(manifest: Manifest, encoder: str) -> tuple[list[float], list[float]]:
    """Return the mean and std with which to normalise each band for one of timm's encoders.

    8-bit red, green and blue use the encoder's own mean and std. Any other band gets values that give it the same
    distribution as ImageNet's photos have once they are normalised.
    """
    pretrained = get_pretrained_cfg(encoder)
    return _normalise_like_photos(manifest, pretrained.mean, pretrained.std)


def _name_source(weights: PathLike) -> str:
    """Return the source of ``--weights`` as a config stores it: a hub's name, a URL, or an absolute path."""
    text, path = os.fspath(weights), Path(weights).expanduser()
    if os.path.exists(path):  # Path.exists raises for a long URL
        # In the hub's cache a standard name is a link, and the config lies beside the link.
        return str(path.parent.resolve() / path.name if path.name in STANDARD_FILES else path.resolve())
    if name := parse_hub_name(text):
        return str(name)
    if '://' not in text and not is_timm_name(text):
        raise InputError(
            f"--weights {text}: no such file or folder. Check the path, or write a hub's name as hf://ORG/NAME."
        )
    return text


def _read_weights(source: str) -> PretrainedFile:
    try:
        return read_weights(source)
    except FetchError as error:
        scratch = advise(' Or pass --from-scratch, to train without pretrained weights, which needs far more labels.')
        raise FetchError(f'{error} You can give a local copy as --weights FILE.{scratch}') from error


@dataclass(frozen=True)
class Encoder:
    """A pretrained timm encoder.

    Args:
        name: timm's name for it, with or without the tag of its weights.
        weights: Any source of weights that :func:`load_pretrained` takes. If None, they are timm's own.
        trained: The bands that ``weights`` were trained on, and their normalisation.
        max_stride: The stride after which its stages are left out.
        is_pretrained: If False, it starts from random weights.
        is_default: Whether the fit chose it, and not the user.
    """

    name: str
    weights: PathLike | None = None
    trained: TrainedBands = field(default_factory=TrainedBands)
    max_stride: int | None = None
    is_pretrained: bool = True
    is_default: bool = False

    def __post_init__(self) -> None:
        get_pretrained_cfg(self.name)  # raises for an unknown name
        _ = self.source  # raises for a missing file

    @property
    def architecture(self) -> str:
        """The name without the weights' tag: 'resnet18' for 'resnet18.a1_in1k'."""
        return self.name.partition('.')[0]

    @property
    def is_local(self) -> bool:
        """Whether it is known to see only a pixel's surroundings, and never the whole window."""
        return self.architecture in _LOCAL_ARCHITECTURES

    def from_scratch(self) -> 'Encoder':
        return replace(self, is_pretrained=False)

    @cached_property
    def source(self) -> str:
        return _name_source(self.weights) if self.weights else self.name

    @cached_property
    def _file(self) -> PretrainedFile:
        return _read_weights(self.source)

    def to_cfg(self) -> dict[str, Any]:
        """Return the arguments that chose this encoder, as a fit's config stores them."""
        options = self._band_options()
        described = {f'weights_{key}': options.get(key) for key in ('bands', 'mean', 'std') if self.weights}
        return {'encoder': self.name, 'weights': self.source if self.weights else None, **described}

    def _band_options(self) -> dict[str, list[Any]]:
        options = {'bands': self.trained.names, 'mean': self.trained.mean, 'std': self.trained.std}
        return {key: list(values) for key, values in options.items() if values}

    def fetch_weights(self) -> None:
        """Download any weights now, or raise."""
        if self.is_pretrained:
            _ = self._file

    def check_own_weights(self, image_size: int) -> None:
        """Check that timm's own weights fit, as :meth:`backbone_cfg` does for any others."""
        if self.is_pretrained and not self.weights:
            self._check_weights(RGB, image_size)

    def _check_weights(self, bands: Sequence[str], image_size: int = 256) -> None:
        """Raise now, with the remedies of the command line, if training would refuse the weights."""
        module = TimmEncoder(self.architecture, len(bands), image_size=image_size)
        try:
            match_weights(module, self._file, ModelInput(bands, bands_option='--weights-bands'), self.trained)
        except MismatchError as error:
            name = f', {error.timm_name}' if error.timm_name else ''
            is_model = any(key.startswith('decode_head.') for key in self._file.weights)
            raise InputError(
                f"{error.cause} Give the weights of timm's {self.architecture}, "
                f"or set --encoder to the file's architecture{name}."
                + advise(' To improve a whole model, give it as --from instead.')
                * is_model
            ) from error

    def backbone_cfg(self, manifest: Manifest, **settings: Any) -> dict[str, Any]:
        """Return the backbone's config. Weights other than timm's own are fetched and checked first."""
        init_cfg: dict[str, Any] = {'type': 'Pretrained', 'checkpoint': self.source}
        if self.weights:
            self._check_weights(manifest.qualified_bands)
            if self._file.traits.eps and not self._file.traits.architecture:
                settings['norm_eps'] = self._file.traits.eps
        if self.max_stride:
            reason = 'The last stage would take a third of each step. A small one of its own stands in for it.'
            settings['max_stride'] = Commented(self.max_stride, reason)
        if self.trained.names:
            init_cfg |= {**self._band_options(), 'input_bands': list(manifest.qualified_bands)}
        return {
            'type': 'TimmEncoder',
            'name': self.architecture,
            'in_channels': len(manifest.bands),
            'rgb_bands': find_rgb_bands(manifest.qualified_bands),
            **settings,
            'init_cfg': init_cfg if self.is_pretrained else None,
        }

    def normalisation(self, manifest: Manifest) -> tuple[list[float], list[float]]:
        """Return each band's mean and std: those that the weights were trained with, as far as they are known."""
        if self.trained.std:
            mean, std = self.trained.normalisation_for(manifest.qualified_bands, manifest.band_mean, manifest.band_std)
            _warn_of_other_units(manifest, mean, std)
            return round_statistics(mean), round_statistics(std)
        if self.trained.names and sorted(self.trained.names) != sorted(RGB):
            logger.warning(
                "The weights' normalisation is not given, so each band is standardised by its own statistics. "
                'If you know it, pass --weights-mean and --weights-std.'
            )
            return round_statistics(manifest.band_mean), round_statistics(manifest.band_std)
        if self.weights and (traits := self._file.traits).mean and traits.std:
            return _normalise_like_photos(manifest, traits.mean, traits.std)
        return compute_normalisation(manifest, self.name)

    def out_channels(self, strides: tuple[int, ...]) -> list[int]:
        return TimmEncoder(self.architecture, strides=strides).out_channels

    def choose_lr_mult(self) -> Commented:
        """Return the encoder's entry in ``custom_keys``, for MuonAdamW at a learning rate of 1e-2."""
        network = TimmEncoder(self.architecture).network
        if not self.is_pretrained:
            lr_mult, reason = 0.3, 'The encoder has no pretraining to forget.'
        elif not any(isinstance(module, nn.BatchNorm2d) for module in network.modules()):
            lr_mult, reason = 0.01, 'A pretrained encoder without BatchNorm tolerates only a low learning rate.'
        elif sum(weight.numel() for weight in network.parameters()) > _LARGE_ENCODER_PARAMETERS:
            lr_mult, reason = 0.05, 'A large pretrained encoder needs little fine-tuning.'
        else:
            lr_mult, reason = 0.15, 'At the full learning rate, the encoder would forget its pretraining.'
        return Commented({'lr_mult': lr_mult}, reason)


def _warn_of_other_units(manifest: Manifest, means: Sequence[float], stds: Sequence[float]) -> None:
    for band, own_mean, own_std, mean, std in zip(
        manifest.bands, manifest.band_mean, manifest.band_std, means, stds, strict=True
    ):
        if max(abs(own_mean - mean), own_std) > _MAX_NORMALISED * std or own_std < _MIN_NORMALISED * std:
            logger.warning(
                f'{band} has a mean of {own_mean:.4g} and a std of {own_std:.4g}, far from what --weights-mean '
                f"{mean:g} and --weights-std {std:g} expect. Give them in the imagery's own units."
            )
            return


def choose_encoder(
    name: str | None,
    weights: PathLike | None,
    bands: Sequence[str] | None = None,
    mean: Sequence[float] | float | None = None,
    std: Sequence[float] | float | None = None,
) -> Encoder | None:
    """Return the encoder that a command's flags name, if any. Without a name, it is read from the weights."""
    trained = TrainedBands.parse(bands, mean, std)
    if not weights and trained.names:
        raise InputError('--weights-bands, --weights-mean and --weights-std describe --weights. Give that too.')
    if weights and not name:
        file = _read_weights(_name_source(weights))
        name = guess_timm_name(file.select('', file.find_family()), file.traits)
    return Encoder(name or RELEASED_ENCODER, weights, trained) if name or weights else None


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
