import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from mmrs.engine import MuonAdamW
from mmrs.engine.optimizers import muon

SETTINGS = {'lr': 0.02, 'betas': (0.8, 0.99), 'weight_decay': 0.1}


@pytest.fixture
def without_bf16(monkeypatch):
    monkeypatch.setattr(muon, 'has_fast_bfloat16', lambda device: False)


def orthogonalise_by_svd(matrix):
    left, values, right = torch.linalg.svd(matrix / matrix.norm(), full_matrices=False)
    for _ in range(5):
        values = 3.4445 * values - 4.775 * values**3 + 2.0315 * values**5
    return left * values @ right


def parameters(*shapes):
    torch.manual_seed(0)
    return [nn.Parameter(torch.randn(shape)) for shape in shapes]


def run(optimizer, steps=range(3)):
    for step in steps:
        torch.manual_seed(step)
        for weight in optimizer.param_groups[0]['params']:
            weight.grad = torch.empty_like(weight).copy_(torch.randn(weight.shape))
        optimizer.step()
    return optimizer.param_groups[0]['params']


@given(rows=st.integers(1, 30), columns=st.integers(1, 30), scale=st.sampled_from([1e-6, 1, 1e6]))
def test_the_iteration_is_the_quintic_of_the_singular_values(rows, columns, scale):
    matrices = torch.randn(2, rows, columns, dtype=torch.float64, generator=torch.Generator().manual_seed(rows))
    torch.testing.assert_close(
        muon.orthogonalise(matrices * scale), torch.stack([orthogonalise_by_svd(x) for x in matrices])
    )


def test_no_gradient_gives_no_update():
    assert not muon.orthogonalise(torch.zeros(1, 9, 9)).any()


@pytest.mark.parametrize('layout', [torch.contiguous_format, torch.channels_last])
def test_kernels_follow_the_equations(without_bf16, layout):
    weights = parameters((12, 10, 3, 3), (12, 10, 3, 3), (40, 9, 1, 1))
    expected, averages = [weight.detach().flatten(1).clone() for weight in weights], [0, 0, 0]
    for step in range(3):
        torch.manual_seed(step)
        for index, weight in enumerate(weights):
            gradient = torch.randn(weight.shape).flatten(1)
            averages[index] = 0.8 * averages[index] + gradient
            update = 0.2 * max(gradient.shape) ** 0.5 * orthogonalise_by_svd(gradient + 0.8 * averages[index])
            expected[index] -= 0.02 * (update + 0.1 * expected[index])
    for weight in weights:
        weight.data = weight.data.contiguous(memory_format=layout)
    torch.testing.assert_close([weight.flatten(1) for weight in run(MuonAdamW(weights, **SETTINGS))], expected)


@pytest.mark.skipif(not hasattr(torch.optim, 'Muon'), reason='this torch has no Muon')
def test_matrices_move_as_under_torchs_muon():
    shapes = (16, 48), (48, 16)
    theirs = torch.optim.Muon(parameters(*shapes), 0.02, 0.1, momentum=0.8, adjust_lr_fn='match_rms_adamw')
    # The steps add up to about 0.01, and torch's iteration is in bf16.
    torch.testing.assert_close(run(MuonAdamW(parameters(*shapes), **SETTINGS)), run(theirs), atol=1e-3, rtol=0)


def test_small_and_narrow_weights_are_updated_by_adamw():
    shapes = (), (16,), (16, 3, 7, 7), (16, 1, 3, 3), (5, 16, 1, 1), (1, 16, 4, 4)
    ours, theirs = (
        optimizer_type(parameters(*shapes), **SETTINGS) for optimizer_type in (MuonAdamW, torch.optim.AdamW)
    )
    torch.testing.assert_close(run(ours), run(theirs))


@pytest.mark.parametrize('optimizer_type', [MuonAdamW, torch.optim.AdamW])
def test_muon_resumes_from_its_own_state_or_adamws(optimizer_type):
    first, whole = (each(parameters((16, 16), (16,)), **SETTINGS) for each in (optimizer_type, MuonAdamW))
    run(first)
    resumed = MuonAdamW(copy.deepcopy(run(whole)), **SETTINGS)
    resumed.load_state_dict(first.state_dict())
    torch.testing.assert_close(run(resumed, range(3, 5)), run(whole, range(3, 5)))


@pytest.mark.skipif(torch.__version__ < '2.4', reason='this torch scales losses and fuses AdamW on GPUs only')
def test_a_step_that_overflowed_under_loss_scaling_is_skipped():
    weights = parameters((16, 16), (16,))
    optimizer, scaler = MuonAdamW(weights, fused=True), torch.amp.GradScaler('cpu')
    scaler.scale(1e38 * sum(weight.sum() for weight in weights)).backward()
    scaler.step(optimizer)
    torch.testing.assert_close(weights, parameters((16, 16), (16,)))


@pytest.mark.parametrize('scale', [1e-6, 1, 1e4])
def test_the_iteration_on_gram_matrices_gives_the_same_updates(scale):
    matrices = [torch.randn(12, 12), torch.randn(12, 108), torch.randn(12, 2) @ torch.randn(2, 30)]
    for update, matrix in zip(muon.orthogonalise_short([scale * each for each in matrices]), matrices, strict=True):
        torch.testing.assert_close(update.double(), orthogonalise_by_svd(matrix.double()), atol=1e-3, rtol=0)
    assert not muon.orthogonalise_short([torch.zeros(9, 9)])[0].any()
