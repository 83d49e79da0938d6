"""Building the segmentor that a checkpoint holds, without running any code from its untrusted config."""

import importlib
import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from mmengine.config import Config, ConfigDict
from mmengine.model import revert_sync_batchnorm
from mmengine.registry import DefaultScope, Registry
from mmseg.registry import MODELS
from torch import nn
from torch.overrides import TorchFunctionMode

from ..common.advice import advise
from ..common.config import drop_pretrained, load_config, type_name, wrap_config_errors
from ..common.errors import InputError, first_line, format_list, logger
from ..common.files import PathLike
from .card import ModelCard
from .format import Checkpoint, to_plain_data
from .stock import add_loader, add_pipeline_settings, add_pipeline_steps, read_dataset_meta

# Config keys that prediction does not need. Several can hold paths that would be opened or unpickled.
_UNUSED_KEYS = ('init_cfg', 'pretrained', 'loss_decode', 'sampler', 'train_cfg', 'data_preprocessor', 'auxiliary_head')
# Settings that may differ between training and use, or that the weights' shapes check.
_NEUTRAL_KEYS = re.compile(
    r'_scope_|in_channels|with_cp|norm_cfg|norm_eval|frozen_stages|deform_backend|loss_stride|.*drop.*'
)
_STOCK_PREPROCESSORS = ('ScenePreProcessor', 'SegDataPreProcessor')
_SCOPES = ('mmengine', 'mmseg', 'mmpretrain')
_SAFE_STRING = re.compile(r'[\w +-]*(\.\d+\w*)?')  # no slashes or brackets, and a dot only before a digit
# Types that pass their arguments to other libraries' loaders. Our TimmEncoder is exempt: it takes only built-in names.
_FOREIGN_BUILDERS = re.compile('timm(?!(?-i:Encoder)$)|huggingface|vpd|clip', re.IGNORECASE)
_trusted_networks: list[dict[str, Any]] = []  # those of the configs that the user has given in this process


def _advise_config() -> str:
    return advise('If you have the config and trust it, give it with --config.', 'Train it again from its config.')


def _is_safe_type(name: object) -> bool:
    """Return whether ``name`` is a registered model type that is safe to build.

    ``Registry.get`` would import any dotted name, so each ``module_dict`` is read directly.
    """
    if not isinstance(name, str):
        return False
    scope, _, class_name = name.rpartition('.')
    if scope == 'mmpretrain':
        importlib.import_module('mmpretrain.models')
    root: Registry = MODELS.root
    registries = [root, *(child for key, child in root.children.items() if key in _SCOPES and scope in ('', key))]
    return (
        scope in ('', *_SCOPES)
        and not _FOREIGN_BUILDERS.search(class_name)
        and any(class_name in registry.module_dict for registry in registries)
    )


def sanitise_config(value: Any, source: PathLike) -> Any:
    """Drop the keys that prediction does not use, and refuse unsafe types and strings that may be paths or code."""
    if isinstance(value, Mapping):
        if 'type' in value and not _is_safe_type(value['type']):
            raise InputError(
                f'{source} was refused: its config builds {value["type"]!r}, which is not a registered model type '
                f'that is safe to build, and a checkpoint may not import modules. {_advise_config()}'
            )
        if value.get('_scope_', 'mmseg') not in _SCOPES:
            raise InputError(f'{source} was refused: its config would import {value["_scope_"]!r}. {_advise_config()}')
        return {
            key: item if key == 'type' else sanitise_config(item, source)
            for key, item in value.items()
            if key not in _UNUSED_KEYS
        }
    if isinstance(value, list | tuple):
        return type(value)(sanitise_config(item, source) for item in value)
    if isinstance(value, str) and not _SAFE_STRING.fullmatch(value):
        raise InputError(
            f'{source} was refused: its config holds {value[:80]!r}, which may be a path or code. {_advise_config()}'
        )
    return value


