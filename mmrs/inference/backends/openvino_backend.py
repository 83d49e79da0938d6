"""Running an ONNX graph on OpenVINO, on the CPU.

The final resize and softmax run in OpenCV instead, which is several times faster at them with few classes.
"""

import functools
import io
import json
import queue
import sys
from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import Any

import cv2
import numpy as np
import torch
from torch import Tensor

from ...common.env import import_extra
from ...common.errors import InputError
from ...sources.cache_key import cache_key
from .base import Size, num_streams
from .cache import OnnxGraphs, SizeCache
from .quantization import measure_ranges, quantize

LOGITS = 'small_logits'  # the name of the low-resolution output, once the final resize and softmax are stripped
_COMPILE_VERSION = 1  # increase it when a graph is compiled differently, to invalidate cached models
_PACKAGES = 'openvino onnx'
_MIN_GLOBAL_KEYS = 1024
_MIN_OPS_TO_CACHE = 1000  # a smaller graph compiles too quickly to be worth caching


def _input_node(node: Any) -> Any:
    return node.input_value(0).get_node()


def _is_bilinear_upsampling(node: Any) -> bool:
    """Return whether the node is a static, half-pixel bilinear upsampling, which ``cv2.resize`` reproduces."""
    if node.get_type_name() != 'Interpolate':
        return False
    settings, before, after = node.get_attributes(), node.input_value(0).partial_shape, node.output(0).partial_shape
    is_bilinear = settings['mode'] == 'linear_onnx' and settings['coordinate_transformation_mode'] == 'half_pixel'
    if not (is_bilinear and before.is_static and after.is_static):
        return False
    return all(before[axis].get_length() <= after[axis].get_length() for axis in (2, 3))


def strip_resize_softmax(model: Any) -> None:
    """Remove a final bilinear resize and softmax, if the model has them. Its output is then named :data:`LOGITS`.

    The resize of any core scores goes with them.
    """
    results = model.get_results()
    softmax = _input_node(results[0])
    if softmax.get_type_name() != 'Softmax':
        return
    resizes = list(map(_input_node, (softmax, *results[1:])))
    if all(map(_is_bilinear_upsampling, resizes)):
        for result, resize in zip(results, resizes, strict=True):
            result.input(0).replace_source_output(resize.input_value(0))
        model.validate_nodes_and_infer_types()
        model.output(0).get_tensor().set_names({LOGITS})


def has_global_attention(model: Any) -> bool:
    """Tell whether the model has a softmax over a whole feature map, and not only over windows or classes."""
    softmaxes = (node for node in model.get_ordered_ops() if node.get_type_name() == 'Softmax')
    lengths = (node.output(0).partial_shape[node.get_attributes()['axis']] for node in softmaxes)
    return any(length.is_static and length.get_length() >= _MIN_GLOBAL_KEYS for length in lengths)


def _softmax_in_place(logits: np.ndarray) -> None:
    """Apply softmax to (classes, H, W). OpenCV's exp is five times as fast as torch's, but needs finite values."""
    logits -= logits.max(0)
    rows = logits.reshape(-1, logits.shape[-1])
    cv2.exp(rows, rows)
    logits /= logits.sum(0)


def resize_softmax(logits: np.ndarray, size: Size, cores: np.ndarray | None = None) -> Tensor:
    """Upsample (B, classes, h, w) logits to ``size``, and return their softmax, followed by any upsampled cores."""
    upsampled = np.empty((len(logits), logits.shape[1] + (cores is not None), *size), np.float32)
    for index, outputs in enumerate(upsampled):
        for plane, out in zip((*logits[index], *(() if cores is None else cores[index])), outputs, strict=True):
            cv2.resize(plane, size[::-1], out, interpolation=cv2.INTER_LINEAR)
        classes = outputs[: logits.shape[1]]
        if np.isfinite(logits[index]).all():
            _softmax_in_place(classes)
        else:  # torch propagates the NaN, which Blender reports
            classes[:] = torch.from_numpy(classes).softmax(0).numpy()
    return torch.from_numpy(upsampled)


def import_openvino() -> ModuleType:
    # OpenVINO sends telemetry on import. With openvino_telemetry blocked, it uses a stub that sends nothing.
    sys.modules.setdefault('openvino_telemetry', None)  # type: ignore[arg-type]
    return import_extra('openvino', '--engine openvino and --precision int8', _PACKAGES)


@functools.cache
def _core() -> Any:
    return import_openvino().Core()


def has_bf16() -> bool:
    return 'BF16' in _core().get_property('CPU', 'OPTIMIZATION_CAPABILITIES')


def _fastest_float_type() -> str:
    return 'bf16' if has_bf16() else 'f32'


def int8_cache_name(size: Size) -> str:
    """Return the name of the cache entry that holds the calibrated int8 ranges."""
    return f'{size[0]}x{size[1]}-ranges-{_fastest_float_type()}-{import_openvino().__version__.partition("-")[0]}'


