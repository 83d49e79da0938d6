"""Loading a trained model for prediction, from its checkpoint or ONNX file alone."""

import functools
import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..checkpoints.card import ModelCard
from ..checkpoints.format import Checkpoint
from ..common.config import wrap_config_errors
from ..common.custom_imports import read_own_code
from ..common.device.compute import Compute, adaptive_num_threads, choose_compute, cpu_fallback_warning, max_threads
from ..common.device.cpu import core_count
from ..common.env import is_installed, register_all
from ..common.errors import InputError, logger
from ..common.files import PathLike
from ..common.public import public
from ..sources.cache_key import cache_key
from ..version import __version__
from ..visualization import html
from .backends.base import AUTO, Backend, BackendSpec, Size
from .backends.cache import MemoryCache, ModelCache, OnnxGraphs
from .backends.export import GRAPH_VERSION, read_onnx, trace_onnx
from .backends.onnxruntime_backend import OnnxRuntimeBackend
from .backends.openvino_backend import OpenVinoBackend
from .hub import locate_model

_CARD_CACHE_NAME = 'card.json'


class LazySegmentor:
    """A checkpoint's segmentor, built lazily if its ONNX graph is cached, since importing mmseg takes seconds.

    If no graph is cached, it is built at once, so that errors in the checkpoint show on loading.
    """

    def __init__(self, checkpoint: Checkpoint, config: PathLike | None, compute: Compute, cache: ModelCache) -> None:
        self._checkpoint, self._config, self.compute, self._cache = checkpoint, config, compute, cache
        self.key_suffix = ''  # tells maps apart if the config changes what the checkpoint computes
        self.config_record = ''  # the same, also for a checkpoint without a config, and with the user's modules
        cached = cache.read(_CARD_CACHE_NAME)
        self.card = ModelCard.from_dict(json.loads(cached)) if cached else self._built[1]

    @functools.cached_property
    def _built(self) -> tuple[nn.Module, ModelCard]:
        register_all()
        from ..checkpoints.builder import describe_network, find_config_changes, restore_segmentor

        with torch.inference_mode(False):
            segmentor, card, model_cfg = restore_segmentor(self._checkpoint, self._config)
            if self._config and (changes := find_config_changes(self._checkpoint, card, model_cfg)):
                self.key_suffix = f':{cache_key(changes)}'
            if self._config:
                reading = card.classes, card.palette, card.mean, card.std, card.reverse_bands, card.resize
                given = [] if 'model' in self._checkpoint.meta else [describe_network(model_cfg), *reading]
                code = read_own_code(type(module).__module__ for module in segmentor.modules())
                self.config_record = cache_key([*given, *code]) if given or code else ''
            del self._checkpoint  # it holds a second copy of the weights
            return segmentor.to(self.compute.device), card

    def torch_backend(self, compute: Compute, compile: bool) -> Backend:
        segmentor = self._built[0]
        from .backends.torch_backend import TorchBackend

        with torch.inference_mode(False):
            return TorchBackend(segmentor, self.card, compute, compile)

    def to_onnx(self, size: Size) -> bytes:
        with torch.inference_mode(False):
            graph = trace_onnx(self._built[0], self.card, size)
        self._cache.write(_CARD_CACHE_NAME, json.dumps(asdict(self.card)).encode())
        return graph


class LazyTorchBackend:
    """A torch backend that builds its segmentor at the first call."""

    has_fixed_window = False
    num_requests = 0

    def __init__(self, segmentor: LazySegmentor, precision: str, compile: bool) -> None:
        self._segmentor, self._compile = segmentor, compile
        self._compute = replace(segmentor.compute, precision=precision)
        self.device, self.is_on_cpu = self._compute.device, self._compute.is_cpu

    @property
    def description(self) -> str:
        return str(self._compute)

    @functools.cached_property
    def _backend(self) -> Backend:
        return self._segmentor.torch_backend(self._compute, self._compile)

    def __call__(self, windows: Tensor) -> Tensor:
        return self._backend(windows)


