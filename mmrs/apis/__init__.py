"""The Python interface for prediction and export."""

from .export import export_model
from .model import SceneModel, load_model
from .predict import predict_scene

__all__ = ['SceneModel', 'export_model', 'load_model', 'predict_scene']
