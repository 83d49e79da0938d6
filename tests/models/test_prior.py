import pytest
import torch

from mmrs import InputError
from mmrs.checkpoints.builder import build_model


def build_head(head_type, shares):
    widths = [4, 8] if head_type == 'ESegHead' else 4
    prior = {'type': 'ClassPrior', 'shares': shares}
    return build_model({'type': head_type, 'in_channels': widths, 'channels': 16, 'num_classes': 3, 'init_cfg': prior})


@pytest.mark.parametrize('head_type', ['ESegHead', 'FCNHead'])
def test_a_new_head_predicts_the_class_frequencies(head_type):
    model = build_head(head_type, [0.9, 0.1, 0])
    model.init_weights()
    probabilities = model.eval()([torch.rand(2, 4, 8, 8), torch.rand(2, 8 if head_type == 'ESegHead' else 4, 4, 4)])
    assert probabilities.softmax(1).mean((0, 2, 3)).tolist() == pytest.approx([0.88, 0.11, 0.01], abs=0.02)
    assert 0.005 < model.conv_seg.weight.std() < 0.02


@pytest.mark.parametrize('shares', [[0.5, 0.5], [90, 10, 0], [1.0, 0.1, -0.1]])
def test_invalid_shares_are_refused(shares):
    with pytest.raises(InputError, match='Give each class a fraction from 0 to 1'):
        build_head('FCNHead', shares).init_weights()
