"""A network's last two steps, the enlarging of its logits and their softmax, outside OpenVINO.

With few classes, OpenVINO is several times slower at them than OpenCV, which works plane by plane.

MERGED: Running an exported graph on OpenVINO, on the CPU.
"""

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

import cv2
import numpy as np
import torch
from torch import Tensor

from ...common.env import import_extra
from ...common.errors import InputError
from .base import num_streams
from .cache import Graphs, PerSize, Size
from .quantization import measure_ranges, quantize

LOGITS = 'small_logits'
_PACKAGES = 'openvino onnx'
_MANY_OPS = 1000  # from which compiling takes so long that its result is worth keeping


def _source(node: Any) -> Any:
    return node.input_value(0).get_node()


def _enlarges_as_opencv_does(node: Any) -> bool:
    if node.get_type_name() != 'Interpolate':
        return False
    settings, before, after = node.get_attributes(), node.input_value(0).partial_shape, node.output(0).partial_shape
    is_bilinear = settings['mode'] == 'linear_onnx' and settings['coordinate_transformation_mode'] == 'half_pixel'
    if not (is_bilinear and before.is_static and after.is_static):
        return False
    return all(before[axis].get_length() <= after[axis].get_length() for axis in (2, 3))


def strip_resize_softmax(model: Any) -> None:
    """A model that ends in those two steps gives :data:`LOGITS` from now on. Any other stays as it is."""
    result = model.get_results()[0]
    softmax = _source(result)
    if softmax.get_type_name() == 'Softmax' and _enlarges_as_opencv_does(_source(softmax)):
        result.input(0).replace_source_output(_source(softmax).input_value(0))
        model.validate_nodes_and_infer_types()
        model.output().get_tensor().set_names({LOGITS})


def _softmax_in_place(logits: np.ndarray) -> None:
    """OpenCV's exponential is five times as fast as torch's, but takes only finite values."""
    logits -= logits.max(1, keepdims=True)
    rows = logits.reshape(-1, logits.shape[-1])
    cv2.exp(rows, rows)
    logits /= logits.sum(1, keepdims=True)


def resize_softmax(logits: np.ndarray, size: Size) -> Tensor:
    """(B, classes, h, w) to (B, classes, *size)."""
    enlarged = np.empty((*logits.shape[:2], *size), np.float32)
    for plane in np.ndindex(logits.shape[:2]):
        cv2.resize(logits[plane], size[::-1], enlarged[plane], interpolation=cv2.INTER_LINEAR)
    if not np.isfinite(logits).all():
        return torch.from_numpy(enlarged).softmax(1)  # its NaN is reported later
    _softmax_in_place(enlarged)
    return torch.from_numpy(enlarged)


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


class OpenVinoBackend:
    """In fp32, bf16 or int8. The ranges of int8 are taken from ``calibration``, unless they are in the cache."""

    device, is_on_cpu = torch.device('cpu'), True

    def __init__(
        self, graphs: Graphs, precision: str, threads: int, calibration: Callable[[], Tensor] | None = None
    ) -> None:
        self._graphs, self._precision, self._threads, self._calibration = graphs, precision, threads, calibration
        self.has_fixed_window, self._streams = graphs.has_fixed_window, num_streams(threads)
        self.num_requests = 2 * self._streams  # a stream finds its next window waiting, and need not wait for Python
        if precision == 'bf16' and not has_bf16():
            raise InputError('OpenVINO has no bf16 on this CPU. Use --precision fp32, int8 or auto.')
        self.description = f'cpu in {precision}, with OpenVINO'
        self._requests, self._ranges = PerSize(self._free_requests), PerSize(self._cached_ranges)

    def _float_model(self, size: Size) -> Any:
        model = _core().read_model(self._graphs.onnx(size))
        # With every size fixed, the arithmetic on shapes is folded away, and kernels are chosen once.
        model.reshape([1, model.input().partial_shape[1].get_length(), *size])
        strip_resize_softmax(model)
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
        quantize(import_openvino(), model, json.loads(self._ranges[size]), weight_bits=8 if has_bf16() else 7)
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
        for _ in range(self.num_requests):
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
        return resize_softmax(answers, size) if gives_logits else torch.from_numpy(answers)
