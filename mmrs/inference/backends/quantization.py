"""Post-training int8 quantisation of an OpenVINO model's large convolutions.

The first layer, narrow and depthwise layers, attention and residual sums stay in floating point. In int8 they would
save little time, and change the most predictions.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

Ranges = dict[str, list[float]]  # the minimum and maximum of each convolution's input
_MIN_CHANNELS = 16
# For a 1 x 1 kernel, by the precision of the other layers. Against fp32, even narrower layers gain from int8.
_MIN_POINTWISE_CHANNELS = {'bf16': 256, 'f32': 96}


def _is_large(node: Any, float_type: str) -> bool:
    if node.get_type_name() != 'Convolution' or node.input_value(1).get_node().get_type_name() != 'Constant':
        return False
    outputs, inputs, *kernel = node.input_value(1).shape
    return min(inputs, outputs) >= (_MIN_CHANNELS if max(kernel) > 1 else _MIN_POINTWISE_CHANNELS[float_type])


def large_convolutions(model: Any, float_type: str) -> dict[str, Any]:
    return {node.friendly_name: node for node in model.get_ordered_ops() if _is_large(node, float_type)}


def measure_ranges(
    openvino: ModuleType, model: Any, windows: np.ndarray, compile: Callable[[Any], Any], float_type: str
) -> Ranges:
    """Return each large convolution's input range over (N, bands, H, W) windows.

    ``float_type``, 'bf16' or 'f32', is the precision of the layers that are not quantised.
    """
    ops, convolutions = openvino.opset13, large_convolutions(model, float_type)
    if not convolutions:
        return {}
    extremes = [
        reduce(node.input_value(0), [0, 1, 2, 3])
        for node in convolutions.values()
        for reduce in (ops.reduce_min, ops.reduce_max)
    ]
    compiled = compile(openvino.Model(extremes, model.get_parameters()))
    measured = np.array([compiled(window[None]).to_tuple() for window in windows]).reshape(len(windows), -1, 2)
    minima, maxima = measured[:, :, 0].min(0), measured[:, :, 1].max(0)
    return {name: [float(low), float(high)] for name, low, high in zip(convolutions, minima, maxima, strict=True)}


def _fake_quantize(ops: ModuleType, values: Any, low: Any, high: Any, levels: int) -> Any:
    bounds = (ops.constant(np.asarray(bound, np.float32)) for bound in (low, high, low, high))
    return ops.fake_quantize(values, *bounds, levels).output(0)


def _with_exact_zero(low: float, high: float) -> tuple[float, float]:
    """Nudge a range so that zero is one of its 256 levels, since padding and ReLU give many zeros."""
    low, high = min(low, 0), max(high, 0)
    step = (high - low) / 255 or 1
    below_zero = round(-low / step)
    return -below_zero * step, (255 - below_zero) * step


def quantize(openvino: ModuleType, model: Any, ranges: Ranges, weight_bits: int) -> None:
    """Put FakeQuantize before both inputs of each convolution in ``ranges``, so that it compiles to int8."""
    ops, max_level = openvino.opset13, 2 ** (weight_bits - 1) - 1
    convolutions = {node.friendly_name: node for node in model.get_ordered_ops() if node.friendly_name in ranges}
    for name, node in convolutions.items():
        node.input(0).replace_source_output(
            _fake_quantize(ops, node.input_value(0), *_with_exact_zero(*ranges[name]), 256)
        )
        largest = np.abs(node.input_value(1).get_node().data).max((1, 2, 3), keepdims=True).clip(1e-12)
        bound = largest * 127 / max_level  # with 7 bits, the weights fill only half of int8's range
        node.input(1).replace_source_output(_fake_quantize(ops, node.input_value(1), -bound, bound, 255))
    model.validate_nodes_and_infer_types()
