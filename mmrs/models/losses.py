"""Losses for labels that may leave pixels ignored."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from mmseg.registry import MODELS
from torch import Tensor, nn

from ..common.errors import InputError, plural, require_choice
from ..common.limits import IGNORE
from ..ops.modes import at_least_float32
from .layers.basic import resize, spatial_size

__all__ = ['DistillationLoss', 'MaskedCrossEntropyLoss', 'SoftmaxDiceLoss']


def merge_ignored(labels: Tensor, ignore_index: int) -> Tensor:
    """Give unlabelled pixels and padding, which are 255, the ``ignore_index`` of a head that ignores a class too."""
    return labels if ignore_index == IGNORE else labels.masked_fill(labels == IGNORE, ignore_index)


def _is_per_pixel(reduction_override: str | None) -> bool:
    require_choice('reduction_override', reduction_override, (None, 'mean', 'none'))
    return reduction_override == 'none'


class _MaskedLoss(nn.Module):
    """The base of losses on logits (B, K, H, W), labels (B, H, W) and optional pixel weights (B, H, W).

    With ``reduction_override='none'`` they return each pixel's loss, by which ``OHEMPixelSampler`` ranks the pixels.
    """

    class_weight: Tensor | None

    def __init__(self, class_weight: Sequence[float] | None, loss_weight: float, loss_name: str) -> None:
        super().__init__()
        self.loss_weight, self.loss_name = loss_weight, loss_name
        weights = None if class_weight is None else torch.tensor(class_weight, dtype=torch.float32)
        self.register_buffer('class_weight', weights, persistent=False)

    def class_weights(self, logits: Tensor) -> Tensor:
        num_classes = logits.shape[1]
        if num_classes < 2:
            raise InputError(f"{type(self).__name__} needs a logit for each class. Remove the head's out_channels.")
        if self.class_weight is None:
            return logits.new_ones(num_classes)
        if len(self.class_weight) != num_classes:
            values = plural(len(self.class_weight), 'value')
            raise InputError(f'class_weight has {values} for {num_classes} classes. Give one per class.')
        return self.class_weight.to(logits)


@MODELS.register_module()
class MaskedCrossEntropyLoss(_MaskedLoss):
    """Cross-entropy, as the class-weighted mean over the labelled pixels. It is zero if there are none.

    mmseg's ``CrossEntropyLoss`` divides by all pixels, and fails on class weights with ignored pixels.

    Args:
        class_weight: A weight for each class. None weights them equally.
        loss_weight: The weight of this loss in the total.
        loss_name: The name in the logs. mmseg only optimises losses whose names contain 'loss'.
        balance: Also weights each class by ``(its fraction of the batch + 0.01) ** -balance``. At 0 all pixels
            count equally; at 1 all classes count almost equally. The 0.01 keeps a few stray pixels from dominating.
    """

    def __init__(
        self,
        class_weight: Sequence[float] | None = None,
        loss_weight: float = 1.0,
        loss_name: str = 'loss_ce',
        balance: float = 0.0,
    ) -> None:
        super().__init__(class_weight, loss_weight, loss_name)
        self.balance = balance

    def forward(
        self,
        logits: Tensor,
        labels: Tensor,
        weight: Tensor | None = None,
        ignore_index: int = IGNORE,
        reduction_override: str | None = None,
    ) -> Tensor:
        logits, labels = at_least_float32(logits), merge_ignored(labels, ignore_index)
        labelled = labels != ignore_index
        classes, weights = labels * labelled, self.class_weights(logits)
        if self.balance:
            # bincount would synchronise with the device.
            counts = labels.new_zeros(len(weights)).scatter_add_(0, classes.flatten(), labelled.flatten().long())
            weights = weights * (counts / counts.sum().clamp(min=1) + 0.01) ** -self.balance
        pixel_weights = weights[classes] * labelled
        if weight is not None:
            pixel_weights = pixel_weights * weight
        losses = F.cross_entropy(logits, labels, ignore_index=ignore_index, reduction='none')
        if _is_per_pixel(reduction_override):
            return self.loss_weight * losses * pixel_weights
        return self.loss_weight * (losses * pixel_weights).sum() / pixel_weights.sum().clamp(min=1e-12)


@MODELS.register_module()
class SoftmaxDiceLoss(_MaskedLoss):
    """Dice loss on softmax probabilities, averaged over the classes.

    A class's loss is ``1 - (2 sum(p t) + s) / (sum(p^2) + sum(t^2) + s)``, with sums over the batch's labelled pixels.
    mmseg's ``DiceLoss`` pools the classes and counts ignored pixels.

    Args:
        smooth: The ``s`` above, which keeps the ratio defined for an absent class.
        class_weight: A weight for each class. None weights them equally.
        loss_weight: The weight of this loss in the total.
        loss_name: The name in the logs. mmseg only optimises losses whose names contain 'loss'.
    """

    def __init__(
        self,
        smooth: float = 1e-5,
        class_weight: Sequence[float] | None = None,
        loss_weight: float = 1.0,
        loss_name: str = 'loss_dice',
    ) -> None:
        super().__init__(class_weight, loss_weight, loss_name)
        self.smooth = smooth

    def forward(
        self,
        logits: Tensor,
        labels: Tensor,
        weight: Tensor | None = None,
        ignore_index: int = IGNORE,
        reduction_override: str | None = None,
    ) -> Tensor:
        logits, labels = at_least_float32(logits).contiguous(), merge_ignored(labels, ignore_index)
        pixel_weights = (labels != ignore_index).to(logits.dtype)
        if weight is not None:
            pixel_weights = pixel_weights * weight
        classes = torch.arange(logits.shape[1], device=labels.device)[:, None, None]
        targets = (labels[:, None] == classes) * pixel_weights[:, None]
        probabilities = logits.softmax(1)
        if _is_per_pixel(reduction_override):  # Dice has no such term, so give the overlap that each pixel misses
            return self.loss_weight * ((1 - probabilities) * targets * self.class_weights(logits)[:, None, None]).sum(1)
        overlap = (probabilities * targets).sum((0, 2, 3))
        total = (probabilities.square() * pixel_weights[:, None] + targets).sum((0, 2, 3))
        losses = 1 - (2 * overlap + self.smooth) / (total + self.smooth)
        weights = self.class_weights(logits)
        return self.loss_weight * (losses * weights).sum() / weights.sum()


@MODELS.register_module()
class DistillationLoss(_MaskedLoss):
    """Cross-entropy on the labelled pixels, and the KL divergence from a teacher on the others (Li and Hoiem, 2017).

    :class:`DistillationHook` runs the teacher. Classes that the teacher lacks come last, and it gives them no
    probability. The mean is over all pixels.

    A label that surprises the teacher weighs more, so that a few of them can outweigh the same error where it is not
    corrected. Its weight is half the teacher's cross-entropy, at least 1, and at most one over the labelled fraction
    of its image. Elsewhere more weight would only spread the corrected classes over their neighbours.

    Args:
        max_label_weight: The most that a labelled pixel weighs against an unlabelled one.
        temperature: The teacher's logits are divided by it. Below 1, its uncertain answers are held more firmly.
        class_weight: A weight for each class's labels. None weights them equally.
        loss_weight: The weight of this loss in the total.
        loss_name: The name in the logs. mmseg only optimises losses whose names contain 'loss'.
    """

    def __init__(
        self,
        max_label_weight: float = 3.0,
        temperature: float = 0.5,
        class_weight: Sequence[float] | None = None,
        loss_weight: float = 1.0,
        loss_name: str = 'loss_distill',
    ) -> None:
        super().__init__(class_weight, loss_weight, loss_name)
        self.max_label_weight, self.temperature = max_label_weight, temperature
        self.teacher_logits: Tensor | None = None

    def weigh_labels(self, teacher_logits: Tensor, labels: Tensor, ignore_index: int = IGNORE) -> Tensor:
        """Return each pixel's weight, which is 1 where there is no label."""
        labelled, is_known = labels != ignore_index, labels < teacher_logits.shape[1]
        surprise = F.cross_entropy(teacher_logits, labels * is_known, reduction='none').masked_fill(~is_known, math.inf)
        limits = 1 / labelled.to(surprise.dtype).mean((1, 2), keepdim=True).clamp(min=1 / self.max_label_weight)
        return (surprise / 2).clamp(min=1).minimum(limits).masked_fill(~labelled, 1)

    def make_targets(self, teacher_logits: Tensor, labels: Tensor) -> Tensor:
        """Return the probabilities that each pixel is drawn to, times its weight, if the teacher has every class."""
        is_labelled = labels != IGNORE
        one_hot = F.one_hot(labels * is_labelled, teacher_logits.shape[1]).movedim(3, 1)
        targets = torch.where(is_labelled[:, None], one_hot, (teacher_logits / self.temperature).softmax(1))
        return targets * self.weigh_labels(teacher_logits, labels)[:, None]

    def forward(
        self, logits: Tensor, labels: Tensor, weight: Tensor | None = None, ignore_index: int = IGNORE
    ) -> Tensor:
        if self.teacher_logits is None:
            raise InputError("DistillationLoss has no teacher. Add dict(type='DistillationHook', ...) to custom_hooks.")
        own, labels = at_least_float32(logits).log_softmax(1), merge_ignored(labels, ignore_index)
        teacher = resize(at_least_float32(self.teacher_logits).contiguous(), spatial_size(logits))
        targets = (teacher / self.temperature).log_softmax(1)
        divergences = (targets.exp() * (targets - own[:, : targets.shape[1]])).sum(1)
        entropies = F.nll_loss(own, labels, self.class_weights(own), ignore_index=ignore_index, reduction='none')
        losses = torch.where(labels != ignore_index, entropies, divergences)
        losses = losses * self.weigh_labels(teacher, labels, ignore_index)
        return self.loss_weight * (losses if weight is None else losses * weight).mean()
