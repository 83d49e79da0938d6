import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten

from mmrs.ops import global_attention
from mmrs.ops.modes import imitate_device


@given(count=st.integers(1, 40), rows=st.integers(1, 50), width=st.integers(1, 6))
def test_equals_the_full_matrix_in_values_and_gradients(count, rows, width):
    query, key, value = tensors = [
        torch.randn(2, count, n, dtype=torch.float64, requires_grad=True) for n in (width, width, 5)
    ]
    expected = torch.einsum('bij,bjc->bic', torch.einsum('bid,bjd->bij', query, key).softmax(2), value)
    actual, upstream = global_attention(query, key, value, rows), torch.randn_like(expected)
    torch.testing.assert_close(actual, expected)
    torch.testing.assert_close(
        torch.autograd.grad(actual, tensors, upstream), torch.autograd.grad(expected, tensors, upstream)
    )


class LargestTensor(TorchDispatchMode):
    largest = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        out = func(*args, **(kwargs or {}))
        self.largest = max(self.largest, *(x.numel() for x in tree_flatten(out)[0] if torch.is_tensor(x)), 0)
        return out


def test_never_holds_the_full_matrix():
    count, kept = 4096, []
    tensors = [torch.randn(1, count, width, requires_grad=True) for width in (2, 2, 8)]
    with (
        LargestTensor() as seen,
        torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x.numel()) or x, lambda x: x),
    ):
        global_attention(*tensors).sum().backward()
    assert count < seen.largest <= count**2 // 8
    assert 0 < sum(kept) < 100 * count


@given(count=st.integers(1, 40), width=st.integers(1, 17), channels=st.integers(1, 17))
def test_the_fused_path_equals_the_chunked_one(count, width, channels):
    tensors = [torch.randn(2, count, n, dtype=torch.float64, requires_grad=True) for n in (width, width, channels)]
    expected = global_attention(*tensors)
    with imitate_device('cuda'):
        actual = global_attention(*tensors)
    upstream = torch.randn_like(expected)
    torch.testing.assert_close(actual, expected)
    torch.testing.assert_close(*(torch.autograd.grad(out, tensors, upstream) for out in (actual, expected)))


@pytest.mark.skipif(torch.__version__ < '2.5', reason='this torch keeps fp16 scores on CPUs')
@pytest.mark.parametrize('device_type', ['cuda', 'mps'])
def test_scores_past_the_range_of_fp16_stay_finite(device_type):
    query, value = torch.full((1, 6, 4), 240.0), torch.randn(1, 6, 8)
    with imitate_device(device_type), torch.autocast('cpu', torch.float16):
        out = global_attention(query, query, value)
    torch.testing.assert_close(out.float(), value.mean(1, keepdim=True).expand_as(value), atol=2e-3, rtol=0)
