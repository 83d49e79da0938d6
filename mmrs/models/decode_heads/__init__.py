from .base import SceneFCNHead
from .criss_cross import CrissCrossHead
from .daph import DAPHead
from .esegh import ESegHead
from .mffd import MFFDHead
from .scsm import SCSMHead
from .stunet import STUNetHead

__all__ = ['CrissCrossHead', 'DAPHead', 'ESegHead', 'MFFDHead', 'SCSMHead', 'STUNetHead', 'SceneFCNHead']
