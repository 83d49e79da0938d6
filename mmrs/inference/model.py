"""Loading a trained model from its checkpoint alone."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from mmengine.config import Config
from mmengine.model import revert_sync_batchnorm
from torch import nn

from ..checkpoints.card import ModelCard
from ..checkpoints.embedded_config import build_embedded_model, build_model, model_config
from ..checkpoints.format import Checkpoint
from ..common.config_edits import drop_pretrained
from ..common.configs import config_errors, load_config
from ..common.devices import PRECISIONS, choose_compute, fault_warning, following_load
from ..common.errors import InputError, logger, require_choice
from ..common.files import PathLike
from .engines.base import Engine
from .engines.onnx_engine import OnnxEngine
from .engines.torch_engine import TorchEngine


@dataclass
class SceneModel:
    """What :func:`load_model` gives and :func:`predict_scene` takes. Its properties are the public part."""

    engine: Engine
    card: ModelCard
    identity: str  # changes with anything that changes the predictions

    @property
    def classes(self) -> list[str]:
        return list(self.card.classes)

    @property
    def palette(self) -> list[list[int]]:
        return [list(colour) for colour in self.card.palette]

    @property
    def bands(self) -> list[str]:
        return list(self.card.bands)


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


def _digest(path: PathLike) -> str:
    digest = hashlib.sha256()
    with open(path, 'rb') as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def load_model(
    checkpoint: PathLike,
    device: str | torch.device | None = None,
    *,
    precision: str = 'fp32',
    config: PathLike | None = None,
    compile: bool = False,
    trust_checkpoint: bool = False,
) -> SceneModel:
    """Load a ``.pth`` or an exported ``.onnx`` for prediction. No code in the file is run.

    Args:
        device: The default is a GPU where there is one.
        precision: 'fp32' or 'bf16'; on GPUs also 'tf32' or 'fp16'.
        config: Build the model from this config, for one with modules of your own.
        compile: Run the network through ``torch.compile``.
        trust_checkpoint: Unpickle a file that the allow-list refuses. It can then run code.
    """
    if Path(checkpoint).suffix.lower() == '.onnx':
        if precision != 'fp32' or compile or config:
            raise InputError(f'{checkpoint} runs as it was exported. Leave --precision, --compile and --config out.')
        exported = OnnxEngine(Path(checkpoint), None if device is None else str(device))
        return SceneModel(exported, exported.card, _digest(checkpoint))
    require_choice('precision', precision, PRECISIONS)
    compute = choose_compute(device, precision)
    if compute.fault:
        logger.warning(fault_warning(compute))
    with following_load():
        segmentor, card, _ = restore_segmentor(Checkpoint.read(checkpoint, trust_checkpoint), config)
        engine = TorchEngine(segmentor.to(compute.device), card, compute, compile)
    return SceneModel(engine, card, f'{_digest(checkpoint)}:{compute.precision}')
