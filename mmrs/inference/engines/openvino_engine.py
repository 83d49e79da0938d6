"""Running an exported graph on OpenVINO, on the CPU."""

import functools
import hashlib
import io
import json
import queue
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...common.errors import InputError
from ...common.extras import import_extra
from .base import streams_for
from .endings import LOGITS, cut_ending, probabilities_from
from .graphs import Graphs, PerSize, Size
from .quantise import measure_ranges, quantise

_PACKAGES = 'openvino onnx'
_MANY_OPS = 1000  # from which compiling takes so long that its result is worth keeping


def import_openvino() -> ModuleType:
    # Importing it would report to its maker. Without this package, it takes a stand-in that sends nothing.
    sys.modules.setdefault('openvino_telemetry', None)  # type: ignore[arg-type]
    return import_extra('openvino', '--engine openvino and --precision int8', _PACKAGES)


@functools.cache
def _core() -> Any:
    return import_openvino().Core()


def has_bf16() -> bool:
    return 'BF16' in _core().get_property('CPU', 'OPTIMIZATION_CAPABILITIES')


def _fastest_floats() -> str:
    return 'bf16' if has_bf16() else 'f32'


def int8_entry(size: Size) -> str:
    return f'{size[0]}x{size[1]}-ranges-{_fastest_floats()}-{import_openvino().__version__.partition("-")[0]}'


class OpenVinoEngine:
    """In fp32, bf16 or int8. The ranges of int8 are taken from ``calibration``, unless they are in the cache."""

    device, is_on_cpu = torch.device('cpu'), True

    def __init__(
        self, graphs: Graphs, precision: str, threads: int, calibration: Callable[[], Tensor] | None = None
    ) -> None:
        self._graphs, self._precision, self._threads, self._calibration = graphs, precision, threads, calibration
        self.has_fixed_window, self._streams = graphs.has_fixed_window, streams_for(threads)
        self.calls_at_once = 2 * self._streams  # a stream finds its next window waiting, and need not wait for Python
        if precision == 'bf16' and not has_bf16():
            raise InputError('OpenVINO has no bf16 on this CPU. Use --precision fp32, int8 or auto.')
        self.description = f'cpu in {precision}, with OpenVINO'
        self._requests, self._ranges = PerSize(self._free_requests), PerSize(self._cached_ranges)

    def _float_model(self, size: Size) -> Any:
        model = _core().read_model(self._graphs.onnx(size))
        # With every size fixed, the arithmetic on shapes is folded away, and kernels are chosen once.
        model.reshape([1, model.input().partial_shape[1].get_length(), *size])
        cut_ending(model)
        return model

    def _cached_ranges(self, size: Size) -> bytes:
        def measure() -> bytes:
            assert self._calibration is not None
            windows = torch.nn.functional.interpolate(self._calibration(), size).contiguous().numpy()
            compile = functools.partial(
                _core().compile_model, device_name='CPU', config={**self._settings, 'NUM_STREAMS': '1'}
            )
            ranges = measure_ranges(import_openvino(), self._float_model(size), windows, compile, _fastest_floats())
            if not np.isfinite(list(ranges.values())).all():
                raise InputError(f'{self._graphs.name} gives values that int8 cannot hold. Use --precision fp32.')
            return json.dumps(ranges).encode()

        return self._graphs.cache.get(int8_entry(size), measure)

    def int8_layers(self, size: Size) -> list[str]:
        return list(json.loads(self._ranges[size]))

    def _int8_model(self, size: Size) -> Any:
        model = self._float_model(size)
        # Without VNNI, pairs of products are summed in 16 bits. Every CPU with bf16 has VNNI or the like.
        quantise(import_openvino(), model, json.loads(self._ranges[size]), weight_bits=8 if has_bf16() else 7)
        return model

    @property
    def _settings(self) -> dict[str, Any]:
        return {
            'INFERENCE_PRECISION_HINT': 'f32' if self._precision == 'fp32' else _fastest_floats(),
            'NUM_STREAMS': str(self._streams),
            'INFERENCE_NUM_THREADS': self._threads,
            'ENABLE_HYPER_THREADING': True,  # the count of threads has been chosen already
            'ENABLE_CPU_PINNING': False,  # every process would take the same cores
        }

    def _compiled_entry(self, size: Size) -> str:
        """Machines with other processors may share the cache."""
        processor = [_core().get_property('CPU', name) for name in ('FULL_DEVICE_NAME', 'OPTIMIZATION_CAPABILITIES')]
        made_with = repr((import_openvino().__version__, processor, self._settings))
        made_with += self._ranges[size].decode() if self._precision == 'int8' else ''
        return f'{size[0]}x{size[1]}-{self._precision}-{hashlib.sha256(made_with.encode()).hexdigest()[:16]}'

    def _compiled(self, size: Size) -> Any:
        openvino, cache, entry = import_openvino(), self._graphs.cache, self._compiled_entry(size)
        if kept := cache.read(entry):
            with suppress(RuntimeError):
                return _core().import_model(io.BytesIO(kept), 'CPU', self._settings)
        model = self._int8_model(size) if self._precision == 'int8' else self._float_model(size)
        steps = openvino.preprocess.PrePostProcessor(model)
        steps.input().tensor().set_layout(openvino.Layout('NHWC'))  # as windows come, and as convolutions want them
        steps.input().model().set_layout(openvino.Layout('NCHW'))
        compiled = _core().compile_model(steps.build(), 'CPU', self._settings)
        if self._precision == 'int8' or len(model.get_ops()) >= _MANY_OPS:
            cache.write(entry, compiled.export_model().getvalue())
        return compiled

    def _free_requests(self, size: Size) -> 'queue.SimpleQueue[Any]':
        with self._graphs.loading():
            compiled, free = self._compiled(size), queue.SimpleQueue[Any]()
        for _ in range(self.calls_at_once):
            free.put(compiled.create_infer_request())
        return free

    def prepare(self, size: Size) -> None:
        """Compile now what the first window would."""
        self._requests[size]

    def __call__(self, windows: Tensor) -> Tensor:
        size = windows.shape[2], windows.shape[3]
        free, openvino = self._requests[size], import_openvino()
        request = free.get()
        try:
            shape: Sequence[int] = list(request.get_output_tensor().shape)[1:]
            answers = np.empty((len(windows), *shape), np.float32)
            for number, window in enumerate(windows.permute(0, 2, 3, 1).contiguous().numpy()):
                request.set_input_tensor(openvino.Tensor(window[None], shared_memory=True))
                request.set_output_tensor(openvino.Tensor(answers[number : number + 1], shared_memory=True))
                request.start_async()
                request.wait()
            gives_logits = LOGITS in request.model_outputs[0].get_names()
        finally:
            free.put(request)
        return probabilities_from(answers, size) if gives_logits else torch.from_numpy(answers)
