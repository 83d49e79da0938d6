"""Building the segmentor that a checkpoint holds, without running any code from its untrusted config."""

import importlib
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from mmengine.config import Config, ConfigDict
from mmengine.model import revert_sync_batchnorm
from mmengine.registry import DefaultScope, Registry
from mmseg.registry import MODELS
from torch import nn
from torch.overrides import TorchFunctionMode

from ..common.config import drop_pretrained, load_config, wrap_config_errors
from ..common.errors import InputError, first_line
from ..common.files import PathLike
from .card import ModelCard
from .format import Checkpoint, to_plain_data

# Config keys that prediction does not need. Several can hold paths that would be opened or unpickled.
_UNUSED_KEYS = ('init_cfg', 'pretrained', 'loss_decode', 'sampler', 'train_cfg', 'data_preprocessor', 'auxiliary_head')
_SCOPES = ('mmengine', 'mmseg', 'mmpretrain')
_SAFE_STRING = re.compile(r'[\w +-]*(\.\d+\w*)?')  # no slashes or brackets, and a dot only before a digit
# Types that pass their arguments to other libraries' loaders. Our TimmEncoder is exempt: it takes only built-in names.
_FOREIGN_BUILDERS = re.compile('timm(?!(?-i:Encoder)$)|huggingface|vpd|clip', re.IGNORECASE)
_REMEDY = 'If you have the config and trust it, give it with --config.'


def _is_safe_type(name: object) -> bool:
    """Return whether ``name`` is a registered model type that is safe to build.

    ``Registry.get`` would import any dotted name, so each ``module_dict`` is read directly.
    """
    if not isinstance(name, str):
        return False
    scope, _, type_name = name.rpartition('.')
    if scope == 'mmpretrain':
        importlib.import_module('mmpretrain.models')
    root: Registry = MODELS.root
    registries = [root, *(child for key, child in root.children.items() if key in _SCOPES and scope in ('', key))]
    return (
        scope in ('', *_SCOPES)
        and not _FOREIGN_BUILDERS.search(type_name)
        and any(type_name in registry.module_dict for registry in registries)
    )


def _sanitise_config(value: Any, source: PathLike) -> Any:
    """Drop the keys that prediction does not use, and refuse unsafe types and strings that may be paths or code."""
    if isinstance(value, Mapping):
        if 'type' in value and not _is_safe_type(value['type']):
            raise InputError(
                f'{source} was refused: its config builds {value["type"]!r}, '
                f'which is not a registered model type that is safe to build. {_REMEDY}'
            )
        if value.get('_scope_', 'mmseg') not in _SCOPES:
            raise InputError(f'{source} was refused: its config would import {value["_scope_"]!r}. {_REMEDY}')
        return {
            key: item if key == 'type' else _sanitise_config(item, source)
            for key, item in value.items()
            if key not in _UNUSED_KEYS
        }
    if isinstance(value, list | tuple):
        return type(value)(_sanitise_config(item, source) for item in value)
    if isinstance(value, str) and not _SAFE_STRING.fullmatch(value):
        raise InputError(
            f'{source} was refused: its config holds {value[:80]!r}, which may be a path or code. {_REMEDY}'
        )
    return value


def model_config(config: Config) -> dict[str, Any]:
    """Return the segmentor's config without any TTA wrapper, and with ``data_preprocessor`` filled in."""
    model_cfg = to_plain_data(config.model.get('module', config.model))
    model_cfg.setdefault('data_preprocessor', to_plain_data(config.get('data_preprocessor')))
    return model_cfg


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
    try:
        with warnings.catch_warnings():
            # mmseg's and mmcv's warnings about a config are of no use once the model is trained.
            warnings.filterwarnings('ignore', category=UserWarning, module='mmseg|mmcv')
            return build_model(_sanitise_config(config, source))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f'The model in {source} cannot be built ({first_line(error)}). {_REMEDY}') from error


def restore_segmentor(checkpoint: Checkpoint, config: PathLike | None) -> tuple[nn.Module, ModelCard, dict[str, Any]]:
    """Return a checkpoint's model with its weights loaded, its model card and its model config.

    A ``config`` file is trusted, and overrides the checkpoint's own config.
    """
    if config:
        full_config = load_config(config)
    else:
        has_own_model = 'model' in checkpoint.meta  # mmseg's checkpoints have only the config's text
        full_config = Config({'model': checkpoint.meta['model']} if has_own_model else checkpoint.config)
        if not isinstance(full_config.get('model'), dict):
            raise InputError(f'{checkpoint.path} holds weights but no model config. Give the config with --config.')
    drop_pretrained(full_config)
    model_cfg = model_config(full_config)
    with wrap_config_errors(config or checkpoint.path):
        segmentor = build_model(model_cfg) if config else build_embedded_model(model_cfg, checkpoint.path)
        if 'card' in checkpoint.meta:
            card = ModelCard.from_dict(checkpoint.meta['card'])
        else:
            card = ModelCard.from_config(model_cfg, checkpoint.meta.get('dataset_meta') or {})
    checkpoint.load_into(segmentor)
    return revert_sync_batchnorm(segmentor).eval(), card, model_cfg
