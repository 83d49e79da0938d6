"""``--engine auto`` and ``--precision auto``: choosing a backend by rule, and checking its predictions."""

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
from ..common.env import installed_version, is_installed
from ..common.errors import InputError, first_line, logger
from .backends.base import AUTO, Backend, BackendSpec, Size
from .backends.openvino_backend import OpenVinoBackend, int8_cache_name
from .model import BackendPool
from .tiling.blender import argmax
from .tiling.sliding_window import default_batch_size

_UNIT = 512 * 512  # pixels; workloads and samples are measured in these units
# The smallest workloads for which checking another backend, and converting to ONNX or int8, save time overall. The
# network's size matters little, since the cost and the saving both grow with it.
_MIN_UNITS_TO_CHECK, _MIN_UNITS_TO_CONVERT = 25, 100
# The sample sizes, in units: to calibrate int8, to check a lower precision, and to check a conversion in fp32.
_CALIBRATION_UNITS, _CHECK_UNITS, _FP32_CHECK_UNITS = 4, 6, 2
_MIN_AGREEMENT, _MIN_FP32_AGREEMENT = 0.995, 0.999  # the fraction of pixels whose class must match the reference
_MAX_SLOWDOWN = 1.1  # a lower precision's time over fp32's, with room for timing noise

_OPENVINO_FP32, _OPENVINO_INT8 = BackendSpec('openvino', 'fp32'), BackendSpec('openvino', 'int8')


@dataclass
class Workload:
    """The windows that a run has to predict, over all its ranks."""

    window: Size
    num_windows: int
    sample: Callable[[int], Tensor]  # takes a count, and returns a batch of about that many windows
    num_classes: int | None = None  # needed if a backend gives core scores after the classes

    @property
    def units(self) -> float:
        return self.num_windows * self.window[0] * self.window[1] / _UNIT

    def sample_size(self, units: int) -> int:
        """Return the number of windows that cover an area of ``units``, clipped to between ``units`` and 32."""
        return max(units, min(round(units * _UNIT / (self.window[0] * self.window[1])), 32))


@dataclass
class _Samples:
    """Windows to calibrate int8 on, and windows to check a backend's predictions on."""

    calibration: Tensor
    check: Tensor


@dataclass
class _Result:
    """A backend's predicted labels for some windows, and the time that it took."""

    spec: BackendSpec
    labels: np.ndarray
    seconds: float

    def agreement(self, reference: '_Result') -> tuple[float, float]:
        """Return the fraction of pixels that match the reference, and its standard error over the windows."""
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


