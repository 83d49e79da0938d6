"""Choosing the encoder of a fit that names none, by the device's speed and the time budget."""

import torch
import torch.nn.functional as F

from ..common.device.compute import Compute, adaptive_num_threads, measure_median_seconds
from ..common.errors import logger
from ..models.pretrained.download import FetchError
from ..models.pretrained.timm_weights import find_packaged_weights
from .encoders import RELEASED_ENCODER, Encoder

SMALL_ENCODER, _LARGE_ENCODER = 'resnet18.a1_in1k', 'resnet50.a1_in1k'
_MIN_FLOPS_FOR_LARGE = 3e15  # at the device's peak rate, over the whole budget


def measure_peak_rate(compute: Compute) -> float:
    """Return the FLOP/s of a 3x3 convolution that is large enough to fill the device."""
    images = torch.randn(1 if compute.is_cpu else 32, 128, 64, 64, device=compute.device)
    images, weight = (
        x.contiguous(memory_format=torch.channels_last) for x in (images, images.new_ones(128, 128, 3, 3))
    )

    def convolve() -> None:
        with compute.autocast():
            F.conv2d(images, weight, padding=1)

    with adaptive_num_threads(), compute.activate():
        convolve()
        return 2 * images[:, 0].numel() * weight.numel() / measure_median_seconds(convolve, compute)


def choose_default_encoder(compute: Compute, minutes: float, has_own_decoder: bool, is_pretrained: bool) -> Encoder:
    """Return the best encoder whose weights can be had, and download them. Raise if there is none."""
    small = Encoder(SMALL_ENCODER, is_default=True, max_stride=16 if has_own_decoder else None)
    if not is_pretrained:
        return small.from_scratch()
    try:
        small.fetch_weights()
    except FetchError:
        if not find_packaged_weights(RELEASED_ENCODER):
            raise
        return Encoder(RELEASED_ENCODER, is_default=True)
    if 60 * minutes * measure_peak_rate(compute) < _MIN_FLOPS_FOR_LARGE:
        return small
    large = Encoder(_LARGE_ENCODER, is_default=True)
    try:
        large.fetch_weights()
    except FetchError:
        logger.warning(f'The weights of {large.name} could not be downloaded, so {small.name} is used.')
        return small
    return large
