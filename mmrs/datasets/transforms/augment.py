"""Augmentation for overhead imagery of any depth and band count."""

import numpy as np
from mmcv.transforms import BaseTransform
from mmseg.registry import TRANSFORMS

from .loading import Results, grid_cells


@TRANSFORMS.register_module()
class RandomSymmetry(BaseTransform):
    """Each chosen flip with probability 0.5. With ``turns`` too, the square's eight symmetries are equally likely."""

    def __init__(self, horizontal: bool = True, vertical: bool = True, turns: bool = True) -> None:
        self.horizontal, self.vertical, self.turns = horizontal, vertical, turns

    def transform(self, results: Results) -> Results:
        axes = [
            axis for axis, allowed in enumerate((self.vertical, self.horizontal)) if allowed and np.random.randint(2)
        ]
        quarters = np.random.randint(4) if self.turns else 0
        if len(set(results.get('crop_size', results['img'].shape[:2]))) > 1:
            quarters -= quarters % 2  # an oblong crop must keep its shape to be batched
        for key in ('img', *results.get('seg_fields', ())):
            results[key] = np.rot90(np.flip(results[key], tuple(axes)), quarters).copy()
        results['img_shape'] = results['img'].shape[:2]
        return results


@TRANSFORMS.register_module()
class BandJitter(BaseTransform):
    """Photometric changes, each with probability ``prob``. The result is float32 and is never clipped.

    Each cell of a mosaic gets its own.

    Args:
        brightness: The largest shift of all bands, in their standard deviations.
        contrast: The largest relative change of the distance from the band means.
        saturation: The largest relative change of the differences between bands.
        tint: The largest shift of each band on its own, in its standard deviation.
    """

    def __init__(
        self,
        brightness: float = 0.6,
        contrast: float = 0.4,
        saturation: float = 0.4,
        tint: float = 0.1,
        prob: float = 0.5,
    ) -> None:
        self.brightness, self.contrast, self.saturation, self.tint = brightness, contrast, saturation, tint
        self.prob = prob

    def _draw(self, limit: float, count: int = 1) -> np.ndarray:
        return np.random.uniform(-limit, limit, count) * (np.random.random() < self.prob)

    def _jittered(self, image: np.ndarray, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
        bands = image.shape[2]
        # In standard units, where bands of any scale can be mixed, all four changes are one affine map.
        grey = np.full((bands, bands), 1 / bands)
        mix = (1 + self._draw(self.contrast)) * (grey + (1 + self._draw(self.saturation)) * (np.eye(bands) - grey))
        shift = self._draw(self.brightness) + self._draw(self.tint, bands)
        matrix = (mix * std / std[:, None]).astype(np.float32)
        flat = (image.reshape(-1, bands) - mean.astype(np.float32)).T
        # einsum, not a BLAS product, whose threads would compete with the training's.
        jittered = (
            np.einsum('ij,in->jn', matrix, np.ascontiguousarray(flat))
            + (mean + shift * std).astype(np.float32)[:, None]
        )
        return jittered.reshape(bands, *image.shape[:2]).transpose(1, 2, 0)

    def transform(self, results: Results) -> Results:
        image = np.atleast_3d(results['img']).astype(np.float32)
        mean = np.asarray(results.get('band_mean') or image.mean((0, 1)))
        std = np.maximum(results.get('band_std') or image.std((0, 1)), 1e-12)
        for cell in grid_cells(image.shape[:2], results.get('mosaic', 1)):
            image[cell] = self._jittered(image[cell], mean, std)
        results['img'] = image
        return results
