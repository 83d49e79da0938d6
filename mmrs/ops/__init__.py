"""Tensor operations that the networks use. They do not depend on mmseg's registries."""

from .attention import global_attention
from .clustering import agnes, kmeans, minibatch_kmeans
from .dct import dct_basis
from .deform_conv import ModulatedDeformConv2d, ModulatedDeformConv2dPack, modulated_deform_conv2d
from .pooling import global_soft_pool, soft_pool2d
from .rope import rope_angles, rotate_pairs

__all__ = [
    'ModulatedDeformConv2d',
    'ModulatedDeformConv2dPack',
    'agnes',
    'dct_basis',
    'global_attention',
    'global_soft_pool',
    'kmeans',
    'minibatch_kmeans',
    'modulated_deform_conv2d',
    'rope_angles',
    'rotate_pairs',
    'soft_pool2d',
]
