"""Reading pretrained weights, with what their config says about the computation that tensors cannot show."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...common.errors import InputError, first_line, format_list
from ...common.safe_load import embedded_config, extract_state_dict, load_torch_file
from ...matching.description import qualify_names
from .convert import Weights, detect_family, detect_library
from .download import fetch_any
from .hub import STANDARD_FILES, download_beside, parse_hub_name

_CONFIG_TIMEOUT = 30  # seconds
_MAX_PREFIX_WORDS = 4
_VIT_HEADS = {'tiny': 3, 'small': 6, 'medium': 8, 'base': 12, 'large': 16, 'huge': 16}
# In order of preference: a segmentor's or classifier's backbone, and the encoder that MoCo trains.
_USUAL_PREFIXES = ('backbone.', 'encoder_q.', 'base_encoder.')


@dataclass
class Traits:
    """What is known about the network that weights come from. None means unknown."""

    architecture: str | None = None  # timm's name for it
    style: str | None = None  # which convolution of a ResNet's bottleneck has the stride: 'pytorch' or 'caffe'
    first_stride: int = 1  # of a ResNet's first stage
    activation: str | None = None
    eps: float | None = None
    num_heads: int | None = None  # of a ViT
    bands: Sequence[str] | None = None
    mean: Sequence[float] | None = None  # for values from 0 to 1, as is std
    std: Sequence[float] | None = None


@dataclass
class PretrainedFile:
    """A file's tensors under their own names, and the traits of its network."""

    source: str
    weights: Weights
    traits: Traits = field(default_factory=Traits)

    def select(self, prefix: str, family: str | None, own_names: Sequence[str] = ()) -> Weights:
        """Return the weights under ``prefix``. By default it is found, as the place of a network of ``family``."""
        prefix = prefix.rstrip('.') + '.' if prefix else self._find_prefix(family, own_names)
        if weights := _under(self.weights, prefix):
            return weights
        found = format_list(dict.fromkeys(name.partition('.')[0] for name in self.weights))
        raise InputError(f'{self.source} has nothing under the prefix {prefix!r}, only under {found}. Correct prefix.')

    def find_family(self) -> str | None:
        """Return the family of the first network in the file, under whatever prefix."""
        return detect_family(self.weights) or next(filter(None, self._families_by_prefix().values()), None)

    def _families_by_prefix(self) -> dict[str, str | None]:
        prefixes = {
            name[: dot.end()]
            for name, value in self.weights.items()
            if value.ndim == 4
            for dot in list(re.finditer(r'(?<!\d)\.', name))[:_MAX_PREFIX_WORDS]
        }
        return {prefix: detect_family(_under(self.weights, prefix)) for prefix in sorted(prefixes)}

    def _find_prefix(self, family: str | None, own_names: Sequence[str]) -> str:
        if detect_family(self.weights) or not self.weights.keys().isdisjoint(own_names):
            return ''
        families = self._families_by_prefix()
        matches = [prefix for prefix, found in families.items() if family and found == family]
        matches = [prefix for prefix in matches if not prefix.startswith(tuple(set(matches) - {prefix}))]
        usual = [prefix for prefix in _USUAL_PREFIXES if prefix in (matches or families)]
        if len(matches) > 1 and not usual:
            raise InputError(
                f"{self.source} holds several networks, under {format_list(matches)}. Choose one with the init_cfg's "
                'prefix, or save its weights alone.'
            )
        return next(iter(usual or matches), '')


def _under(weights: Weights, prefix: str) -> Weights:
    return {name.removeprefix(prefix): value for name, value in weights.items() if name.startswith(prefix)}


def _read_json(path: Path) -> dict[str, Any]:
    if not path.is_file():
        return {}
    try:
        return dict(json.loads(path.read_text('utf-8')))
    except (ValueError, TypeError) as error:
        raise InputError(f'{path} is not a valid config ({first_line(error)}). Correct it, or delete it.') from error


