"""ImageNet weights from other projects' files."""

from .loading import ImageNetWeights, load_pretrained

__all__ = ['ImageNetWeights', 'load_pretrained']
