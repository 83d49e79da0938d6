from .tta import SceneTTAModel

__all__ = ['SceneTTAModel']