def model_config(config: Config) -> dict[str, Any]:
    """Return the segmentor's config without any TTA wrapper, and with ``data_preprocessor`` filled in."""
    model_cfg = to_plain_data(config.model.get('module', config.model))
    model_cfg.setdefault('data_preprocessor', to_plain_data(config.get('data_preprocessor')))
    return model_cfg


def describe_network(model_cfg: Any) -> Any:
    """Return the part of a model's config that decides what its weights compute, in a form that can be compared."""
    if isinstance(model_cfg, Mapping):
        ignored = (*_UNUSED_KEYS, 'test_cfg')
        return {key: describe_network(model_cfg[key]) for key in sorted(model_cfg, key=str) if key not in ignored}
    return [describe_network(item) for item in model_cfg] if isinstance(model_cfg, list | tuple) else model_cfg


def _list_differences(trained: Any, given: Any, key: str = 'model') -> Iterator[str]:
    if isinstance(trained, dict) and isinstance(given, dict) and trained.get('type') == given.get('type'):
        for name in sorted({*trained, *given}, key=str):
            if not _NEUTRAL_KEYS.fullmatch(str(name)):
                yield from _list_differences(trained.get(name), given.get(name), f'{key}.{name}')
    elif trained != given:
        old, new = (value.get('type', value) if isinstance(value, dict) else value for value in (trained, given))
        yield f'{key} was {"unset" if old is None else old} and is {"unset" if new is None else new}'


def warn_of_another_network(checkpoint: Checkpoint, model_cfg: Mapping[str, Any]) -> None:
    """Warn if weights that fit a config's network by their shapes were trained in one that computes something else."""
    trained = checkpoint.meta.get('model')
    if trained and (changes := list(_list_differences(describe_network(trained), describe_network(model_cfg)))):
        logger.warning(
            f"{checkpoint.path} was trained in another network than the config's: {format_list(changes, 4)}. "
            'Unless that is meant, use the config that training saved in its work folder.'
        )


def _warn_of_own_preprocessor(checkpoint: Checkpoint, model_cfg: Mapping[str, Any]) -> None:
    kind = type_name(model_cfg['data_preprocessor'] or {})
    if kind and kind not in _STOCK_PREPROCESSORS:
        logger.warning(
            f'{checkpoint.path} has the data preprocessor {kind}, of which only the mean, std and band order are '
            "applied. If it does more outside training, predict with mmseg's inference_model."
        )


def _drop_unused_keys(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _drop_unused_keys(item) for key, item in value.items() if key not in _UNUSED_KEYS}
    return type(value)(map(_drop_unused_keys, value)) if isinstance(value, list | tuple) else value


def trust_config(config: PathLike | Config) -> Any:
    """Load a user's config with its modules, so that checkpoints of the same network can be built. Return that network.

    Like the registries that the modules fill, this lasts as long as the process.
    """
    model_cfg = model_config(config if isinstance(config, Config) else load_config(config))
    _trusted_networks.append(_drop_unused_keys(model_cfg))
    return describe_network(model_cfg)


def build_model(config: Mapping[str, Any]) -> nn.Module:
    with DefaultScope.overwrite_default_scope('mmseg'):
        return MODELS.build(ConfigDict(config))


class _CpuLinspaceMode(TorchFunctionMode):
    """A mode that keeps ``torch.linspace`` on the CPU, since mmseg's transformers read drop-path rates from it."""

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is torch.linspace:
            return function(*args, **{**(kwargs or {}), 'device': 'cpu'})
        return function(*args, **(kwargs or {}))


def build_without_weights(model_cfg: Mapping[str, Any]) -> nn.Module:
    """Build a model on the meta device, where tensors have shapes and no values."""
    with torch.device('meta'), _CpuLinspaceMode():
        return build_model(model_cfg).to('meta')


