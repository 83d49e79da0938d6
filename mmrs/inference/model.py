"""Loading a trained model from its checkpoint alone."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from mmengine.config import Config
from mmengine.device import get_device
from mmengine.model import revert_sync_batchnorm
from torch import nn

from ..checkpoints.card import ModelCard
from ..checkpoints.embedded_config import build_embedded_model, build_model, model_config
from ..checkpoints.format import Checkpoint
from ..common.config_edits import drop_pretrained
from ..common.configs import config_errors, load_config
from ..common.errors import InputError, first_line
from ..common.files import PathLike
from .folding import fold_for_inference
from .network import ProbabilityNetwork
from .onnx_files import OnnxNetwork
from .tta import Network


@dataclass
class SceneModel:
    """What :func:`load_model` gives and :func:`predict_scene` takes. Its properties are the public part."""

    _network: Network
    _card: ModelCard
    _device: torch.device
    _identity: str  # changes with anything that changes the predictions

    @property
    def classes(self) -> list[str]:
        return list(self._card.classes)

    @property
    def palette(self) -> list[list[int]]:
        return [list(colour) for colour in self._card.palette]

    @property
    def bands(self) -> list[str]:
        return list(self._card.bands)


def choose_device(name: str | torch.device | None) -> torch.device:
    if name is None:
        name = f'cuda:{os.environ.get("LOCAL_RANK", 0)}' if get_device() == 'cuda' else get_device()
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f'The device {name} cannot be used ({first_line(error)[:80]}). Try --device cpu.') from error


def restore_segmentor(checkpoint: Checkpoint, config: PathLike | None) -> tuple[nn.Module, ModelCard, dict[str, Any]]:
    """The model with its weights, its card and its config. A config file, which the user vouches for, comes first."""
    if config:
        whole = load_config(config)
    else:
        whole = Config(checkpoint.config)
        if 'model' in checkpoint.meta:
            whole.model = checkpoint.meta['model']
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
        precision: 'fp32', 'bf16' or, on GPUs, 'fp16'.
        config: Build the model from this config, for one with modules of your own.
        compile: Run the network through ``torch.compile``.
        trust_checkpoint: Unpickle a file that the allow-list refuses. It can then run code.
    """
    if Path(checkpoint).suffix.lower() == '.onnx':
        if precision != 'fp32' or compile or config:
            raise InputError(f'{checkpoint} runs as it was exported. Leave --precision, --compile and --config out.')
        session = OnnxNetwork(Path(checkpoint), None if device is None else str(device))
        return SceneModel(session, session.card, torch.device('cpu'), _digest(checkpoint))
    target = choose_device(device)
    segmentor, card, _ = restore_segmentor(Checkpoint.read(checkpoint, trust_checkpoint), config)
    network = ProbabilityNetwork(fold_for_inference(segmentor.to(target)), card, precision)
    return SceneModel(
        torch.compile(network) if compile else network, card, target, f'{_digest(checkpoint)}:{precision}'
    )
