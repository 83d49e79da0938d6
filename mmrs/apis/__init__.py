"""The Python interface for automatic training, prediction and export."""

from ..inference.model import SceneModel, load_model
from .autofit import fit
from .export import export_model
from .predict import predict_scene

__all__ = ['SceneModel', 'export_model', 'fit', 'load_model', 'predict_scene']
