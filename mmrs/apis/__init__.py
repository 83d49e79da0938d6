"""The Python interface for prediction and export."""

from ..inference.mapping import predict_scene
from ..inference.model import SceneModel, load_model
from .export import export_model

__all__ = ['SceneModel', 'export_model', 'load_model', 'predict_scene']
