"""int8 quantisation of convolutions, against the same rounding in torch."""

import io
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from mmrs.inference.backends import quantization
from mmrs.inference.backends.export import tracing_options
from mmrs.inference.backends.openvino_backend import import_openvino


def to_openvino(network, windows):
    graph = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', DeprecationWarning)
        torch.onnx.export(network, (windows[:1],), graph, **tracing_options())
    return import_openvino().Core().read_model(graph.getvalue())


def compile_fp32(model):
    return import_openvino().Core().compile_model(model, 'CPU', {'INFERENCE_PRECISION_HINT': 'f32'})


@pytest.mark.parametrize(('float_type', 'narrower'), [('bf16', []), ('f32', [[112, 320, 1, 1]])])
def test_only_wide_dense_convolutions_are_quantised(float_type, narrower):
    # Each is (in channels, out channels, kernel size, groups).
    shapes = [(3, 32, 3, 1), (32, 16, 3, 1), (16, 256, 1, 1), (256, 256, 3, 256), (256, 320, 1, 1), (320, 112, 1, 1)]
    shapes.append((112, 5, 3, 1))
    network = nn.Sequential(*(nn.Conv2d(*shape[:3], padding='same', groups=shape[3]) for shape in shapes))
    large = quantization.large_convolutions(to_openvino(network, torch.zeros(1, 3, 8, 8)), float_type)
    assert [list(node.input_value(1).shape) for node in large.values()] == [[16, 32, 3, 3], [320, 256, 1, 1], *narrower]


@pytest.mark.parametrize('activation', [nn.ReLU(), nn.Identity()], ids=['unsigned', 'signed'])
def test_a_quantised_convolution_rounds_its_input_and_its_weights(activation):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Conv2d(3, 16, 1), activation, nn.Conv2d(16, 16, 3, padding=1)).requires_grad_(False)
    windows, conv = torch.randn(3, 3, 16, 16), network[2]
    conv.weight[0] = 0  # a dead filter
    model, inputs = to_openvino(network, windows), network[:2](windows)
    ranges = quantization.measure_ranges(import_openvino(), model, windows.numpy(), compile_fp32, 'f32')
    np.testing.assert_allclose(*ranges.values(), [inputs.min(), inputs.max()], atol=1e-5)

    quantization.quantize(import_openvino(), model, ranges, weight_bits=7)
    step = float(inputs.max() - inputs.min()) / 255
    rounded = torch.fake_quantize_per_tensor_affine(inputs[:1], step, round(-float(inputs.min()) / step), 0, 255)
    steps, zeros = conv.weight.abs().amax((1, 2, 3)).clamp(min=1e-12) / 63, torch.zeros(16, dtype=torch.int32)
    weight = torch.fake_quantize_per_channel_affine(conv.weight, steps, zeros, 0, -63, 63)
    expected = F.conv2d(rounded, weight, conv.bias, padding=1).numpy()
    rounding_error = np.abs(expected - network(windows[:1]).numpy()).mean()
    assert np.abs(compile_fp32(model)(windows[:1].numpy())[0] - expected).mean() < rounding_error / 20


def test_a_network_without_large_convolutions_has_no_ranges():
    windows = torch.zeros(1, 3, 8, 8)
    model = to_openvino(nn.Conv2d(3, 4, 3), windows)
    assert quantization.measure_ranges(import_openvino(), model, windows, compile_fp32, 'f32') == {}


@given(st.floats(-1e4, 1e4, width=32), st.floats(0, 1e4, width=32))
def test_zero_is_a_level_of_every_range(minimum, width):
    low, high = quantization._with_exact_zero(minimum, minimum + width)
    step = (high - low) / 255
    assert low <= 0 <= high
    assert low / step == pytest.approx(round(low / step))
    assert low - 0.51 * step <= minimum <= minimum + width <= high + 0.51 * step
