import pytest
import torch
from mmseg.models import FCNHead

from mmrs.checkpoints.builder import build_model

from ..helpers import samples

LOSSES = [{'type': 'CrossEntropyLoss'}, {'type': 'MaskedCrossEntropyLoss'}, {'type': 'SoftmaxDiceLoss'}]


def build_head(head_type, **settings):
    return build_model(
        {'type': head_type, 'in_channels': 4, 'channels': 4, 'num_classes': 5, 'loss_decode': LOSSES, **settings}
    )


@pytest.mark.parametrize('sampler', [None, {'type': 'OHEMPixelSampler', 'thresh': 0.2, 'min_kept': 9}])
def test_the_losses_and_the_accuracy_equal_mmsegs(sampler):
    logits, batch = torch.randn(2, 5, 6, 8), samples(2, 12, 16)
    batch[0].gt_sem_seg.data[:, :5] = 255
    ours, stock = build_head('SceneFCNHead', sampler=sampler), build_head('FCNHead', sampler=sampler)
    assert isinstance(ours, FCNHead) and ours.state_dict().keys() == stock.state_dict().keys()
    expected = {name: value.mean() for name, value in stock.loss_by_feat(logits, batch).items()}
    torch.testing.assert_close(ours.loss_by_feat(logits, batch), expected)


def test_a_batch_without_labels_has_zero_accuracy():
    batch = samples(1, 4, 4)
    batch[0].gt_sem_seg.data[:] = 255
    assert build_head('SceneFCNHead').loss_by_feat(torch.randn(1, 5, 4, 4), batch)['acc_seg'] == 0
