"""A head that learns what separates touching objects, and the segmentor that runs it beside any decode head."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.nn.functional as F
from mmengine.model import BaseModule
from mmseg.models import EncoderDecoder
from mmseg.registry import MODELS
from torch import Tensor, nn

from ..common.errors import InputError, require_choice
from ..ops.modes import at_least_float32
from .layers.basic import BN, ConfigType, conv_block, resize, spatial_size

__all__ = ['ObjectEncoderDecoder', 'ObjectHead']


@MODELS.register_module()
class ObjectHead(BaseModule):
    """A head that gives each pixel a core score: high inside an object, and low at its edge and outside it.

    Args:
        in_channels: The channels of its input. :class:`ObjectEncoderDecoder` fills that in.
        channels: The channels of its 3 x 3 convolution.
        target: 'distance' learns a score that rises with the distance from the edge, and is 0.5 at the depth
            ``margin``. 'boundary' learns 0 up to that depth, and 1 beyond.
        margin: How far inside an object its core begins, in pixels. It is at most half the object's greatest depth.
        loss_stride: Compute the loss on one pixel of each cell of this side, which saves much time on a CPU.
        loss_weight: The weight of its loss in the total.
        norm_cfg: The config of its norm.
        init_cfg: As for any of mmengine's modules.
    """

    def __init__(
        self,
        in_channels: int,
        channels: int = 16,
        target: str = 'distance',
        margin: float = 6.0,
        loss_stride: int = 1,
        loss_weight: float = 8.0,
        norm_cfg: ConfigType | None = BN,
        init_cfg: Any = None,
    ) -> None:
        super().__init__(init_cfg)
        require_choice('target', target, ('distance', 'boundary'))
        self.target, self.margin, self.loss_stride, self.loss_weight = target, margin, loss_stride, loss_weight
        self.conv = conv_block(in_channels, channels, 3, norm_cfg) if channels else nn.Identity()
        self.conv_core = nn.Conv2d(channels or in_channels, 1, 1)
        self.teacher_logits: Tensor | None = None  # from DistillationHook, for the pixels without a target

    def forward(self, x: Tensor) -> Tensor:
        return self.conv_core(self.conv(x))

    def _stack_depths(self, samples: Sequence[Any]) -> Tensor:
        """Return the batch's (B, 2, H, W) depths. They are negative where unknown, as in the padding."""
        padded = []
        for sample in samples:
            labels = sample.gt_sem_seg.data
            depths = sample.gt_object_depth.data if 'gt_object_depth' in sample else labels.new_zeros(2, 0, 0).float()
            padding = 0, labels.shape[2] - depths.shape[2], 0, labels.shape[1] - depths.shape[1]
            padded.append(F.pad(depths, padding, value=-1))
        return torch.stack(padded)

    def make_targets(self, depths: Tensor) -> Tensor:
        """Turn (B, 2, H, W) depths, as :class:`PackObjectInputs` measures them, into (B, 1, H, W) core scores."""
        scores = (depths[:, :1] / depths[:, 1:].clamp(1e-3, 2 * self.margin)).clamp(0, 1)
        return scores if self.target == 'distance' else (scores > 0.5).to(scores.dtype)

    def loss(self, x: Tensor, samples: Sequence[Any]) -> dict[str, Tensor]:
        """Return the binary cross-entropy of the core scores, over the pixels that have a target."""
        depths = self._stack_depths(samples)
        if (stride := self.loss_stride) > 1:  # a random pixel of each cell, so that the targets are not shifted
            top, left = torch.randint(stride, (2,), device='cpu').tolist()
            depths = depths[:, :, top::stride, left::stride]
        logits = resize(at_least_float32(self(x)), spatial_size(depths))
        targets, weights = self.make_targets(depths), depths[:, :1] >= 0
        if self.teacher_logits is not None:
            held = resize(at_least_float32(self.teacher_logits), spatial_size(depths)).sigmoid()
            targets, weights = torch.where(weights, targets, held), torch.ones_like(weights)
        losses = F.binary_cross_entropy_with_logits(logits, targets, weights.to(logits.dtype), reduction='sum')
        return {'loss_core': self.loss_weight * losses / weights.sum().clamp(min=1)}


@MODELS.register_module()
class ObjectEncoderDecoder(EncoderDecoder):
    """mmseg's ``EncoderDecoder`` with an object head, which reads the features that the decode head classifies.

    The decode head gives the class map, which mmrs splits into objects when it predicts or scores.

    Args:
        *args: The arguments of ``EncoderDecoder``.
        object_head: The config of the object head. The default is an :class:`ObjectHead`.
        **kwargs: Likewise.
    """

    def __init__(self, *args: Any, object_head: ConfigType | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        classifier = getattr(self.decode_head, 'conv_seg', None)
        if not isinstance(classifier, nn.Conv2d):
            raise InputError(
                f'ObjectEncoderDecoder reads the input of the convolution conv_seg, which '
                f'{type(self.decode_head).__name__} lacks. Choose another decode_head.'
            )
        defaults = {'type': 'ObjectHead', 'in_channels': classifier.in_channels}
        self.object_head = MODELS.build({**defaults, **(object_head or {})})

    @contextmanager
    def record_features(self) -> Iterator[Callable[[], Tensor]]:
        """Yield a function that returns the object head's input, once the decode head has run."""
        found: list[Tensor] = []
        with self.decode_head.conv_seg.register_forward_pre_hook(lambda module, inputs: found.append(inputs[0])):
            yield lambda: found[-1]

    def _decode_head_forward_train(self, inputs: Sequence[Tensor], data_samples: Sequence[Any]) -> dict[str, Tensor]:
        with self.record_features() as get_features:
            losses = super()._decode_head_forward_train(inputs, data_samples)
        return losses | {
            f'object.{key}': loss for key, loss in self.object_head.loss(get_features(), data_samples).items()
        }

    def _forward(self, inputs: Tensor, data_samples: Any = None) -> Tensor:
        """Return the decode head's logits. The object head runs too, so that precise BatchNorm reaches it."""
        with self.record_features() as get_features:
            logits = super()._forward(inputs, data_samples)
        self.object_head(get_features())
        return logits
