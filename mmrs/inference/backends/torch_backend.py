"""Running a segmentor in torch."""

import torch
from mmseg.models import EncoderDecoder
from mmseg.models.decode_heads.decode_head import BaseDecodeHead
from torch import Tensor, nn

from ...checkpoints.card import ModelCard
from ...common.device.compute import Compute
from ...common.errors import logger
from ...models.layers.basic import channels_last, resize, spatial_size
from .fusion import fuse_for_inference

_SKIPPED_METHODS = ('predict', 'postprocess_result')


def _overrides(module: nn.Module, base: type, *methods: str) -> bool:
    return any(getattr(type(module), name, None) is not getattr(base, name) for name in methods)


class ProbabilityNetwork(nn.Module):
    """A segmentor with its normalisation and softmax: from (B, bands, H, W) pixels to class probabilities.

    If the card has objects, it returns the (B, 1, H, W) core scores too.
    """

    mean: Tensor
    std: Tensor

    def __init__(self, segmentor: EncoderDecoder, card: ModelCard, compute: Compute) -> None:
        super().__init__()
        self.segmentor, self.reverse_bands, self.compute = segmentor, card.reverse_bands, compute
        device, self.has_cores = compute.device, bool(card.objects)
        self.register_buffer('mean', torch.tensor(card.mean, device=device).view(1, -1, 1, 1))
        self.register_buffer('std', torch.tensor(card.std, device=device).view(1, -1, 1, 1))
        self.eval()
        if skipped := [name for name in _SKIPPED_METHODS if _overrides(segmentor, EncoderDecoder, name)]:
            logger.warning(
                f"{type(segmentor).__name__}'s own {' and '.join(skipped)} will not run, since mmrs blends the logits "
                'of windows. Move what changes the result into its encode_decode or inference.'
            )

    def _logits(self, images: Tensor) -> Tensor:
        segmentor, head, size = self.segmentor, self.segmentor.decode_head, spatial_size(images)
        has_own_inference = _overrides(segmentor, EncoderDecoder, 'inference', 'whole_inference', 'slide_inference')
        if (
            has_own_inference
            or _overrides(segmentor, EncoderDecoder, 'encode_decode')
            or _overrides(head, BaseDecodeHead, 'predict', 'predict_by_feat')
        ):
            metas = [{'ori_shape': size, 'img_shape': size, 'pad_shape': size} for _ in images]
            return (segmentor.inference if has_own_inference else segmentor.encode_decode)(images, metas).float()
        logits = head(segmentor.extract_feat(images))
        # With few classes, resizing and softmax are several times faster in NCHW layout.
        return resize(logits.float().contiguous(), size, head.align_corners)

    def forward(self, windows: Tensor) -> Tensor | tuple[Tensor, Tensor]:
        images = (windows - self.mean) / self.std
        images = channels_last(images.flip(1) if self.reverse_bands else images)
        if not self.has_cores:
            return self._probabilities(images)
        with self.segmentor.record_features() as get_features:
            probabilities = self._probabilities(images)
        with self.compute.autocast():
            cores = self.segmentor.object_head(get_features())
        return probabilities, resize(cores.float().sigmoid(), spatial_size(images))

    def _probabilities(self, images: Tensor) -> Tensor:
        with self.compute.autocast():
            logits = self._logits(images)
        if int(logits.shape[1]) == 1:  # a binary head: use the threshold's logit for the background class
            threshold = torch.tensor(self.segmentor.decode_head.threshold).logit().item()
            logits = torch.cat((torch.full_like(logits, threshold), logits), 1)
        return logits.softmax(1)


class TorchBackend:
    """The torch backend. It takes a segmentor that is on the device already, and fuses its layers in place."""

    has_fixed_window = False
    num_requests = 0

    def __init__(self, segmentor: nn.Module, card: ModelCard, compute: Compute, compile: bool = False) -> None:
        network = ProbabilityNetwork(fuse_for_inference(segmentor), card, compute)
        self._network = torch.compile(network) if compile else network
        self._compute, self.device, self.is_on_cpu = compute, compute.device, compute.is_cpu

    @property
    def description(self) -> str:
        return str(self._compute)

    def __call__(self, windows: Tensor) -> Tensor:
        with self._compute.activate():
            outputs = self._network(windows)
        return outputs if isinstance(outputs, Tensor) else torch.cat(outputs, 1)
