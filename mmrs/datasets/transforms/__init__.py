from .augment import BandJitter, RandomSymmetry
from .loading import FromBGRArray, LoadRandomWindow, LoadScene, LoadSceneLabels

__all__ = ['BandJitter', 'FromBGRArray', 'LoadRandomWindow', 'LoadScene', 'LoadSceneLabels', 'RandomSymmetry']