def build_embedded_model(config: Mapping[str, Any], source: PathLike) -> nn.Module:
    """Build the parts that prediction needs from a checkpoint's own config, if it is safe to build."""
    network = describe_network(config)
    trusted = next((known for known in _trusted_networks if describe_network(known) == network), None)
    try:
        with warnings.catch_warnings():
            # mmseg's and mmcv's warnings about a config are of no use once the model is trained.
            warnings.filterwarnings('ignore', category=UserWarning, module='mmseg|mmcv')
            return build_model(trusted or sanitise_config(config, source))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f'The model in {source} cannot be built ({first_line(error)}). {_advise_config()}') from error


def recorded_model_config(checkpoint: Checkpoint) -> dict[str, Any] | None:
    """Return the model config that a checkpoint holds, without pretrained weights, or None if it has none."""
    has_own_model = 'model' in checkpoint.meta  # mmseg's checkpoints have only the config's text
    config = Config({'model': checkpoint.meta['model']} if has_own_model else checkpoint.config)
    if not isinstance(config.get('model'), dict):
        return None
    drop_pretrained(config)
    with wrap_config_errors(checkpoint.path):
        return add_pipeline_settings(model_config(config), config)


def _read_config_if_safe(checkpoint: Checkpoint) -> dict[str, Any]:
    with suppress(InputError):
        return checkpoint.config
    return {}


def _complete_config(config: Config, checkpoint: Checkpoint) -> dict[str, Any]:
    """Return the model of a user's config. If that does not normalise, it does so as a stock checkpoint did."""
    model_cfg = model_config(config)
    if 'card' in checkpoint.meta:
        return model_cfg
    model_cfg, recorded = add_pipeline_settings(model_cfg, config), None
    with suppress(InputError):
        recorded = None if model_cfg['data_preprocessor'] else recorded_model_config(checkpoint)
    return {**model_cfg, 'data_preprocessor': recorded['data_preprocessor']} if recorded else model_cfg


def _are_close(left: Sequence[Any], right: Sequence[Any]) -> bool:
    pairs = zip(left, right, strict=False)
    return len(left) == len(right) and all(a == b or (isinstance(b, float) and math.isclose(a, b)) for a, b in pairs)


def _list_card_settings(config: Config, card: ModelCard) -> dict[str, list[Any]]:
    """Return the config's values for those fields of a model card that it sets, in the card's terms."""
    model_cfg, found = model_config(config), {}
    for key in ('mean', 'std'):
        values = list((model_cfg['data_preprocessor'] or {}).get(key) or ())
        found[key] = values * len(card.bands) if len(values) == 1 else values[:: -1 if card.reverse_bands else 1]
    if (test_cfg := model_cfg.get('test_cfg') or {}).get('crop_size'):
        sliding = ModelCard.from_config({'test_cfg': test_cfg}, {'classes': card.classes})
        found.update(window=sliding.window, overlap=sliding.overlap)
    dataset = (config.get('test_dataloader') or {}).get('dataset') or {}
    if all(isinstance(band, str) for band in dataset.get('bands') or ()):  # numbers would need the dataset
        found['bands'] = list(dataset.get('bands') or ())
    metainfo = to_plain_data(dataset.get('metainfo') or {})
    found.update(classes=list(metainfo.get('classes') or ()), palette=list(map(list, metainfo.get('palette') or ())))
    return {key: values for key, values in found.items() if values}


def _keep_trained_settings(config: Config, model_cfg: dict[str, Any], checkpoint: Checkpoint, card: ModelCard) -> None:
    """Give ``model_cfg`` the checkpoint's normalisation and window, and warn of what the card overrules."""
    differences = {
        key: f'{key} {values} (the checkpoint has {getattr(card, key)})'
        for key, values in _list_card_settings(config, card).items()
        if not _are_close(values, getattr(card, key))
    }
    if trained := checkpoint.meta.get('model'):
        for key in ('bgr_to_rgb', 'rgb_to_bgr'):
            given, saved = (bool((each.get('data_preprocessor') or {}).get(key)) for each in (model_cfg, trained))
            if given != saved:
                differences[key] = f'{key}={given} (the checkpoint has {saved})'
        model_cfg.update({key: trained[key] for key in ('data_preprocessor', 'test_cfg') if key in trained})
    if differences:
        logger.warning(
            f'{config.filename} gives only the network. The rest is as {checkpoint.path} was trained, so these are not '
            f'used: {"; ".join(differences.values())}.'
            + (' For another window, pass --window.' if 'window' in differences else '')
        )


