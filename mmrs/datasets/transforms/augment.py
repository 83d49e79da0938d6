"""Augmentation for overhead imagery of any depth and band count."""

import cv2
import numpy as np
from mmcv.transforms import BaseTransform
from mmseg.registry import TRANSFORMS

from ...common.limits import IGNORE
from .loading import Results, grid_cells


def _copy_by_band(image: np.ndarray, dtype: type | None = None) -> np.ndarray:
    """A copy of (H, W, bands) whose bands lie one after another, as in the file and in the batch.

    Interleaving them, as numpy's own copy does, takes several times as long, and packing would undo it.
    """
    if image.ndim == 2:
        return np.array(image, dtype, order='C')
    return np.array(image.transpose(2, 0, 1), dtype, order='C').transpose(1, 2, 0)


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
            results[key] = _copy_by_band(np.rot90(np.flip(results[key], tuple(axes)), quarters))
        results['img_shape'] = results['img'].shape[:2]
        return results


@TRANSFORMS.register_module()
class RandomAngle(BaseTransform):
    """With probability ``prob``, turns by up to 45 degrees either way. The corners are filled by mirroring."""

    def __init__(self, prob: float = 0.5) -> None:
        self.prob = prob

    def transform(self, results: Results) -> Results:
        if np.random.random() >= self.prob:
            return results
        height, width = results['img'].shape[:2]
        matrix = cv2.getRotationMatrix2D(((width - 1) / 2, (height - 1) / 2), np.random.uniform(-45, 45), 1)

        def turned(plane: np.ndarray, method: int) -> np.ndarray:
            return cv2.warpAffine(plane, matrix, (width, height), flags=method, borderMode=cv2.BORDER_REFLECT)

        labels = {key: turned(results[key], cv2.INTER_NEAREST) for key in results.get('seg_fields', ())}
        if any(plane.min() == IGNORE for plane in labels.values()):  # sparse labels were turned out of the window
            return results
        bands = [turned(band, cv2.INTER_LINEAR) for band in np.atleast_3d(results['img']).transpose(2, 0, 1)]
        results.update(labels, img=np.stack(bands).transpose(1, 2, 0))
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

    def _jitter(self, image: np.ndarray, mean: np.ndarray, std: np.ndarray) -> None:
        """In place. In standard units, where bands of any scale can be mixed, grey is the mean of the bands."""
        bands = image.transpose(2, 0, 1)
        contrast, saturation = 1 + self._draw(self.contrast)[0], 1 + self._draw(self.saturation)[0]
        shift = self._draw(self.brightness) + self._draw(self.tint, len(bands))
        own_gain, grey_gain = contrast * saturation, contrast * (1 - saturation)

        # einsum, not a BLAS product, whose threads would compete with the training's.
        grey = np.einsum('b,bhw->hw', (1 / std / len(bands)).astype(np.float32), bands)
        grey -= np.float32(np.mean(mean / std))
        offsets = (1 - own_gain) * mean + shift * std
        for band, spread, offset in zip(bands, std, offsets, strict=True):
            band[:] = cv2.addWeighted(band, own_gain, grey, grey_gain * spread, offset)

    def transform(self, results: Results) -> Results:
        image = _copy_by_band(np.atleast_3d(results['img']), np.float32)
        mean = np.asarray(results.get('band_mean') or image.mean((0, 1)), np.float64)
        std = np.maximum(results.get('band_std') or image.std((0, 1)), 1e-12, dtype=np.float64)
        for cell in grid_cells(image.shape[:2], results.get('mosaic', 1)):
            self._jitter(image[cell], mean, std)
        results['img'] = image
        return results
