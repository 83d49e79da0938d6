"""The base classes of the decode heads, and the class prior for their classifiers."""

from collections.abc import Sequence
from typing import Any

import torch
from mmengine.registry import WEIGHT_INITIALIZERS
from mmseg.models import FCNHead
from mmseg.models.decode_heads.decode_head import BaseDecodeHead
from mmseg.registry import MODELS
from torch import Tensor, nn

from ...common.errors import InputError, plural
from ...ops.modes import at_least_float32
from ..layers.basic import BN, channels_last, resize
from ..layers.wiring import as_channel_list, check_widths, require_length, select_feats
from ..losses import merge_ignored

_PRIOR_FLOOR = 0.01  # a class without labels must still get a finite logit


def pixel_accuracy(logits: Tensor, labels: Tensor, ignore_index: int) -> Tensor:
    """Return the accuracy in percent of the labelled pixels, or 0 if there are none."""
    labelled = labels != ignore_index
    correct = (logits.detach().max(1).indices == labels) & labelled
    return 100 * correct.sum() / labelled.sum().clamp(min=1)


class SyncFreeLossHead(BaseDecodeHead):
    """A head whose loss never synchronises with the device. mmseg's accuracy metric synchronises twice per step."""

    loss_stride = 1

    def loss_by_feat(self, seg_logits: Tensor, batch_data_samples: list[Any]) -> dict[str, Tensor]:
        labels = merge_ignored(torch.cat([sample.gt_sem_seg.data for sample in batch_data_samples]), self.ignore_index)
        if (stride := self.loss_stride) > 1:  # a random pixel of each cell, so that the labels are not shifted
            top, left = torch.randint(stride, (2,), device='cpu').tolist()
            labels = labels[:, top::stride, left::stride].contiguous()
        # With few classes, resizing is several times faster in the NCHW layout.
        logits = resize(
            at_least_float32(seg_logits).contiguous(), (labels.shape[1], labels.shape[2]), self.align_corners
        )
        weight = None if self.sampler is None else self.sampler.sample(logits, labels[:, None])
        criteria = self.loss_decode if isinstance(self.loss_decode, nn.ModuleList) else [self.loss_decode]
        losses: dict[str, Any] = {}
        for criterion in criteria:
            value = criterion(logits, labels, weight=weight, ignore_index=self.ignore_index)
            name = str(criterion.loss_name)
            losses[name] = losses[name] + value if name in losses else value
        return {**losses, 'acc_seg': pixel_accuracy(logits, labels, self.ignore_index)}


@MODELS.register_module()
class SceneFCNHead(SyncFreeLossHead, FCNHead):
    """mmseg's ``FCNHead``, with the same arguments and weights, but a loss that never synchronises with the device."""


class MultiLevelHead(SyncFreeLossHead):
    """A head that reads a list of feature maps and checks them against ``in_channels``.

    ``in_index`` defaults to the first feature maps, or to the last one if ``in_channels`` is one number.
    Other arguments are those of mmseg's ``BaseDecodeHead``.
    """

    min_levels = 1

    def __init__(
        self,
        in_channels: int | Sequence[int],
        channels: int,
        in_index: int | Sequence[int] | None = None,
        input_transform: str | None = None,
        **kwargs: Any,
    ) -> None:
        # input_transform is ignored. It is accepted so that a config can inherit from one with an mmseg head.
        widths = as_channel_list(self, in_channels, self.min_levels)
        if in_index is None:
            in_index = -1 if isinstance(in_channels, int) else range(len(widths))
        indices = [in_index] if isinstance(in_index, int) else list(in_index)
        require_length(self, 'in_index', indices, len(widths), 'one for each of in_channels')
        defaults = {'norm_cfg': BN, 'dropout_ratio': 0, 'loss_decode': {'type': 'MaskedCrossEntropyLoss'}}
        super().__init__(
            widths, channels, in_index=indices, input_transform='multiple_select', **{**defaults, **kwargs}
        )

    def select(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        feats = select_feats(self, inputs, self.in_index)
        check_widths(self, feats, self.in_channels)
        return [channels_last(x) for x in feats]


@WEIGHT_INITIALIZERS.register_module()
class ClassPrior:
    """An initialiser that starts a head's classifier at the class frequencies, as RetinaNet does (Lin et al., 2017).

    It goes in the ``init_cfg`` of any decode head. With a zero bias, the features learn to signal the dominant
    class. A rare class is then marked only by inactive features, through which a ReLU passes no gradient, so its
    probability stays low.

    Args:
        shares: Each class's fraction of the labelled pixels.
        std: The standard deviation of the classifier's weights, as in mmseg.
    """

    def __init__(self, shares: Sequence[float], std: float = 0.01) -> None:
        self.shares, self.std = list(shares), std

    @torch.no_grad()
    def __call__(self, head: Any) -> None:
        classifier = head.conv_seg
        if len(self.shares) != classifier.out_channels or not all(0 <= fraction <= 1 for fraction in self.shares):
            raise InputError(
                f'ClassPrior has shares={self.shares} for {plural(classifier.out_channels, "class")}. '
                "Give each class a fraction from 0 to 1, or remove the head's init_cfg."
            )
        nn.init.normal_(classifier.weight, std=self.std)
        logits = (torch.tensor(self.shares) + _PRIOR_FLOOR).log()
        classifier.bias.copy_(logits - logits.mean())
