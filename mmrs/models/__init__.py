"""SUD-Net, ST-UNet, SCSM, EGUNet and SSDT, as backbones, necks and decode heads in mmseg's registries."""

from . import band_order  # noqa: F401  (lets data preprocessors load one from a checkpoint)
from .backbones import CSWinTransformer, SSDTBackbone, STUNetEncoder, SUDEncoder, SwinEncoder, TimmEncoder
from .data_preprocessor import ScenePreProcessor
from .decode_heads import ClassPrior, CrissCrossHead, DAPHead, ESegHead, MFFDHead, SceneFCNHead, SCSMHead, STUNetHead
from .losses import DistillationLoss, MaskedCrossEntropyLoss, SoftmaxDiceLoss
from .necks import EGUNeck, SSDTNeck, SwinUNetNeck
from .objects import ObjectEncoderDecoder, ObjectHead
from .pretrained import ImageNetWeights, load_pretrained
from .segmentors import SceneTTAModel

__all__ = [
    'CSWinTransformer',
    'ClassPrior',
    'CrissCrossHead',
    'DAPHead',
    'DistillationLoss',
    'EGUNeck',
    'ESegHead',
    'ImageNetWeights',
    'MFFDHead',
    'MaskedCrossEntropyLoss',
    'ObjectEncoderDecoder',
    'ObjectHead',
    'SCSMHead',
    'SSDTBackbone',
    'SSDTNeck',
    'STUNetEncoder',
    'STUNetHead',
    'SUDEncoder',
    'SceneFCNHead',
    'ScenePreProcessor',
    'SceneTTAModel',
    'SoftmaxDiceLoss',
    'SwinEncoder',
    'SwinUNetNeck',
    'TimmEncoder',
    'load_pretrained',
]
