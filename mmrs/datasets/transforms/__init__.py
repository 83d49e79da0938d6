from .augment import BandJitter, RandomAngle, RandomSymmetry
from .loading import FromBGRArray, LoadRandomWindow, LoadScene, LoadSceneLabels

__all__ = [
    'BandJitter',
    'FromBGRArray',
    'LoadRandomWindow',
    'LoadScene',
    'LoadSceneLabels',
    'RandomAngle',
    'RandomSymmetry',
]
