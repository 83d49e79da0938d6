"""The OpenCV upsampling and softmax that follow an OpenVINO model, against torch's."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from mmrs.inference.backends.openvino_backend import resize_softmax


@given(st.integers(1, 3), st.integers(2, 9), st.integers(5, 40), st.integers(7, 40), st.sampled_from([0.1, 3, 30]))
def test_low_resolution_logits_give_torchs_probabilities(batch, classes, height, width, spread):
    logits = spread * torch.randn(batch, classes, 5, 7, generator=torch.Generator().manual_seed(0))
    expected = F.interpolate(logits.double(), (height, width), mode='bilinear').softmax(1)
    np.testing.assert_allclose(resize_softmax(logits.numpy(), (height, width)), expected, atol=1e-4)


def test_huge_logits_do_not_overflow():
    logits = np.array([1e30, -1e30, 0], np.float32).reshape(1, 3, 1, 1)
    np.testing.assert_allclose(resize_softmax(logits, (9, 9))[0, :, 4, 4], [1, 0, 0], atol=1e-30)


@pytest.mark.parametrize('value', [np.nan, np.inf])
def test_a_non_finite_logit_gives_nan_only_nearby(value):
    logits = np.zeros((1, 3, 4, 4), np.float32)
    logits[0, 1, 0, 0] = value
    probabilities = resize_softmax(logits, (8, 8))
    assert probabilities[0, :, 1, 1].isnan().all()
    assert probabilities[0, :, 7, 7].tolist() == pytest.approx([1 / 3] * 3)
