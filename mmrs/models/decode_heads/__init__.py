from .base import SceneFCNHead
from .daph import DAPHead
from .esegh import ESegHead
from .mffd import MFFDHead
from .scsm import SCSMHead
from .stunet import STUNetHead

__all__ = ['DAPHead', 'ESegHead', 'MFFDHead', 'SCSMHead', 'STUNetHead', 'SceneFCNHead']