class OpenVinoBackend:
    """The OpenVINO backend, in fp32, bf16 or int8.

    ``calibration`` returns the windows to calibrate int8 on. It is called only if no ranges are cached.
    """

    device, is_on_cpu = torch.device('cpu'), True

    def __init__(
        self, graphs: OnnxGraphs, precision: str, threads: int, calibration: Callable[[], Tensor] | None = None
    ) -> None:
        self._graphs, self._precision, self._threads, self._calibration = graphs, precision, threads, calibration
        self.has_fixed_window, self._streams = graphs.has_fixed_window, num_streams(threads)
        self.num_requests = 2 * self._streams  # so that each stream has its next window queued
        if precision == 'bf16' and not has_bf16():
            raise InputError('OpenVINO has no bf16 on this CPU. Use --precision fp32, int8 or auto.')
        self.description = f'cpu in {precision}, with OpenVINO'
        self._request_pools, self._ranges = SizeCache(self._create_request_pool), SizeCache(self._cached_ranges)

    def _float_model(self, size: Size) -> Any:
        model = _core().read_model(self._graphs.onnx(size))
        # With every size fixed, the arithmetic on shapes is folded away, and kernels are chosen once.
        model.reshape([1, model.input().partial_shape[1].get_length(), *size])
        strip_resize_softmax(model)
        return model

    def _cached_ranges(self, size: Size) -> bytes:
        """Return each int8 layer's input range as JSON, calibrating first if the ranges are not cached."""

        def measure() -> bytes:
            assert self._calibration is not None
            windows = torch.nn.functional.interpolate(self._calibration(), size).contiguous().numpy()
            compile = functools.partial(
                _core().compile_model, device_name='CPU', config={**self._settings, 'NUM_STREAMS': '1'}
            )
            ranges = measure_ranges(import_openvino(), self._float_model(size), windows, compile, _fastest_float_type())
            if not np.isfinite(list(ranges.values())).all():
                raise InputError(f'{self._graphs.name} gives values that int8 cannot hold. Use --precision fp32.')
            return json.dumps(ranges).encode()

        return self._graphs.cache.get(int8_cache_name(size), measure)

    def int8_layers(self, size: Size) -> list[str]:
        return list(json.loads(self._ranges[size]))

    def _int8_model(self, size: Size) -> Any:
        model = self._float_model(size)
        # Without VNNI, 8-bit weights can saturate the 16-bit sums, so use 7 bits. bf16 implies VNNI or the like.
        quantize(import_openvino(), model, json.loads(self._ranges[size]), weight_bits=8 if has_bf16() else 7)
        return model

    @property
    def _settings(self) -> dict[str, Any]:
        return {
            'INFERENCE_PRECISION_HINT': 'f32' if self._precision == 'fp32' else _fastest_float_type(),
            'NUM_STREAMS': str(self._streams),
            'INFERENCE_NUM_THREADS': self._threads,
            'ENABLE_HYPER_THREADING': True,  # so that OpenVINO does not lower the number of threads
            'ENABLE_CPU_PINNING': False,  # every process would be pinned to the same cores
        }

    def _compiled_cache_name(self, size: Size) -> str:
        """Return the compiled model's cache name. It depends on the processor, since machines may share a cache."""
        processor = [_core().get_property('CPU', name) for name in ('FULL_DEVICE_NAME', 'OPTIMIZATION_CAPABILITIES')]
        ranges = self._ranges[size] if self._precision == 'int8' else None
        key = cache_key((import_openvino().__version__, processor, self._settings, ranges, _COMPILE_VERSION), 16)
        return f'{size[0]}x{size[1]}-{self._precision}-{key}'

    def _compiled_model(self, size: Size) -> Any:
        openvino, cache, name = import_openvino(), self._graphs.cache, self._compiled_cache_name(size)
        if cached := cache.read(name):
            with suppress(RuntimeError):
                return _core().import_model(io.BytesIO(cached), 'CPU', self._settings)
        model = self._int8_model(size) if self._precision == 'int8' else self._float_model(size)
        preprocessor = openvino.preprocess.PrePostProcessor(model)
        preprocessor.input().tensor().set_layout(openvino.Layout('NHWC'))  # our windows' layout, so no copy is needed
        preprocessor.input().model().set_layout(openvino.Layout('NCHW'))
        settings = self._settings
        if settings['INFERENCE_PRECISION_HINT'] == 'bf16' and has_global_attention(model):
            # OpenVINO would fuse it into one kernel, which in bf16 is ten times as slow as its three ops.
            settings['SNIPPETS_MODE'] = 'DISABLE'
        compiled = _core().compile_model(preprocessor.build(), 'CPU', settings)
        if self._precision == 'int8' or len(model.get_ops()) >= _MIN_OPS_TO_CACHE:
            cache.write(name, compiled.export_model().getvalue())
        return compiled

    def _create_request_pool(self, size: Size) -> 'queue.SimpleQueue[Any]':
        with self._graphs.load_errors():
            compiled, idle_requests = self._compiled_model(size), queue.SimpleQueue[Any]()
        for _ in range(self.num_requests):
            idle_requests.put(compiled.create_infer_request())
        return idle_requests

    def compile(self, size: Size) -> None:
        """Compile the model now, instead of at the first window."""
        self._request_pools[size]  # the lookup compiles it

    def __call__(self, windows: Tensor) -> Tensor:
        size = windows.shape[2], windows.shape[3]
        idle_requests, openvino = self._request_pools[size], import_openvino()
        request = idle_requests.get()
        try:
            outputs = [np.empty((len(windows), *list(port.shape)[1:]), np.float32) for port in request.model_outputs]
            for index, window in enumerate(windows.permute(0, 2, 3, 1).contiguous().numpy()):
                request.set_input_tensor(openvino.Tensor(window[None], shared_memory=True))
                for port, output in enumerate(outputs):
                    request.set_output_tensor(port, openvino.Tensor(output[index : index + 1], shared_memory=True))
                request.start_async()
                request.wait()
            returns_logits = LOGITS in request.model_outputs[0].get_names()
        finally:
            idle_requests.put(request)
        if returns_logits:
            return resize_softmax(outputs[0], size, *outputs[1:])
        return torch.from_numpy(np.concatenate(outputs, 1) if outputs[1:] else outputs[0])
