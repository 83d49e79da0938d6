"""The Resize of an mmseg model's test pipeline, for photos. On a scene it would undo the ground resolution."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..checkpoints.card import ModelCard
from ..geo.raster import Imagery
from .tiling.tta import Network

_MAX_PHOTO_SIDE = 4096
_MAX_PROBABILITIES = 1 << 28  # the photo's pixels times the classes, which are in memory at once
_SIZE_DIVISOR = 32


def find_resized_shape(imagery: Imagery, card: ModelCard) -> tuple[int, int] | None:
    """Return the height and width that the model's Resize gives, or None if it has none or the imagery is no photo."""
    shape = imagery.height, imagery.width
    is_small = max(shape) <= _MAX_PHOTO_SIDE and shape[0] * shape[1] * len(card.classes) <= _MAX_PROBABILITIES
    if not card.resize or card.objects or imagery.grid.has_coordinates or not is_small:
        return None
    scale, factor = card.resize['scale'], card.resize['factor']
    if scale:
        factor = min(max(scale) / max(shape), min(scale) / min(shape))
    height, width = (max(1, int(length * factor + 0.5)) for length in shape)
    if scale and not card.resize['keep_ratio']:
        width, height = scale
    return (height, width) if max(height, width) <= _MAX_PHOTO_SIDE else None


def with_resize(network: Network, shape: tuple[int, int]) -> Network:
    """Wrap a network so that it sees photos at ``shape``. As in mmseg, it is the logits that are resized back."""

    def predict(photos: Tensor) -> Tensor:
        resized = F.interpolate(photos, shape, mode='bilinear').round()
        padding = (0, -shape[1] % _SIZE_DIVISOR, 0, -shape[0] % _SIZE_DIVISOR)
        probabilities = network(F.pad(resized, padding, 'replicate'))[:, :, : shape[0], : shape[1]]
        logits = probabilities.clamp_min(torch.finfo(probabilities.dtype).tiny).log()
        return F.interpolate(logits, photos.shape[2:], mode='bilinear').softmax(1)

    return predict
