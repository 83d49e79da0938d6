import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch.jit._trace import trace  # torch 2.16 has no public name for it

from mmrs import InputError
from mmrs.ops import ModulatedDeformConv2dPack, deform_conv, modulated_deform_conv2d

needs_mmcv_ops = pytest.mark.skipif(deform_conv.mmcv_op() is None, reason="mmcv's ops are not installed")


def torchvision_op(x, offset, mask, weight, bias, stride, padding, dilation, groups, deform_groups):
    return pytest.importorskip('torchvision.ops').deform_conv2d(
        x, offset, weight, bias, stride, padding, dilation, mask
    )


def mmcv_op(*arguments):
    return deform_conv.mmcv_op()(*arguments)


@pytest.fixture(params=['convolve_by_embedding_bag', 'convolve_by_grid_sample'])
def _each_path(request, monkeypatch):
    monkeypatch.setattr(deform_conv, 'convolve_by_embedding_bag', getattr(deform_conv, request.param))
    monkeypatch.setattr(deform_conv, '_CHUNK_NUMEL', 500)  # several chunks, as on a large input


@pytest.mark.usefixtures('_each_path')
@pytest.mark.parametrize('reference', [torchvision_op, pytest.param(mmcv_op, marks=needs_mmcv_ops)])
@pytest.mark.parametrize(
    ('kernel', 'stride', 'padding', 'dilation', 'groups', 'deform_groups'),
    [((3, 3), 1, 1, 1, 1, 1), ((3, 3), 2, 1, 1, 1, 1), ((3, 3), 2, 2, 2, 2, 2), ((1, 3), 3, 0, 1, 1, 4)],
)
def test_values_and_all_gradients_match(reference, kernel, stride, padding, dilation, groups, deform_groups):
    x, weight, bias = torch.randn(2, 4, 9, 12), torch.randn(6, 4 // groups, *kernel), torch.randn(6)
    size = F.conv2d(x, weight, None, stride, padding, dilation, groups).shape[2:]
    taps = deform_groups * kernel[0] * kernel[1]
    offset, mask = torch.randn(2, 2 * taps, *size) * 4, torch.rand(2, taps, *size)  # many land outside the input
    tensors = [tensor.requires_grad_() for tensor in (x, offset, mask, weight, bias)]
    settings = stride, padding, dilation, groups, deform_groups
    expected, actual = reference(*tensors, *settings), modulated_deform_conv2d(*tensors, *settings, backend='torch')
    upstream = torch.randn_like(expected)
    torch.testing.assert_close(actual, expected, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(
        torch.autograd.grad(actual, tensors, upstream),
        torch.autograd.grad(expected, tensors, upstream),
        atol=2e-4,
        rtol=1e-4,
    )
    with torch.no_grad():
        torch.testing.assert_close(modulated_deform_conv2d(*tensors, *settings), actual)


@pytest.mark.usefixtures('_each_path')
@given(height=st.integers(1, 9), width=st.integers(1, 9), stride=st.integers(1, 2))
def test_starts_as_half_a_plain_convolution(height, width, stride):
    layer, x = ModulatedDeformConv2dPack(3, 4, 3, stride, 1, bias=False), torch.randn(1, 3, height, width)
    torch.testing.assert_close(layer(x), F.conv2d(x, layer.weight, None, stride, 1) / 2)


@needs_mmcv_ops
@pytest.mark.parametrize('backend', ['mmcv', 'torch'])
def test_loads_the_state_of_mmcvs_layer(backend):
    from mmcv.ops import ModulatedDeformConv2dPack as Stock

    stock, ours = Stock(4, 5, 3, padding=1), ModulatedDeformConv2dPack(4, 5, 3, padding=1, backend=backend)
    torch.nn.init.normal_(stock.conv_offset.weight, std=0.3)
    ours.load_state_dict(stock.state_dict())
    x = torch.randn(2, 4, 7, 6)
    torch.testing.assert_close(ours(x), stock(x))


@pytest.mark.parametrize(
    ('device', 'compiled', 'expected'), [('cuda', True, 'mmcv'), ('cuda', False, 'torch'), ('cpu', True, 'torch')]
)
def test_auto_takes_mmcv_only_on_a_gpu(monkeypatch, device, compiled, expected):
    monkeypatch.setattr(deform_conv, '_mmcv_has_cuda', lambda: compiled)
    assert deform_conv.resolve_backend('auto', torch.device(device)) == expected


def test_refuses_a_missing_backend_and_wrong_offsets(monkeypatch):
    monkeypatch.setattr(deform_conv, 'mmcv_op', lambda: None)
    with pytest.raises(InputError, match="backend='auto'"):
        ModulatedDeformConv2dPack(2, 2, 3, backend='mmcv')
    with pytest.raises(InputError, match=r'offset of shape \(18, 4, 4\)'):
        modulated_deform_conv2d(
            torch.ones(1, 2, 4, 4), torch.ones(1, 18, 8, 8), torch.ones(1, 9, 4, 4), torch.ones(2, 2, 3, 3), padding=1
        )


@pytest.mark.filterwarnings('ignore')
@pytest.mark.parametrize('chunk', [500, 2000, 10**6])
@pytest.mark.parametrize('settings', [(1, 1, 1, 1, 1), (2, 2, 2, 2, 2), (3, 0, 1, 1, 4)])
def test_the_traced_graph_matches_at_another_batch_size(monkeypatch, chunk, settings):
    monkeypatch.setattr(deform_conv, '_CHUNK_NUMEL', chunk)
    x, weight, bias = torch.randn(3, 4, 9, 12), torch.randn(6, 4 // settings[3], 3, 3), torch.randn(6)
    size, taps = F.conv2d(x, weight, None, *settings[:4]).shape[2:], 9 * settings[4]
    inputs = x, torch.randn(3, 2 * taps, *size) * 4, torch.rand(3, taps, *size)

    def convolve(*inputs):
        return modulated_deform_conv2d(*inputs, weight, bias, *settings, backend='torch')

    traced = trace(convolve, tuple(each[:1] for each in inputs), check_trace=False)
    assert 'embedding(' in str(traced.graph)
    torch.testing.assert_close(traced(*inputs), torchvision_op(*inputs, weight, bias, *settings), atol=1e-4, rtol=1e-4)
