"""The parts of ``mmrs fit --from`` that hold a model to its teacher: the bias, the replay and the mixing."""

from itertools import islice

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import torch
from hypothesis import given
from hypothesis import strategies as st
from mmengine.dataset import ConcatDataset
from torch import nn

from mmrs import InputError
from mmrs.datasets import MixingWindowSampler, SceneDataset
from mmrs.engine.hooks.distillation import fit_bias
from mmrs.engine.inversion import invert, measure_statistics_distance

from ..helpers import NETWORKS, nano


@given(seed=st.integers(0, 1000))
def test_the_fitted_bias_is_scipys_minimum_of_the_weighted_cross_entropy(seed):
    generator = np.random.default_rng(seed)
    logits = generator.normal(size=(200, 3))
    targets = generator.dirichlet((1, 2, 5), 200) * generator.uniform(1, 3, (200, 1))
    best = scipy.optimize.minimize(
        lambda bias: -np.mean(targets * scipy.special.log_softmax(logits + bias, 1)), [0] * 3
    )
    found = fit_bias(torch.from_numpy(logits), torch.from_numpy(targets))
    np.testing.assert_allclose(found, best.x - best.x.mean(), atol=0.01)


def test_the_distance_from_a_norms_statistics_is_in_its_stds():
    norm, x = nn.BatchNorm2d(2, momentum=1), 5 * torch.randn(4, 2, 30, 30) + 7
    norm(x)
    assert measure_statistics_distance(norm, x) < 0.01
    assert measure_statistics_distance(norm, x + 10).item() == pytest.approx(2, rel=0.05)
    assert measure_statistics_distance(norm, 4 * (x - 7) + 7).item() == pytest.approx(3, rel=0.05)


class Segmentor(nn.Module):
    def __init__(self, norm):
        super().__init__()
        self.extract_feat, self.decode_head = nn.Sequential(nn.Conv2d(3, 8, 1), norm), nn.Conv2d(8, 2, 1)


def test_inversion_recovers_the_colours_of_the_training_data_and_leaves_the_model_alone():
    torch.manual_seed(0)
    colour, model = torch.tensor([1.0, -0.5, 0.0]), Segmentor(nn.BatchNorm2d(8, momentum=1))
    model.extract_feat(colour[:, None, None] + 0.5 * torch.randn(8, 3, 32, 32))
    state, start = {key: value.clone() for key, value in model.eval().state_dict().items()}, torch.randn(4, 3, 32, 32)
    with torch.no_grad():
        std, mean = torch.std_mean(invert(model, start), (0, 2, 3))
    np.testing.assert_allclose(mean, colour, atol=0.1)
    np.testing.assert_allclose(std, 0.5, atol=0.1)
    torch.testing.assert_close(model.state_dict(), state)
    assert all(weight.grad is None for weight in model.parameters())
    assert torch.equal(invert(Segmentor(nn.GroupNorm(2, 8)).eval(), start), start)


@pytest.mark.parametrize('network', NETWORKS)
def test_each_network_can_be_inverted(network, monkeypatch):
    monkeypatch.setattr('mmrs.engine.inversion.INVERSION_STEPS', 2)
    start = torch.randn(2, 3, 64, 64)
    images = invert(nano(network).eval(), start)
    assert images.isfinite().all() and (images != start).float().mean() > 0.9


def test_mixed_datasets_take_turns_whatever_their_size(tiny):
    dataset = ConcatDataset([SceneDataset(str(tiny.data), scenes=['train0']), SceneDataset(str(tiny.data), 'val')])
    sampler = MixingWindowSampler(dataset, [0, 1, 1], seed=0)
    drawn = np.array(list(islice(sampler, 60))).reshape(-1, 3)
    assert set(drawn[:, 0]) == {0} and set(drawn[:, 1:].flat) == {1, 2, 3}
    sampler.start = 31
    assert list(islice(sampler, 29)) == drawn.ravel()[31:].tolist()
    with pytest.raises(InputError, match='turns='):
        MixingWindowSampler(dataset, [0, 2], seed=0)