class Autotuner:
    """Resolves 'auto' in the requested backend and precision, for one workload.

    On a CPU, the backend is OpenVINO, or else ONNX Runtime, if the workload is large enough to be worth converting the
    model. The precision is the lowest that matches fp32 on 99.5% of sampled pixels, and is no slower than fp32.
    """

    def __init__(self, backends: BackendPool, requested: BackendSpec, workload: Workload) -> None:
        self._backends, self._requested, self._workload = backends, requested, workload
        self._default, self._window = backends.default, workload.window
        self._rejections: list[str] = []

    def backend(self, spec: BackendSpec) -> Backend:
        return self._backends.get(spec, self._window, lambda: self._samples.calibration)

    def choose(self) -> tuple[BackendSpec, str]:
        """Return the backend and precision, and the reason if there was a choice to make."""
        precision = self._requested.precision
        if precision not in (AUTO, 'int8') and self._preferred == self._default:
            return self._default, ''
        if precision == AUTO and self._workload.units < _MIN_UNITS_TO_CHECK:
            return self._default, 'the imagery is too small for a lower precision to be worth checking'
        if not len(self._samples.check):
            return self._default, 'the sampled windows hold no data, so nothing faster could be checked'
        choose = {AUTO: self._choose_precision, 'int8': self._force_int8}.get(precision, self._choose_backend)
        spec, reason = choose()
        self._backends.keep_only(self._default, spec)
        return spec, '; '.join(filter(None, [reason, *self._rejections])) or 'this device has nothing faster'

    @functools.cached_property
    def _samples(self) -> _Samples:
        """The sampled windows. The two sets are disjoint, unless there are too few or nothing is calibrated."""
        workload = self._workload
        if self._requested.precision == 'fp32':
            windows = workload.sample(workload.sample_size(_FP32_CHECK_UNITS))
            return _Samples(windows, windows)
        count = workload.sample_size(_CALIBRATION_UNITS)
        windows = workload.sample(count + workload.sample_size(_CHECK_UNITS))
        if len(windows) <= count:
            return _Samples(windows, windows)
        order = torch.from_numpy(np.random.default_rng(0).permutation(len(windows)))
        return _Samples(windows[order[:count]], windows[order[count:]])

    @functools.cached_property
    def _preferred(self) -> BackendSpec:
        """The backend that is expected to be fastest for this workload and device, in the default precision."""
        is_converted = self._backends.graphs.is_ready(self._window)
        is_worth_it = self._workload.units >= (_MIN_UNITS_TO_CHECK if is_converted else _MIN_UNITS_TO_CONVERT)
        if self._requested.backend == AUTO and is_worth_it and self.backend(self._default).is_on_cpu:
            for name in ('openvino', 'onnxruntime'):
                spec = BackendSpec(name, self._default.precision)
                if spec.is_supported and is_installed(name) and is_installed('onnx'):
                    return spec
        return self._default

    def _predict(self, spec: BackendSpec, windows: Tensor, is_timed: bool = False) -> _Result:
        backend = self.backend(spec)
        if is_timed:  # warm up, since the first call packs weights and chooses kernels
            count = min(backend.num_requests, core_count()) or default_batch_size(backend.device, windows.shape[2:])
            run_windows(backend, windows[:count])
        start = time.perf_counter()
        outputs = run_windows(backend, windows)
        seconds = time.perf_counter() - start
        with torch.inference_mode():
            labels = [argmax(each[: self._workload.num_classes]).numpy() for each in outputs]
        return _Result(spec, np.stack(labels), seconds)

    def _check(self, spec: BackendSpec, reference: _Result, is_timed: bool = False) -> str | None:
        """Return the reason to choose ``spec`` if it matches the reference, or record why not and return None."""
        try:
            result = self._predict(spec, self._samples.check[: len(reference.labels)], is_timed)
        except (InputError, RuntimeError) as error:
            self._rejections.append(f'{spec} failed ({first_line(error)})')
            return None
        agreement, standard_error = result.agreement(reference)
        needed = _MIN_FP32_AGREEMENT if spec.precision == 'fp32' else _MIN_AGREEMENT
        if agreement - standard_error < needed:
            margin = f', give or take {standard_error:.2%}' if agreement >= needed else ''
            self._rejections.append(f'{spec} matches {reference.spec} on only {agreement:.2%} of pixels{margin}')
        elif is_timed and result.seconds > _MAX_SLOWDOWN * reference.seconds:
            self._rejections.append(f'{spec} is slower than fp32')
        else:
            return f'it matches {reference.spec} on {agreement:.2%} of pixels'
        return None

    def _choose_backend(self) -> tuple[BackendSpec, str]:
        """Return the preferred backend, or the default if the converted model does not match it, and the reason."""
        spec, cache, windows = self._preferred, self._backends.graphs.cache, self._samples.check
        if spec == self._default:
            return spec, ''
        # Another version of the backend, or another instruction set, runs other kernels, and so is checked again.
        kernels = f'{spec.backend}{installed_version(spec.backend)}-{torch.backends.cpu.get_cpu_capability()}'
        marker = f'{self._window[0]}x{self._window[1]}-{kernels}-checked'
        if spec.precision == 'fp32':  # backends that agree in fp32 do so on any imagery, so one check is enough
            if cache.has(marker):
                return spec, 'the converted model is cached'
            windows = windows[: self._workload.sample_size(_FP32_CHECK_UNITS)]
        reason = self._check(spec, self._predict(self._default, windows))
        if reason and spec.precision == 'fp32':
            cache.write(marker, b'')
        return (spec, reason) if reason else (self._default, '')

    def _lower_precisions(self, backend: str) -> list[BackendSpec]:
        """List the precisions below fp32 that the backend and the device have, the fastest first."""
        if backend == 'onnxruntime' and self._requested.backend == AUTO and self._default.backend == 'torch':
            backend = 'torch'  # ONNX Runtime has only fp32
        precisions = native_precisions(self.backend(self._default).device)[::-1]
        if backend == 'openvino' and (self._workload.units >= _MIN_UNITS_TO_CONVERT or self._is_int8_calibrated()):
            precisions.insert(0, 'int8')
        candidates = [BackendSpec(backend, precision) for precision in precisions if precision != 'fp32']
        return [spec for spec in candidates if spec.is_supported]

    def _choose_precision(self) -> tuple[BackendSpec, str]:
        """Return the first lower precision that passes the check, or else fp32, and the reason."""
        if self._preferred.backend == 'openvino':
            self._compile_in_parallel([_OPENVINO_FP32, *self._lower_precisions('openvino')[:1]])
        fp32, reason = self._choose_backend()
        if candidates := self._lower_precisions(fp32.backend):
            reference = self._predict(fp32, self._samples.check, is_timed=True)
            for spec in candidates:
                if spec == _OPENVINO_INT8 and not self._has_int8_layers():
                    continue
                if accepted := self._check(spec, reference, is_timed=True):
                    return spec, accepted
        return fp32, reason

    def _force_int8(self) -> tuple[BackendSpec, str]:
        """Return int8 whatever its agreement, or fp32 if no layer would be quantised, and the reason."""
        if not self._has_int8_layers():
            return _OPENVINO_FP32, 'no layer of this network is large enough to gain from int8'
        result, reference = (self._predict(spec, self._samples.check) for spec in (_OPENVINO_INT8, self._default))
        agreement, _ = result.agreement(reference)
        if agreement < _MIN_AGREEMENT:
            logger.warning(f'int8 matches fp32 on only {agreement:.1%} of pixels. --precision auto would reject it.')
        return _OPENVINO_INT8, f'it matches fp32 on {agreement:.2%} of pixels'

    def _is_int8_calibrated(self) -> bool:
        with suppress(InputError, RuntimeError):  # if OpenVINO cannot start, its check reports that
            return self._backends.graphs.cache.has(int8_cache_name(self._window))
        return False

    def _has_int8_layers(self) -> bool:
        with suppress(InputError, RuntimeError):  # the error recurs when int8 is run, and is reported then
            backend = self.backend(_OPENVINO_INT8)
            return not isinstance(backend, OpenVinoBackend) or bool(backend.int8_layers(self._window))
        return True

    def _compile_in_parallel(self, specs: Sequence[BackendSpec]) -> None:
        """Compile OpenVINO models in threads, since each takes seconds on one core. Errors recur in the check."""
        with suppress(InputError, RuntimeError), ThreadPoolExecutor(len(specs)) as pool:
            backends = [backend for backend in map(self.backend, specs) if isinstance(backend, OpenVinoBackend)]
            if backends and not self._backends.graphs.is_ready(self._window):
                self._backends.graphs.onnx(self._window)  # convert first, so that torch traces in the main thread
            list(pool.map(lambda backend: backend.compile(self._window), backends))
