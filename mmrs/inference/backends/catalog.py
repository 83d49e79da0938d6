"""The ways in which one model can be run."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ...common.device.compute import PRECISIONS, max_threads
from ...common.device.cpu import core_count
from ...common.errors import InputError, require_choice
from .base import Backend
from .cache import Graphs, Size
from .onnxruntime_backend import OnnxRuntimeBackend
from .openvino_backend import OpenVinoBackend

AUTO = 'auto'
_PRECISIONS = {'torch': PRECISIONS, 'onnxruntime': ('fp32',), 'openvino': ('fp32', 'bf16', 'int8')}


@dataclass(frozen=True)
class BackendSpec:
    """Either may be 'auto' in what a user asks for."""

    engine: str
    precision: str

    def check(self) -> None:
        require_choice('engine', self.engine, (AUTO, *_PRECISIONS))
        require_choice('precision', self.precision, (*PRECISIONS, 'int8', AUTO))
        if not self.is_possible:
            able = ' or '.join(name for name, precisions in _PRECISIONS.items() if self.precision in precisions)
            raise InputError(f'--engine {self.engine} cannot compute in {self.precision}. Use --engine {able}.')

    @property
    def is_possible(self) -> bool:
        return AUTO in (self.engine, self.precision) or self.precision in _PRECISIONS[self.engine]


class Engines:
    """Builds each when it is first wanted. ``in_torch`` takes a precision; an ONNX file has none."""

    def __init__(self, graphs: Graphs, in_torch: Callable[[str], Backend] | None, device: str | None) -> None:
        self.graphs, self._in_torch, self._device = graphs, in_torch, device
        self._built: dict[BackendSpec, Backend] = {}

    @property
    def has_torch(self) -> bool:
        return self._in_torch is not None

    def _build(self, way: BackendSpec, window: Size, calibration: Callable[[], Tensor] | None) -> Backend:
        if way.engine == 'torch':
            if self._in_torch is None:
                raise InputError(f'torch cannot run {self.graphs.name}. Leave --engine out, or give the .pth.')
            return self._in_torch(way.precision)
        # Windows side by side do not wait for each other, so they need not leave a core to another program.
        threads = min(max_threads(), core_count())
        if way.engine == 'onnxruntime':
            return OnnxRuntimeBackend(self.graphs, window, self._device, threads)
        if self._device not in (None, 'cpu'):
            raise InputError(
                f'mmrs runs OpenVINO on the CPU only. For {self._device}, use another engine and precision.'
            )
        return OpenVinoBackend(self.graphs, way.precision, threads, calibration)

    def get(self, way: BackendSpec, window: Size, calibration: Callable[[], Tensor] | None = None) -> Backend:
        if way not in self._built:
            self._built[way] = self._build(way, window, calibration)
        return self._built[way]

    def keep_only(self, *ways: BackendSpec) -> None:
        """Each holds its own copy of the weights."""
        self._built = {way: engine for way, engine in self._built.items() if way in ways}
