import pytest
import scipy.stats
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from mmengine.structures import PixelData
from mmseg.structures import SegDataSample

from mmrs.models import DistillationLoss, ESegHead, MaskedCrossEntropyLoss, SoftmaxDiceLoss

WEIGHTS = [0.5, 2.0, 1.0]


def as_samples(labels):
    return [SegDataSample(gt_sem_seg=PixelData(data=each[None])) for each in labels]


def random_batch(ignored_fraction):
    labels = torch.randint(3, (2, 5, 6)).masked_fill(torch.rand(2, 5, 6) < ignored_fraction, 255)
    return torch.randn(2, 3, 5, 6, requires_grad=True), labels


@given(ignored_fraction=st.floats(0, 0.7))
def test_cross_entropy_equals_torchs_with_class_weights(ignored_fraction):
    logits, labels = random_batch(ignored_fraction)
    expected = F.cross_entropy(logits, labels, torch.tensor(WEIGHTS), ignore_index=255)
    torch.testing.assert_close(MaskedCrossEntropyLoss(WEIGHTS, loss_weight=0.4)(logits, labels), 0.4 * expected)


@given(ignored_fraction=st.floats(0, 0.7), balance=st.floats(0.1, 1))
def test_balance_weights_classes_by_their_rarity_in_the_batch(ignored_fraction, balance):
    logits, labels = random_batch(ignored_fraction)
    fractions = [(labels[labels != 255] == class_index).float().mean() for class_index in range(3)]
    weights = torch.tensor(
        [weight / (fraction + 0.01) ** balance for weight, fraction in zip(WEIGHTS, fractions, strict=True)]
    )
    loss = MaskedCrossEntropyLoss(WEIGHTS, balance=balance)
    torch.testing.assert_close(loss(logits, labels), F.cross_entropy(logits, labels, weights, ignore_index=255))
    assert loss(logits, torch.full_like(labels, 255)) == 0


@given(ignored_fraction=st.floats(0, 0.7))
def test_dice_is_the_mean_over_classes_on_the_labelled_pixels(ignored_fraction):
    logits, labels = random_batch(ignored_fraction)
    labelled, losses = labels != 255, []
    for class_index in range(3):
        p, t = logits.softmax(1)[:, class_index][labelled], (labels[labelled] == class_index).float()
        losses.append(1 - (2 * (p * t).sum() + 1e-5) / ((p * p).sum() + (t * t).sum() + 1e-5))
    torch.testing.assert_close(SoftmaxDiceLoss()(logits, labels), sum(losses) / 3)


@pytest.mark.parametrize('loss', [MaskedCrossEntropyLoss, SoftmaxDiceLoss])
@pytest.mark.parametrize('class_weight', [None, WEIGHTS])
@pytest.mark.parametrize('ignored_fraction', [0.4, 1.1])
def test_ignored_pixels_get_no_gradient(loss, class_weight, ignored_fraction):
    logits, labels = random_batch(ignored_fraction)
    value = loss(class_weight=class_weight)(logits, labels)
    value.backward()
    assert torch.equal(logits.grad.abs().sum(1) == 0, labels == 255)
    assert (value == 0) == (ignored_fraction > 1)


@given(ignored_fraction=st.floats(0, 1), added_classes=st.integers(0, 1))
def test_distillation_is_the_divergence_where_there_is_no_label(ignored_fraction, added_classes):
    logits, labels = random_batch(ignored_fraction)
    loss = DistillationLoss(3, 0.5, WEIGHTS, loss_weight=2)
    loss.teacher_logits = 3 * torch.randn(2, 3 - added_classes, 5, 6)
    teacher, sharpened = (F.pad((k * loss.teacher_logits).softmax(1), (0, 0, 0, 0, 0, added_classes)) for k in (1, 2))
    own = logits.detach().softmax(1)
    total = scipy.stats.entropy(sharpened, own, axis=1)[labels == 255].sum()
    for image, row, column in (labels != 255).nonzero():
        label = labels[image, row, column]
        surprise = -teacher[image, label, row, column].log()
        weight = min(max(surprise / 2, 1), 3, 30 / (labels[image] != 255).sum())
        total -= float(weight * WEIGHTS[label] * own[image, label, row, column].log())
    assert loss(logits, labels).item() == pytest.approx(2 * total / labels.numel(), abs=1e-5)


def test_a_strided_loss_is_on_average_that_of_all_pixels():
    head = ESegHead([4], num_classes=3, loss_stride=2)
    logits, labels = torch.randn(2, 3, 4, 5), torch.randint(3, (2, 8, 10))
    values = {head.loss_by_feat(logits, as_samples(labels))['loss_ce'].item() for _ in range(40)}
    expected = F.cross_entropy(F.interpolate(logits, scale_factor=2), labels)
    assert len(values) == 4 and sum(values) / 4 == pytest.approx(expected.item())