class BackendPool:
    """The backends of one model, each built on first use.

    Args:
        graphs: The model as ONNX.
        default: The backend that is used unless the autotuner finds a faster one.
        torch_backend: Builds the torch backend for a precision. None for an ONNX file.
        device: The device that the user named, if any.
    """

    def __init__(
        self,
        graphs: OnnxGraphs,
        default: BackendSpec,
        torch_backend: Callable[[str], Backend] | None,
        device: str | None,
    ) -> None:
        self.graphs, self.default, self._torch_backend, self._device = graphs, default, torch_backend, device
        self._built: dict[BackendSpec, Backend] = {}

    def _build(self, spec: BackendSpec, window: Size, calibration: Callable[[], Tensor] | None) -> Backend:
        if spec.backend == 'torch':
            if self._torch_backend is None:
                raise InputError(f'torch cannot run {self.graphs.name}. Leave --engine out, or give the .pth.')
            return self._torch_backend(spec.precision)
        # ONNX Runtime and OpenVINO run windows independently, so they can use every core even if one is busy.
        threads = min(max_threads(), core_count())
        if spec.backend == 'onnxruntime':
            return OnnxRuntimeBackend(self.graphs, window, self._device, threads)
        if self._device not in (None, 'cpu'):
            raise InputError(
                f'OpenVINO and int8 run on the CPU only. For {self._device}, use another --engine or --precision.'
            )
        return OpenVinoBackend(self.graphs, spec.precision, threads, calibration)

    def get(self, spec: BackendSpec, window: Size, calibration: Callable[[], Tensor] | None = None) -> Backend:
        if spec not in self._built:
            self._built[spec] = self._build(spec, window, calibration)
        return self._built[spec]

    def keep_only(self, *specs: BackendSpec) -> None:
        """Free the other backends, since each holds a copy of the weights."""
        self._built = {spec: backend for spec, backend in self._built.items() if spec in specs}


@dataclass(repr=False)
class SceneModel:
    """A trained model, as :func:`mmrs.load_model` returns it for :func:`mmrs.predict_scene`.

    Only ``classes``, ``palette``, ``bands`` and :meth:`predict` are public. Printing it gives its card. Do not build
    one yourself.
    """

    backend: Backend  # the pool's default
    card: ModelCard
    cache_key: str  # changes with anything that changes the predictions
    backends: BackendPool
    requested: BackendSpec
    config_record: str = ''  # a hash of what a config adds, beyond ``cache_key``

    @property
    def classes(self) -> list[str]:
        """The class names, in the order of their values in a map."""
        return list(self.card.classes)

    @property
    def palette(self) -> list[list[int]]:
        """The RGB colour of each class."""
        return [list(colour) for colour in self.card.palette]

    @property
    def bands(self) -> list[str]:
        """The names of the bands that the model takes, in order."""
        return list(self.card.bands)

    @public
    def predict(
        self,
        source: Any,
        *,
        area: Any = None,
        bands: Sequence[int] | None = None,
        nodata: float | str | None = None,
        input_range: Sequence[float] | None = None,
        resample: bool | float = False,
        window: int | None = None,
        overlap: int | None = None,
        batch_size: int | None = None,
        tta: bool | str = False,
        min_area: float = 0,
        codes: bool = False,
    ) -> np.ndarray:
        """Return the map of some imagery as an array, with the pixels that :func:`mmrs.predict_scene` would write.

        Args:
            source: An array of (bands, H, W), a dataset that rasterio has open, or a path. An array is read as a file
                would be that has no georeference, and no names or units for its bands. Masked pixels are nodata.
            area: Predict only inside these polygons: a file, shapely's in the source's CRS, or geopandas' in their own.
                For an array, they are in columns and rows.
            bands: The bands to read, counted from 1, in the model's order.
            nodata: The value of missing pixels. By default undeclared nodata is detected, and 'none' turns that off.
            input_range: (low, high): clip the source to this range, and rescale it to the training data's range.
            resample: Predict at the training data's resolution. For an array, give its metres per pixel.
            window: The side of the sliding window in pixels. The default is the model's.
            overlap: The pixels that neighbouring windows share.
            batch_size: The windows per forward pass.
            tta: Test-time augmentation: True or 'flips', or 'all' to add rotations.
            min_area: Sieve regions that are smaller than this, in m², or for an array in pixels.
            codes: Give the class codes of the training labels, instead of indices into ``classes``.

        Returns:
            (H, W) class indices, with 255 where there is no data.

        Raises:
            InputError: If the source does not suit the model.
        """
        arguments = dict(locals())
        from .single_scene import predict_to_array  # which imports this module

        return predict_to_array(self, source, arguments)

    def __repr__(self) -> str:
        from .card_text import format_card

        return format_card(self.card)

    def _repr_html_(self) -> str:
        from .card_text import list_card_fields

        return html.definitions(list_card_fields(self.card))


def read_card(source: PathLike, trust_checkpoint: bool = False) -> ModelCard:
    """Return a model's card, with any scores beside it. The network is built only for a checkpoint of mmseg's."""
    from .card_text import add_scores

    if (path := locate_model(source)).suffix.lower() == '.onnx':
        return read_onnx(path)[1]
    checkpoint = Checkpoint.read(path, trust_checkpoint)
    if 'card' in checkpoint.meta:
        with wrap_config_errors(path):
            card = ModelCard.from_dict(checkpoint.meta['card'])
    else:
        card = LazySegmentor(checkpoint, None, choose_compute('cpu'), MemoryCache()).card
    known = {'versions': {'mmrs': str(version)}} if (version := checkpoint.meta.get('mmrs_version')) else {}
    return add_scores(replace(card, provenance={**known, **card.provenance}), path)


