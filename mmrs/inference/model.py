"""A checkpoint's network, built only when it is needed. Importing mmseg takes seconds, which a cached model saves.

MERGED: Loading a trained model from its checkpoint alone.
"""

import functools
import hashlib
import json
import uuid
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from ..checkpoints.card import ModelCard
from ..checkpoints.format import Checkpoint
from ..common.device.compute import Compute, adaptive_num_threads, choose_compute, cpu_fallback_warning
from ..common.env import is_installed, register_all
from ..common.errors import InputError, logger
from ..common.files import PathLike
from ..version import __version__
from .backends.base import Backend
from .backends.cache import Graphs, ModelCache, Size
from .backends.catalog import AUTO, BackendSpec, Engines
from .backends.export import GRAPH_VERSION, read_onnx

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
        from ..checkpoints.builder import restore_segmentor

        with torch.inference_mode(False):
            segmentor, card, _ = restore_segmentor(self._checkpoint, self._config)
            del self._checkpoint  # it holds a second copy of the weights
            return segmentor.to(self.compute.device), card

    def in_torch(self, compute: Compute, compile: bool) -> Backend:
        segmentor = self._built[0]
        from .backends.torch_backend import TorchBackend

        with torch.inference_mode(False):
            return TorchBackend(segmentor, self.card, compute, compile)

    def as_onnx(self, size: Size) -> bytes:
        segmentor = self._built[0]
        from .backends.tracing import traced

        with torch.inference_mode(False):
            graph = traced(segmentor, self.card, size)
        self._cache.write(_CARD, json.dumps(asdict(self.card)).encode())
        return graph


class DeferredTorchEngine:
    """Stands for a :class:`~.engines.torch_engine.TorchBackend`, which its first window makes."""

    has_fixed_window = False
    num_requests = 0

    def __init__(self, network: DeferredNetwork, precision: str, compile: bool) -> None:
        self._network, self._compile = network, compile
        self._compute = replace(network.compute, precision=precision)
        self.device, self.is_on_cpu = self._compute.device, self._compute.is_cpu

    @property
    def description(self) -> str:
        return str(self._compute)

    @functools.cached_property
    def _engine(self) -> Backend:
        return self._network.in_torch(self._compute, self._compile)

    def __call__(self, windows: Tensor) -> Tensor:
        return self._engine(windows)


@dataclass
class SceneModel:
    """What :func:`load_model` gives and :func:`predict_scene` takes. Its properties are the public part."""

    engine: Backend
    card: ModelCard
    identity: str  # changes with anything that changes the predictions
    engines: Engines  # all that could run it, of which ``engine`` is the way ``first``
    asked: BackendSpec
    first: BackendSpec

    @property
    def classes(self) -> list[str]:
        return list(self.card.classes)

    @property
    def palette(self) -> list[list[int]]:
        return [list(colour) for colour in self.card.palette]

    @property
    def bands(self) -> list[str]:
        return list(self.card.bands)


def _digest(path: PathLike) -> str:
    digest = hashlib.sha256()
    with open(path, 'rb') as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def _first_way(asked: BackendSpec, default_engine: str) -> BackendSpec:
    """What runs until a scene's windows have shown something better."""
    engine = default_engine if asked.engine == AUTO else asked.engine
    return BackendSpec(engine, 'fp32' if asked.precision in (AUTO, 'int8') else asked.precision)


def _cache_for(*parts: object) -> ModelCache:
    return ModelCache(hashlib.sha256(repr((__version__, GRAPH_VERSION, *parts)).encode()).hexdigest()[:32])


def _from_onnx(path: Path, device: str | None, asked: BackendSpec) -> SceneModel:
    content, card = read_onnx(path)
    digest = hashlib.sha256(content).hexdigest()
    wants_openvino = asked.precision == 'bf16' or (is_installed('openvino') and not is_installed('onnxruntime'))
    first = _first_way(asked, 'openvino' if wants_openvino else 'onnxruntime')
    first.check()
    engines = Engines(Graphs(str(path), lambda size: content, _cache_for(digest), has_fixed_window=True), None, device)
    identity = digest if asked.precision == 'fp32' else f'{digest}:{asked.precision}'
    return SceneModel(engines.get(first, (card.window[0], card.window[1])), card, identity, engines, asked, first)


def _from_checkpoint(
    checkpoint: Checkpoint, device: str | None, asked: BackendSpec, config: PathLike | None, compile: bool
) -> SceneModel:
    first = _first_way(asked, 'torch')
    if first.engine == 'torch':
        compute = choose_compute(device or ('cpu' if asked.precision == 'int8' else None), first.precision)
        first = BackendSpec('torch', compute.precision)
    else:
        compute = choose_compute('cpu')  # where it is converted
    if compute.fallback_reason:
        logger.warning(cpu_fallback_warning(compute))
    digest = _digest(checkpoint.path)
    # The code of a config's own modules may change without a sign, so their graphs are not used again.
    cache = _cache_for(digest, torch.__version__, checkpoint.is_trusted, uuid.uuid4() if config else None)
    network = DeferredNetwork(checkpoint, config, compute, cache)
    card, graphs = network.card, Graphs(str(checkpoint.path), network.as_onnx, cache, has_fixed_window=False)
    engines = Engines(graphs, partial(DeferredTorchEngine, network, compile=compile), device)
    precision = asked.precision if asked.precision in (AUTO, 'int8') else first.precision
    engine = engines.get(first, (card.window[0], card.window[1]))
    return SceneModel(engine, card, f'{digest}:{precision}', engines, BackendSpec(asked.engine, precision), first)


def load_model(
    checkpoint: PathLike,
    device: str | torch.device | None = None,
    *,
    precision: str = 'fp32',
    config: PathLike | None = None,
    compile: bool = False,
    trust_checkpoint: bool = False,
    engine: str = AUTO,
) -> SceneModel:
    """Load a ``.pth`` or an exported ``.onnx`` for prediction. No code in the file is run.

    Args:
        device: The default is a GPU where there is one.
        precision: 'fp32' or 'bf16'; on GPUs also 'tf32' or 'fp16'; on CPUs also 'int8'. 'auto' takes the fastest
            that keeps 99.5% of the labels on windows of each scene.
        config: Build the model from this config, for one with modules of your own.
        compile: Run the network through ``torch.compile``.
        trust_checkpoint: Unpickle a file that the allow-list refuses. It can then run code.
        engine: 'torch', 'onnxruntime' or 'openvino'. 'auto' takes the fastest for each scene.
    """
    asked = BackendSpec('torch' if compile and engine == AUTO else engine, precision)
    asked.check()
    is_onnx, device = Path(checkpoint).suffix.lower() == '.onnx', None if device is None else str(device)
    if is_onnx and (compile or config):
        raise InputError(f'{checkpoint} runs as it was exported. Leave --compile and --config out.')
    if compile and asked.engine != 'torch':
        raise InputError(f'--compile is for torch, not for {engine}. Leave one of the two out.')
    with adaptive_num_threads():
        if is_onnx:
            return _from_onnx(Path(checkpoint), device, asked)
        return _from_checkpoint(Checkpoint.read(checkpoint, trust_checkpoint), device, asked, config, compile)
