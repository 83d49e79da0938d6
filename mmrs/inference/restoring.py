"""Building the segmentor that a checkpoint holds."""

from typing import Any

from mmengine.config import Config
from mmengine.model import revert_sync_batchnorm
from torch import nn

from ..checkpoints.card import ModelCard
from ..checkpoints.embedded_config import build_embedded_model, build_model, model_config
from ..checkpoints.format import Checkpoint
from ..common.config_edits import drop_pretrained
from ..common.configs import config_errors, load_config
from ..common.errors import InputError
from ..common.files import PathLike


def restore_segmentor(checkpoint: Checkpoint, config: PathLike | None) -> tuple[nn.Module, ModelCard, dict[str, Any]]:
    """The model with its weights, its card and its config. A config file, which the user vouches for, comes first."""
    if config:
        whole = load_config(config)
    else:
        has_own_model = 'model' in checkpoint.meta  # else it is a stock checkpoint
        whole = Config({'model': checkpoint.meta['model']} if has_own_model else checkpoint.config)
        if not isinstance(whole.get('model'), dict):
            raise InputError(f'{checkpoint.path} holds weights but no model config. Give the config with --config.')
    drop_pretrained(whole)
    settings = model_config(whole)
    with config_errors(config or checkpoint.path):
        segmentor = build_model(settings) if config else build_embedded_model(settings, checkpoint.path)
        if 'card' in checkpoint.meta:
            card = ModelCard.from_dict(checkpoint.meta['card'])
        else:
            card = ModelCard.from_config(settings, checkpoint.meta.get('dataset_meta') or {})
    checkpoint.load_into(segmentor)
    return revert_sync_batchnorm(segmentor).eval(), card, settings