def _sha256(path: PathLike) -> str:
    digest = hashlib.sha256()
    with open(path, 'rb') as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def _default_spec(requested: BackendSpec, default_backend: str) -> BackendSpec:
    """Return the requested backend and precision, with fp32 for 'auto' and 'int8', which need imagery to be set up."""
    backend = default_backend if requested.backend == AUTO else requested.backend
    return BackendSpec(backend, 'fp32' if requested.precision in (AUTO, 'int8') else requested.precision)


def _model_cache(*parts: object) -> ModelCache:
    return ModelCache(cache_key((__version__, GRAPH_VERSION, *parts)))


def _from_onnx(path: Path, device: str | None, requested: BackendSpec) -> SceneModel:
    content, card = read_onnx(path)
    digest = hashlib.sha256(content).hexdigest()
    needs_openvino = requested.precision == 'bf16' or (is_installed('openvino') and not is_installed('onnxruntime'))
    default = _default_spec(requested, 'openvino' if needs_openvino else 'onnxruntime')
    default.validate()
    graphs = OnnxGraphs(str(path), lambda size: content, _model_cache(digest), has_fixed_window=True)
    backends = BackendPool(graphs, default, None, device)
    key = digest if requested.precision == 'fp32' else f'{digest}:{requested.precision}'
    return SceneModel(backends.get(default, (card.window[0], card.window[1])), card, key, backends, requested)


def _from_checkpoint(
    checkpoint: Checkpoint, device: str | None, requested: BackendSpec, config: PathLike | None, compile: bool
) -> SceneModel:
    default = _default_spec(requested, 'torch')
    if default.backend == 'torch':
        compute = choose_compute(device or ('cpu' if requested.precision == 'int8' else None), default.precision)
        default = BackendSpec('torch', compute.precision)
    else:
        compute = choose_compute('cpu')  # the model is traced on the CPU
    if compute.fallback_reason:
        logger.warning(cpu_fallback_warning(compute))
    if requested.precision not in (AUTO, 'int8'):
        requested = replace(requested, precision=default.precision)
    digest = _sha256(checkpoint.path)
    # The code of a config's custom modules may change unnoticed, so its graphs are not kept for another run.
    cache = MemoryCache() if config else _model_cache(digest, torch.__version__, checkpoint.is_trusted)
    segmentor = LazySegmentor(checkpoint, config, compute, cache)
    card, graphs = segmentor.card, OnnxGraphs(str(checkpoint.path), segmentor.to_onnx, cache, has_fixed_window=False)
    backends = BackendPool(graphs, default, functools.partial(LazyTorchBackend, segmentor, compile=compile), device)
    backend = backends.get(default, (card.window[0], card.window[1]))
    key = f'{digest}:{requested.precision}{segmentor.key_suffix}'
    return SceneModel(backend, card, key, backends, requested, segmentor.config_record)


@public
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
    """Load a trained model for prediction, without running any code from the file.

    Args:
        checkpoint: A ``.pth`` from training, ``mmrs fit`` or ``mmrs export``, or an exported ``.onnx``. With
            ``hf://ORG/NAME`` it is the ``model.pth`` of that repository on huggingface.co.
        device: Such as 'cpu' or 'cuda:1'. The default is a GPU where there is one.
        precision: 'fp32' or 'bf16'; on GPUs also 'tf32' or 'fp16'; on CPUs also 'int8'. 'auto' takes the lowest
            precision that matches fp32 on 99.5% of sampled pixels, and chooses again for each prediction.
        config: A config file to build the network from, for a model with modules of your own. The classes, bands,
            normalisation and window stay the checkpoint's, with a warning if the config's differ.
        compile: Run the network through ``torch.compile``.
        trust_checkpoint: Unpickle a file that the allow-list refuses. The file can then run code.
        engine: The inference backend: 'torch', 'onnxruntime' or 'openvino'. For large imagery on a CPU, 'auto'
            takes OpenVINO or else ONNX Runtime, if installed.

    Returns:
        The model, for :func:`mmrs.predict_scene`.

    Raises:
        InputError: If the file is missing, damaged or unsafe, or the engine lacks the device or precision.

    Example:
        >>> import mmrs
        >>> model = mmrs.load_model('model.pth', 'cpu')
        >>> model.bands
        ['R', 'G', 'B']
    """
    requested = BackendSpec('torch' if compile and engine == AUTO else engine, precision)
    requested.validate()
    checkpoint = locate_model(checkpoint)
    is_onnx, device = Path(checkpoint).suffix.lower() == '.onnx', None if device is None else str(device)
    if is_onnx and (compile or config):
        raise InputError(f'--compile and --config do not apply to the ONNX file {checkpoint}. Leave them out.')
    if compile and requested.backend != 'torch':
        raise InputError(f'--compile needs the torch backend, not {engine}. Remove --compile or --engine.')
    with adaptive_num_threads():
        if is_onnx:
            return _from_onnx(Path(checkpoint), device, requested)
        return _from_checkpoint(Checkpoint.read(checkpoint, trust_checkpoint), device, requested, config, compile)
