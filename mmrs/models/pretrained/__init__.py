"""ImageNet weights from other projects' files."""

from .loading import ImageNetWeights, converting, load_pretrained, whole_checkpoint_only

__all__ = ['ImageNetWeights', 'converting', 'load_pretrained', 'whole_checkpoint_only']
