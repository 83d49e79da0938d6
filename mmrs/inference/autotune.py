"""``--engine auto`` and ``--precision auto``: choosing a backend by rule, and checking that it keeps the labels."""

import functools
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..common.concurrency import imap
from ..common.device.compute import native_precisions, num_threads
from ..common.device.cpu import core_count
from ..common.env import is_installed
from ..common.errors import InputError, first_line, logger
from .backends.base import AUTO, Backend, BackendSpec, Size
from .backends.openvino_backend import OpenVinoBackend, int8_entry
from .model import BackendPool
from .tiling.blender import argmax
from .tiling.sliding_window import default_batch_size

_UNIT = 512 * 512  # workloads are measured in windows of this many pixels
# The workloads that repay a check of the labels, and a conversion to ONNX or int8. Cost and gain both grow with the
# network, so its size matters little.
_MIN_UNITS_TO_CHECK, _MIN_UNITS_TO_CONVERT = 25, 100
# The sample sizes, in units: to calibrate int8, to check a lower precision, and to check a conversion in fp32.
_CALIBRATION_UNITS, _CHECK_UNITS, _FP32_CHECK_UNITS = 4, 6, 2
_MIN_AGREEMENT, _MIN_FP32_AGREEMENT = 0.995, 0.999
_MAX_SLOWDOWN = 1.1  # more than timing noise

_OPENVINO_FP32, _OPENVINO_INT8 = BackendSpec('openvino', 'fp32'), BackendSpec('openvino', 'int8')


@dataclass
class Workload:
    """What a run has to predict, over all its ranks."""

    window: Size
    num_windows: int
    sample: Callable[[int], Tensor]  # returns about that many of the windows

    @property
    def units(self) -> float:
        return self.num_windows * self.window[0] * self.window[1] / _UNIT

    def sample_size(self, units: int) -> int:
        """Return how many windows make up so many units: at least ``units``, and at most 32."""
        return max(units, min(round(units * _UNIT / (self.window[0] * self.window[1])), 32))


@dataclass
class _Result:
    """A backend's labels for some windows, and the time that they took."""

    labels: np.ndarray
    seconds: float

    def agreement(self, reference: '_Result') -> tuple[float, float]:
        """Return the fraction of equal labels, and its standard error over the windows."""
        fractions = (self.labels == reference.labels).mean((1, 2))
        return float(fractions.mean()), float(fractions.std() / len(fractions) ** 0.5)


def run_windows(backend: Backend, windows: Tensor) -> list[Tensor]:
    """Return each window's probabilities, with the batch size and threads that a scene would get."""

    def run(batch: Tensor) -> Tensor:
        with torch.inference_mode():
            return backend(batch.to(backend.device)).cpu()

    if not backend.num_requests:
        batches = windows.split(default_batch_size(backend.device, windows.shape[2:]))
        return [probabilities for batch in batches for probabilities in run(batch)]
    with num_threads(1):
        return [batch[0] for batch in imap(run, windows.split(1), backend.num_requests)]


def _predict(backend: Backend, windows: Tensor, is_timed: bool = False) -> _Result:
    if is_timed:  # the first call packs weights and chooses kernels
        count = min(backend.num_requests, core_count()) or default_batch_size(backend.device, windows.shape[2:])
        run_windows(backend, windows[:count])
    start = time.perf_counter()
    outputs = run_windows(backend, windows)
    seconds = time.perf_counter() - start
    with torch.inference_mode():
        return _Result(np.stack([argmax(probabilities).numpy() for probabilities in outputs]), seconds)


