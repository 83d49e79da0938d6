"""What our heads share.

MERGED: Starting a head's classifier at the classes' shares of the labels.
"""

from collections.abc import Sequence
from typing import Any

import torch
from mmengine.registry import WEIGHT_INITIALIZERS
from mmseg.models import FCNHead
from mmseg.models.decode_heads.decode_head import BaseDecodeHead
from mmseg.registry import MODELS
from torch import Tensor, nn

from ...common.errors import InputError
from ...ops.modes import at_least_float32
from ..layers.basic import BN, channels_last, resize
from ..layers.wiring import as_widths, check_widths, require_length, select_maps

_FLOOR = 0.01  # a class without labels must still get a finite logit


def pixel_accuracy(logits: Tensor, labels: Tensor, ignore_index: int) -> Tensor:
    """In percent of the labelled pixels, and 0 where there are none."""
    labelled = labels != ignore_index
    correct = (logits.detach().max(1).indices == labels) & labelled
    return 100 * correct.sum() / labelled.sum().clamp(min=1)


class DeviceLossHead(BaseDecodeHead):
    """mmseg's losses, all on the device. The accuracy that mmseg logs with them waits for it twice a step."""

    def loss_by_feat(self, seg_logits: Tensor, batch_data_samples: list[Any]) -> dict[str, Tensor]:
        labels = torch.cat([sample.gt_sem_seg.data for sample in batch_data_samples])
        # With few classes, resizing is several times faster plane by plane.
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
class SceneFCNHead(DeviceLossHead, FCNHead):
    """mmseg's ``FCNHead``, with its arguments and weights, for a training step that does not wait for the device."""


class MultiMapHead(DeviceLossHead):
    """A head that reads a list of maps and checks them against ``in_channels``.

    ``in_index`` defaults to the first maps, or to the last one where ``in_channels`` is one number.
    Other arguments are those of mmseg's ``BaseDecodeHead``.
    """

    minimum_maps = 1

    def __init__(
        self,
        in_channels: int | Sequence[int],
        channels: int,
        in_index: int | Sequence[int] | None = None,
        input_transform: str | None = None,
        **kwargs: Any,
    ) -> None:
        # input_transform is accepted so that a stock head's config can be inherited; it has one meaning here.
        widths = as_widths(self, in_channels, self.minimum_maps)
        if in_index is None:
            in_index = -1 if isinstance(in_channels, int) else range(len(widths))
        indices = [in_index] if isinstance(in_index, int) else list(in_index)
        require_length(self, 'in_index', indices, len(widths), 'one for each of in_channels')
        defaults = {'norm_cfg': BN, 'dropout_ratio': 0, 'loss_decode': {'type': 'MaskedCrossEntropyLoss'}}
        super().__init__(
            widths, channels, in_index=indices, input_transform='multiple_select', **{**defaults, **kwargs}
        )

    def select(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        maps = select_maps(self, inputs, self.in_index)
        check_widths(self, maps, self.in_channels)
        return [channels_last(x) for x in maps]


@WEIGHT_INITIALIZERS.register_module()
class ClassPrior:
    """For the ``init_cfg`` of any decode head, as RetinaNet does (Lin et al., 2017).

    From a bias of zero, the features learn to signal a dominant class. A rare one is then told only by their
    silence, where a ReLU passes no gradient, and its probability stays low.

    Args:
        shares: Of the labelled pixels, for each class.
        std: Of the classifier's weights, as in mmseg.
    """

    def __init__(self, shares: Sequence[float], std: float = 0.01) -> None:
        self.shares, self.std = list(shares), std

    @torch.no_grad()
    def __call__(self, head: Any) -> None:
        classifier = head.conv_seg
        if len(self.shares) != classifier.out_channels or not all(0 <= share <= 1 for share in self.shares):
            raise InputError(
                f'ClassPrior has shares={self.shares} for {classifier.out_channels} classes. '
                "Give one from 0 to 1 for each, or leave the head's init_cfg out."
            )
        nn.init.normal_(classifier.weight, std=self.std)
        logits = (torch.tensor(self.shares) + _FLOOR).log()
        classifier.bias.copy_(logits - logits.mean())
