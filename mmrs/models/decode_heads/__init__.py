"""The papers' decode heads, and an initialiser for any head's classifier."""

from .base import ClassPrior, SceneFCNHead
from .criss_cross import CrissCrossHead
from .daph import DAPHead
from .esegh import ESegHead
from .mffd import MFFDHead
from .scsm import SCSMHead
from .stunet import STUNetHead

__all__ = ['ClassPrior', 'CrissCrossHead', 'DAPHead', 'ESegHead', 'MFFDHead', 'SCSMHead', 'STUNetHead', 'SceneFCNHead']
