"""The Python interface for prediction and export."""

from ..inference.model import SceneModel, load_model
from .export import export_model
from .predict import predict_scene

__all__ = ['SceneModel', 'export_model', 'load_model', 'predict_scene']
