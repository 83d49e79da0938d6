"""The papers' necks."""

from .egunet import EGUNeck
from .ssdt import SSDTNeck
from .swin_unet import SwinUNetNeck

__all__ = ['EGUNeck', 'SSDTNeck', 'SwinUNetNeck']
