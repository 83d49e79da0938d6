"""A checkpoint's network, built only when it is needed. Importing mmseg takes seconds, which a cached model saves."""

import functools
import json
from dataclasses import asdict, replace

import torch
from torch import Tensor, nn

from ..checkpoints.card import ModelCard
from ..checkpoints.format import Checkpoint
from ..common.devices import Compute
from ..common.files import PathLike
from ..common.stack import register_all
from .engines.base import Engine
from .engines.cache import ModelCache
from .engines.graphs import Size

_CARD = 'card.json'


class DeferredNetwork:
    """One that has not been converted before is built at once, so that its faults show at once."""

    def __init__(self, checkpoint: Checkpoint, config: PathLike | None, compute: Compute, cache: ModelCache) -> None:
        self._checkpoint, self._config, self.compute, self._cache = checkpoint, config, compute, cache
        known = cache.read(_CARD)
        self.card = ModelCard.from_dict(json.loads(known)) if known else self._built[1]

    @functools.cached_property
    def _built(self) -> tuple[nn.Module, ModelCard]:
        register_all()
        from .restoring import restore_segmentor

        with torch.inference_mode(False):
            segmentor, card, _ = restore_segmentor(self._checkpoint, self._config)
            del self._checkpoint  # it holds a second copy of the weights
            return segmentor.to(self.compute.device), card

    def in_torch(self, compute: Compute, compile: bool) -> Engine:
        segmentor = self._built[0]
        from .engines.torch_engine import TorchEngine

        with torch.inference_mode(False):
            return TorchEngine(segmentor, self.card, compute, compile)

    def as_onnx(self, size: Size) -> bytes:
        segmentor = self._built[0]
        from .tracing import traced

        with torch.inference_mode(False):
            graph = traced(segmentor, self.card, size)
        self._cache.write(_CARD, json.dumps(asdict(self.card)).encode())
        return graph


class DeferredTorchEngine:
    """Stands for a :class:`~.engines.torch_engine.TorchEngine`, which its first window makes."""

    has_fixed_window = False
    calls_at_once = 0

    def __init__(self, network: DeferredNetwork, precision: str, compile: bool) -> None:
        self._network, self._compile = network, compile
        self._compute = replace(network.compute, precision=precision)
        self.device, self.is_on_cpu = self._compute.device, self._compute.is_cpu

    @property
    def description(self) -> str:
        return str(self._compute)

    @functools.cached_property
    def _engine(self) -> Engine:
        return self._network.in_torch(self._compute, self._compile)

    def __call__(self, windows: Tensor) -> Tensor:
        return self._engine(windows)
