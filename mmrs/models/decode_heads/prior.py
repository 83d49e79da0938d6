"""Starting a head's classifier at the classes' shares of the labels."""

from collections.abc import Sequence
from typing import Any

import torch
from mmengine.registry import WEIGHT_INITIALIZERS
from torch import nn

from ...common.errors import InputError

_FLOOR = 0.01  # a class without labels must still get a finite logit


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
