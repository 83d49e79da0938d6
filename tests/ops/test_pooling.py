import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from mmrs.ops.modes import imitate_device
from mmrs.ops.pooling import AdaptiveAverage


@given(height=st.integers(1, 20), width=st.integers(1, 20), size=st.sampled_from([1, 3, 6, (2, 5), (None, 1)]))
def test_pooling_by_matmul_equals_torchs(height, width, size):
    x = torch.randn(2, 3, height, width)
    with imitate_device('mps'):
        torch.testing.assert_close(AdaptiveAverage(size)(x), F.adaptive_avg_pool2d(x, size))