def restore_segmentor(checkpoint: Checkpoint, config: PathLike | None) -> tuple[nn.Module, ModelCard, dict[str, Any]]:
    """Return a checkpoint's model with its weights loaded, its model card and its model config.

    A ``config`` file is trusted, and gives the network. It gives the rest only if the checkpoint has no model card.
    """
    if full_config := config and load_config(config):
        drop_pretrained(full_config)
    with wrap_config_errors(config or checkpoint.path):
        model_cfg = _complete_config(full_config, checkpoint) if full_config else recorded_model_config(checkpoint)
    if model_cfg is None:
        raise InputError(f'{checkpoint.path} holds weights but no model config. {_advise_config()}')
    with wrap_config_errors(config or checkpoint.path):
        segmentor = build_model(model_cfg) if config else build_embedded_model(model_cfg, checkpoint.path)
        if 'card' in checkpoint.meta:
            card = ModelCard.from_dict(checkpoint.meta['card'])
        else:
            card = ModelCard.from_config(model_cfg, read_dataset_meta(checkpoint.meta))
        is_stock = 'card' not in checkpoint.meta
        if tested_with := (full_config if is_stock else None) or _read_config_if_safe(checkpoint):
            is_ours = not is_stock or 'bands' in read_dataset_meta(checkpoint.meta)
            card = add_pipeline_steps(
                card if is_ours else add_loader(card, tested_with), tested_with, can_resize=is_stock
            )
    checkpoint.load_into(segmentor)
    if full_config:
        warn_of_another_network(checkpoint, model_cfg)
    _warn_of_own_preprocessor(checkpoint, model_cfg)
    if full_config and 'card' in checkpoint.meta:
        with wrap_config_errors(checkpoint.path):
            _keep_trained_settings(full_config, model_cfg, checkpoint, card)
    return revert_sync_batchnorm(segmentor).eval(), card, model_cfg


def find_config_changes(checkpoint: Checkpoint, card: ModelCard, model_cfg: dict[str, Any]) -> tuple[Any, ...] | None:
    """Return the network and card that a config gave, if the checkpoint alone describes others, or else None."""
    with suppress(InputError, KeyError):
        if recorded := recorded_model_config(checkpoint):
            meta, network = checkpoint.meta, describe_network(model_cfg)
            own_card = card if 'card' in meta else ModelCard.from_config(recorded, read_dataset_meta(meta))
            return (network, card) if (network, card) != (describe_network(recorded), own_card) else None
    return None


def restore_segmentors(
    checkpoints: Sequence[Checkpoint], configs: Sequence[PathLike]
) -> list[tuple[nn.Module, ModelCard, dict[str, Any]]]:
    """Restore several checkpoints, as :func:`restore_segmentor` does, with configs for any of them.

    A config goes to the checkpoints that record its network. If none does, it goes to the first that has no config.
    """
    networks = [trust_config(config) for config in configs]
    recorded = [describe_network(checkpoint.meta.get('model')) for checkpoint in checkpoints]
    matched = [configs[networks.index(network)] if network in networks else None for network in recorded]
    unmatched = [config for config, network in zip(configs, networks, strict=True) if network not in recorded]
    matched = [config or (unmatched.pop(0) if unmatched else None) for config in matched]
    if unmatched:
        raise InputError(f'--config {unmatched[0]} describes none of the models, and each has a config. Leave it out.')
    return [restore_segmentor(checkpoint, config) for checkpoint, config in zip(checkpoints, matched, strict=True)]
