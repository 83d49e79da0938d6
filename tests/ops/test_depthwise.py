import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from mmrs.ops.cpu_kernels import depthwise_conv2d


def pairs(low, high):
    return st.tuples(st.integers(low, high), st.integers(low, high))


def with_gradients(convolve, *tensors):
    tensors = [tensor.clone().requires_grad_() for tensor in tensors]
    out = convolve(*tensors)
    weights = torch.randn(out.shape, generator=torch.Generator().manual_seed(0))
    return out, *torch.autograd.grad((out * weights).sum(), tensors)


@given(batch=st.integers(1, 3), size=pairs(7, 15), kernel=pairs(1, 7), stride=pairs(1, 3), padding=pairs(0, 3))
def test_values_and_gradients_match_torch(batch, size, kernel, stride, padding):
    tensors = torch.randn(batch, 4, *size).double(), torch.randn(4, 1, *kernel).double(), torch.randn(4).double()
    torch.testing.assert_close(
        with_gradients(lambda *tensors: depthwise_conv2d(*tensors, stride, padding), *tensors),
        with_gradients(lambda *tensors: F.conv2d(*tensors, stride, padding, groups=4), *tensors),
    )


def test_autocast_gives_a_bf16_output_and_fp32_gradients():
    x, weight = torch.randn(2, 16, 17, 16).contiguous(memory_format=torch.channels_last), torch.randn(16, 1, 5, 5)
    expected = with_gradients(lambda x, weight: F.conv2d(x, weight, None, 2, 2, groups=16), x, weight)
    convolve = torch.autocast('cpu', torch.bfloat16)(
        lambda x, weight: depthwise_conv2d(x, weight, None, (2, 2), (2, 2))
    )
    found = with_gradients(convolve, x, weight)
    assert [tensor.dtype for tensor in found] == [torch.bfloat16, torch.float32, torch.float32]
    for ours, exact in zip(found, expected, strict=True):
        assert (ours - exact).norm() < 0.01 * exact.norm()