class Autotuner:
    """Resolves 'auto' in the requested backend and precision, for one workload.

    On a CPU, the backend is OpenVINO if the workload repays the conversion. The precision is the lowest that keeps
    99.5% of fp32's labels on a sample of the windows, and is no slower than fp32.
    """

    def __init__(self, backends: BackendPool, requested: BackendSpec, workload: Workload) -> None:
        self._backends, self._requested, self._workload = backends, requested, workload
        self._default, self._window = backends.default, workload.window
        self._rejections: list[str] = []

    def backend(self, spec: BackendSpec) -> Backend:
        return self._backends.get(spec, self._window, lambda: self._sample[0])

    def choose(self) -> tuple[BackendSpec, str]:
        """Return the backend and precision, and the reason if there was a choice to make."""
        precision = self._requested.precision
        if precision not in (AUTO, 'int8') and self._preferred == self._default:
            return self._default, ''
        if precision == AUTO and self._workload.units < _MIN_UNITS_TO_CHECK:
            return self._default, 'the imagery is too small to repay trying a lower precision'
        if not len(self._sample[1]):
            return self._default, 'no window with data was found to check a faster setting on'
        choose = {AUTO: self._choose_precision, 'int8': self._force_int8}.get(precision, self._choose_backend)
        spec, reason = choose()
        self._backends.keep_only(self._default, spec)
        return spec, '; '.join(filter(None, [reason, *self._rejections])) or 'this device has nothing faster'

    @functools.cached_property
    def _sample(self) -> tuple[Tensor, Tensor]:
        """Windows to calibrate int8 on, and other ones to check labels on. Of very few, all serve both."""
        workload = self._workload
        if self._requested.precision == 'fp32':
            windows = workload.sample(workload.sample_size(_FP32_CHECK_UNITS))
            return windows, windows
        count = workload.sample_size(_CALIBRATION_UNITS)
        windows = workload.sample(count + workload.sample_size(_CHECK_UNITS))
        order = torch.from_numpy(np.random.default_rng(0).permutation(len(windows)))
        return (windows[order[:count]], windows[order[count:]]) if len(windows) > count else (windows, windows)

    @functools.cached_property
    def _preferred(self) -> BackendSpec:
        """The backend that the rule names, in the default's precision."""
        is_converted = self._backends.graphs.is_ready(self._window)
        is_worth_it = self._workload.units >= (_MIN_UNITS_TO_CHECK if is_converted else _MIN_UNITS_TO_CONVERT)
        if self._requested.backend == AUTO and is_worth_it and self.backend(self._default).is_on_cpu:
            for name in ('openvino', 'onnxruntime'):
                spec = BackendSpec(name, self._default.precision)
                if spec.is_supported and is_installed(name) and is_installed('onnx'):
                    return spec
        return self._default

    def _check(self, spec: BackendSpec, reference: _Result, is_timed: bool = False) -> str | None:
        """Return the reason to take ``spec`` if it reproduces the reference. Else note why not, and return None."""
        try:
            result = _predict(self.backend(spec), self._sample[1][: len(reference.labels)], is_timed)
        except (InputError, RuntimeError) as error:
            self._rejections.append(f'{spec} failed ({first_line(error)})')
            return None
        agreement, standard_error = result.agreement(reference)
        needed = _MIN_FP32_AGREEMENT if spec.precision == 'fp32' else _MIN_AGREEMENT
        if agreement - standard_error < needed:
            doubt = f', give or take {standard_error:.2%}' if agreement >= needed else ''
            self._rejections.append(f'{spec} keeps only {agreement:.2%} of the labels{doubt}')
        elif is_timed and result.seconds > _MAX_SLOWDOWN * reference.seconds:
            self._rejections.append(f'{spec} is slower than fp32')
        else:
            return f'it keeps {agreement:.2%} of the labels'
        return None

    def _choose_backend(self) -> tuple[BackendSpec, str]:
        """Take the preferred backend if it agrees with the default, which guards against a wrong conversion."""
        spec, cache, windows = self._preferred, self._backends.graphs.cache, self._sample[1]
        if spec == self._default:
            return spec, ''
        entry = f'{self._window[0]}x{self._window[1]}-{spec.backend}-checked'
        if spec.precision == 'fp32':  # backends that agree in fp32 do so on any imagery, so one check is enough
            if cache.has(entry):
                return spec, 'the converted model is cached'
            windows = windows[: self._workload.sample_size(_FP32_CHECK_UNITS)]
        reason = self._check(spec, _predict(self.backend(self._default), windows))
        if reason and spec.precision == 'fp32':
            cache.write(entry, b'')
        return (spec, reason) if reason else (self._default, '')

    def _lower_precisions(self, backend: str) -> list[BackendSpec]:
        """List the precisions below fp32 that the backend and the device have, the fastest first."""
        if backend == 'onnxruntime' and self._requested.backend == AUTO and self._default.backend == 'torch':
            backend = 'torch'  # ONNX Runtime has only fp32
        precisions = native_precisions(self.backend(self._default).device)[::-1]
        if backend == 'openvino' and (
            self._workload.units >= _MIN_UNITS_TO_CONVERT or self._backends.graphs.cache.has(int8_entry(self._window))
        ):
            precisions.insert(0, 'int8')
        candidates = [BackendSpec(backend, precision) for precision in precisions if precision != 'fp32']
        return [spec for spec in candidates if spec.is_supported]

    def _choose_precision(self) -> tuple[BackendSpec, str]:
        if self._preferred.backend == 'openvino':
            self._compile_in_parallel([_OPENVINO_FP32, *self._lower_precisions('openvino')[:1]])
        fp32, reason = self._choose_backend()
        if candidates := self._lower_precisions(fp32.backend):
            reference = _predict(self.backend(fp32), self._sample[1], is_timed=True)
            for spec in candidates:
                if spec == _OPENVINO_INT8 and not self._has_int8_layers():
                    continue
                if accepted := self._check(spec, reference, is_timed=True):
                    return spec, accepted
        return fp32, reason

    def _force_int8(self) -> tuple[BackendSpec, str]:
        if not self._has_int8_layers():
            return _OPENVINO_FP32, 'no layer of this network is large enough to gain from int8'
        result, reference = (_predict(self.backend(spec), self._sample[1]) for spec in (_OPENVINO_INT8, self._default))
        agreement, _ = result.agreement(reference)
        if agreement < _MIN_AGREEMENT:
            logger.warning(f"int8 keeps only {agreement:.1%} of fp32's labels here. --precision auto would reject it.")
        return _OPENVINO_INT8, f'it keeps {agreement:.2%} of the labels'

    def _has_int8_layers(self) -> bool:
        with suppress(InputError, RuntimeError):  # the error comes again when int8 is run, and is reported then
            backend = self.backend(_OPENVINO_INT8)
            return not isinstance(backend, OpenVinoBackend) or bool(backend.int8_layers(self._window))
        return True

    def _compile_in_parallel(self, specs: Sequence[BackendSpec]) -> None:
        """Compile OpenVINO models in threads, since each takes seconds on one core. The check reports any error."""
        with suppress(InputError, RuntimeError), ThreadPoolExecutor(len(specs)) as pool:
            backends = [backend for backend in map(self.backend, specs) if isinstance(backend, OpenVinoBackend)]
            if backends and not self._backends.graphs.is_ready(self._window):
                self._backends.graphs.onnx(self._window)  # torch traces in the main thread
            list(pool.map(lambda backend: backend.compile(self._window), backends))
