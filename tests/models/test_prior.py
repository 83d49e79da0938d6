import pytest
import torch

from mmrs import InputError
from mmrs.checkpoints.builder import build_model


def head(kind, shares):
    widths = [4, 8] if kind == 'ESegHead' else 4
    prior = {'type': 'ClassPrior', 'shares': shares}
    return build_model({'type': kind, 'in_channels': widths, 'channels': 16, 'num_classes': 3, 'init_cfg': prior})


@pytest.mark.parametrize('kind', ['ESegHead', 'FCNHead'])
def test_a_new_head_predicts_the_class_frequencies(kind):
    model = head(kind, [0.9, 0.1, 0])
    model.init_weights()
    probabilities = model.eval()([torch.rand(2, 4, 8, 8), torch.rand(2, 8 if kind == 'ESegHead' else 4, 4, 4)])
    assert probabilities.softmax(1).mean((0, 2, 3)).tolist() == pytest.approx([0.88, 0.11, 0.01], abs=0.02)
    assert 0.005 < model.conv_seg.weight.std() < 0.02


@pytest.mark.parametrize('shares', [[0.5, 0.5], [90, 10, 0], [1.0, 0.1, -0.1]])
def test_shares_that_do_not_fit_are_refused(shares):
    with pytest.raises(InputError, match='Give one from 0 to 1 for each'):
        head('FCNHead', shares).init_weights()
