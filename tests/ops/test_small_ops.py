import cmath
import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from scipy.fft import dctn
from torch.jit._trace import trace  # torch 2.16 has no public name for it

from mmrs.ops import dct_basis, global_soft_pool, rope_angles, rotate_pairs, soft_pool2d
from mmrs.ops.cpu_kernels import linear
from mmrs.ops.dct import RANKED_FREQUENCIES
from mmrs.ops.pooling import adaptive_average
from mmrs.ops.windows import block_starts, merge_blocks, split_blocks


@given(height=st.integers(1, 7), width=st.integers(1, 7))
def test_soft_pool_is_the_softmax_weighted_mean(height, width):
    def pooled(window):
        return (window * window.exp()).sum((2, 3)) / window.exp().sum((2, 3))

    x = torch.randn(2, 3, height, width)
    out = soft_pool2d(x)
    for row, column in np.ndindex(math.ceil(height / 2), math.ceil(width / 2)):
        torch.testing.assert_close(
            out[:, :, row, column], pooled(x[:, :, 2 * row : 2 * row + 2, 2 * column : 2 * column + 2])
        )
    torch.testing.assert_close(global_soft_pool(x), pooled(x))


@pytest.mark.parametrize('identical', [False, True])
def test_rope_rotates_each_pair_as_a_complex_number(identical):
    x = torch.randn(3 * 4, 8)
    out = rotate_pairs(x, rope_angles(3, 4, 8, identical))
    for row, column, pair in np.ndindex(3, 4, 4):
        angle = column * 10000 ** (-2 * pair / 8) + row * 10000 ** (-(2 * pair + (not identical)) / 8)
        before, after = (complex(*values[row * 4 + column, 2 * pair : 2 * pair + 2].tolist()) for values in (x, out))
        assert after == pytest.approx(before * cmath.exp(1j * angle), abs=1e-5)


@given(down=st.integers(0, 4), right=st.integers(0, 4))
def test_rope_scores_depend_on_the_offset_alone(down, right):
    query, key = (rotate_pairs(torch.randn(16).expand(64, 16), rope_angles(8, 8, 16)).view(8, 8, 16) for _ in range(2))
    torch.testing.assert_close(
        query[down, right] @ key[down + 3, right + 1], query[0, 0] @ key[3, 1], atol=1e-4, rtol=0
    )


@pytest.mark.parametrize('size', [7, 21])
def test_dct_basis_gives_scipys_coefficients(size):
    x = torch.randn(64, size, size)
    spectrum, step = dctn(x.numpy(), axes=(1, 2), norm='ortho'), size // 7
    expected = [
        spectrum[channel, step * u, step * v] for channel, (u, v) in enumerate(np.repeat(RANKED_FREQUENCIES, 2, 0))
    ]
    np.testing.assert_allclose((x * dct_basis(size, 64, 32)).sum((1, 2)), expected, atol=1e-5)


def test_block_starts():
    assert [block_starts(length, 21) for length in (9, 32, 64, 112)] == [
        [0],
        [0, 11],
        [0, 14, 29, 43],
        [0, 18, 36, 55, 73, 91],
    ]


@given(height=st.integers(1, 40), width=st.integers(1, 40))
def test_blocks_are_cut_and_averaged_as_by_slices(height, width):
    x = torch.randn(1, 2, height, width)
    slices = [
        np.s_[..., top : top + 7, left : left + 7] for top in block_starts(height, 7) for left in block_starts(width, 7)
    ]
    assert torch.equal(split_blocks(x, 7), torch.cat([x[block_slice] for block_slice in slices]))
    blocks, total, cover = torch.randn_like(split_blocks(x, 7)), torch.zeros_like(x), torch.zeros_like(x)
    for block, block_slice in zip(blocks, slices, strict=True):
        total[block_slice] += block
        cover[block_slice] += 1
    torch.testing.assert_close(merge_blocks(blocks, height, width, 7), total / cover)


@torch.no_grad()
def test_fast_linear_equals_the_plain_one():
    x, weight, bias = torch.randn(2, 40, 30, 8), torch.randn(5, 8), torch.randn(5)
    torch.testing.assert_close(linear(x, weight, bias), F.linear(x, weight, bias))


@pytest.mark.filterwarnings('ignore::torch.jit.TracerWarning')  # sizes are meant to become constants
def test_exportable_pooling_equals_torchs():
    x = torch.randn(2, 3, 16, 5)
    torch.testing.assert_close(trace(lambda x: adaptive_average(x, (3, 6)), x)(x), F.adaptive_avg_pool2d(x, (3, 6)))
