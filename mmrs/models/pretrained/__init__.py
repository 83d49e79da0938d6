"""Pretrained weights from other projects: fetching them, converting them, and checking that they fit."""

from .initializer import ImageNetWeights
from .loading import load_pretrained

__all__ = ['ImageNetWeights', 'load_pretrained']