def _find_link_to_blob(path: Path) -> Path:
    """Return the name in a snapshot of a blob in the hub's cache, since its config lies beside that."""
    blob = path.resolve()
    if blob.parent.name != 'blobs' or path.name in STANDARD_FILES:
        return path
    return next((link for link in blob.parents[1].glob('snapshots/*/*') if link.resolve() == blob), path)


def timm_traits(architecture: str) -> Traits:
    size = re.match(r'(?:vit|deit3?)_([a-z]+)_(?:distilled_)?patch', architecture)
    return Traits(
        architecture,
        style='pytorch',
        activation='quick_gelu' if 'quickgelu' in architecture else None,
        eps=1e-6 if size and 'clip' not in architecture else None,
        num_heads=_VIT_HEADS.get(size[1]) if size else None,
    )


def _read_traits(path: Path, source: str) -> Traits:
    """Read the config.json that timm and transformers save beside their weights."""
    if path.name not in STANDARD_FILES:  # a config.json beside any other file may describe something else
        return Traits()
    name = parse_hub_name(source)
    if name:
        download_beside(name, path, 'config.json', _CONFIG_TIMEOUT)
    config = _read_json(path.with_name('config.json'))
    if isinstance(config.get('architecture'), str):
        traits, pretrained = timm_traits(config['architecture']), config.get('pretrained_cfg') or config
        traits.mean, traits.std = pretrained.get('mean'), pretrained.get('std')
        return traits
    if 'model_type' not in config:
        return Traits()
    if name:
        download_beside(name, path, 'preprocessor_config.json', _CONFIG_TIMEOUT)
    preprocessor = _read_json(path.with_name('preprocessor_config.json'))
    is_normalised = preprocessor.get('do_normalize', True)
    return Traits(
        style='caffe' if config.get('downsample_in_bottleneck') else 'pytorch',
        first_stride=2 if config.get('downsample_in_first_stage') else 1,
        activation='swiglu' if config.get('use_swiglu_ffn') else config.get('hidden_act'),
        eps=config.get('layer_norm_eps'),
        num_heads=config.get('num_attention_heads'),
        mean=preprocessor.get('image_mean') if is_normalised else None,
        std=preprocessor.get('image_std') if is_normalised else None,
    )


def _add_checkpoint_traits(traits: Traits, content: dict[str, Any], source: str) -> None:
    """Add what a checkpoint of mmrs, mmseg or mmpretrain records about its backbone and bands."""
    meta = content['meta'] if isinstance(content.get('meta'), dict) else {}
    with suppress(InputError, AttributeError, KeyError, TypeError):
        backbone = (meta.get('model') or embedded_config(content, source, False)['model'])['backbone']
        traits.style = backbone.get('style', 'pytorch' if 'depth' in backbone else None)
        traits.num_heads = backbone['num_heads'] if isinstance(backbone.get('num_heads'), int) else None
    with suppress(KeyError, TypeError):
        card = meta['card']
        traits.bands = qualify_names(card['bands'], card.get('imagery'))[:: -1 if card['reverse_bands'] else 1]


def read_pretrained(
    checkpoint: str, mirrors: Sequence[str] = (), architecture: str | None = None, hub_timeout: float | None = None
) -> PretrainedFile:
    """Fetch and read weights. If timm's ``architecture`` is given, no config is read.

    ``mirrors`` count only if ``checkpoint`` is among them. So a config that overrides ``checkpoint`` cannot fall back
    to the mirrors of other weights, which it inherits.
    """
    path, source = fetch_any(mirrors if checkpoint in mirrors else [checkpoint], hub_timeout)
    content = load_torch_file(path)
    weights = extract_state_dict(content, source)
    traits = timm_traits(architecture) if architecture else _read_traits(_find_link_to_blob(path), source)
    _add_checkpoint_traits(traits, content, source)
    if traits.style is None:
        is_pytorch = re.search(r'download\.pytorch\.org|_v1c', source) or detect_library(weights) == 'transformers'
        is_caffe = re.search('caffe|resnet[0-9]+_msra', path.name)
        traits.style = 'caffe' if is_caffe else 'pytorch' if is_pytorch else None
    return PretrainedFile(source, weights, traits)
