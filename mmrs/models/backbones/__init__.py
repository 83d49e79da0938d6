"""The papers' backbones, and timm's networks as backbones."""

from .cswin import CSWinTransformer
from .ssdt import SSDTBackbone
from .stunet import STUNetEncoder
from .sudnet import SUDEncoder
from .swin import SwinEncoder
from .timm_encoder import TimmEncoder

__all__ = ['CSWinTransformer', 'SSDTBackbone', 'STUNetEncoder', 'SUDEncoder', 'SwinEncoder', 'TimmEncoder']
