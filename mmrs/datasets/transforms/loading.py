"""Loading scenes and windows of them. Images are (H, W, bands) in file order: uint8, or else float32."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np
from mmcv.transforms import BaseTransform
from mmseg.registry import TRANSFORMS
from rasterio.windows import Window

from ...common.limits import IGNORE
from ...geo.raster import Imagery, filled
from ..scene import Scene

Results = dict[str, Any]


def _read_image(imagery: Imagery, band_mean: Sequence[float] | None, window: Window | None = None) -> np.ndarray:
    """Missing pixels get the band means, which normalise to zero."""
    pixels, valid = imagery.read(window)
    if pixels.dtype == np.uint8 and valid.all():
        return pixels.transpose(1, 2, 0)
    return filled(pixels, valid, band_mean or (pixels[:, valid].mean(1).tolist() if valid.any() else [0] * len(pixels)))


def _with_image(results: Results, image: np.ndarray) -> Results:
    results.update(img=image, img_shape=image.shape[:2], ori_shape=image.shape[:2], in_file_order=True)
    return results


@TRANSFORMS.register_module()
class LoadScene(BaseTransform):
    """Loads a whole image, with every band at full depth."""

    def transform(self, results: Results) -> Results:
        with results['scene'].imagery() if 'scene' in results else Imagery.open(results['img_path']) as imagery:
            return _with_image(results, _read_image(imagery, results.get('band_mean')))


@TRANSFORMS.register_module()
class LoadSceneLabels(BaseTransform):
    """Loads a whole scene's labels, for a pipeline of mmseg's own transforms."""

    def transform(self, results: Results) -> Results:
        if 'scene' in results and results['scene'].labels:
            results.update(gt_seg_map=results['scene'].read_labels(), seg_fields=['gt_seg_map'])
        return results


@TRANSFORMS.register_module()
class FromBGRArray(BaseTransform):
    """Turns a three-band image that OpenCV's convention gave, as to ``inference_model``, into file order.

    What :class:`LoadScene` read passes unchanged. So do other band counts, for which mmseg has no convention.
    """

    def transform(self, results: Results) -> Results:
        if results.get('in_file_order'):
            return results
        image = np.atleast_3d(results['img'])
        image = image[..., ::-1] if image.shape[2] == 3 else image
        return _with_image(results, image if image.dtype == np.uint8 else image.astype(np.float32))


def _resize_image(image: np.ndarray, height: int, width: int) -> np.ndarray:
    method = cv2.INTER_AREA if 2 * height <= image.shape[0] else cv2.INTER_LINEAR
    bands = [cv2.resize(image[..., band], (width, height), interpolation=method) for band in range(image.shape[2])]
    return np.stack(bands).transpose(1, 2, 0)


@TRANSFORMS.register_module()
class LoadRandomWindow(BaseTransform):
    """Reads one random window of a scene and its labels, and nothing else of the file.

    A scene smaller than the window stays smaller; the data preprocessor pads it.

    Args:
        crop_size: The window after scaling, as a number or (height, width).
        scales: One of these factors is drawn.
        scale_range: Or the factor is drawn between these two.
        cat_max_ratio: A window in which one class has a larger share, or nothing is labelled, is drawn again.
    """

    ATTEMPTS = 10

    def __init__(
        self,
        crop_size: int | Sequence[int],
        scales: Sequence[float] = (1.0,),
        scale_range: tuple[float, float] | None = None,
        cat_max_ratio: float = 1.0,
    ) -> None:
        self.crop_size = (crop_size, crop_size) if isinstance(crop_size, int) else tuple(crop_size)
        self.scales, self.scale_range, self.cat_max_ratio = scales, scale_range, cat_max_ratio

    def _choose(self, scene: Scene, height: int, width: int) -> tuple[Window, np.ndarray]:
        for _ in range(self.ATTEMPTS):
            top, left = np.random.randint(scene.height - height + 1), np.random.randint(scene.width - width + 1)
            window = Window(left, top, width, height)
            labels = scene.read_labels(window=window)
            counts = np.bincount(labels[::2, ::2].ravel(), minlength=256)[:IGNORE]
            if 0 < counts.max() <= self.cat_max_ratio * counts.sum():
                break
        return window, labels

    def transform(self, results: Results) -> Results:
        scene = results['scene']
        scale = float(np.random.uniform(*self.scale_range) if self.scale_range else np.random.choice(self.scales))
        # For each axis: the pixels to read, and how many they become.
        (height, new_height), (width, new_width) = (
            (max(1, round(crop / scale)), crop) if crop / scale <= length else (length, max(1, round(length * scale)))
            for crop, length in zip(self.crop_size, (scene.height, scene.width), strict=True)
        )
        window, labels = self._choose(scene, height, width)
        with scene.imagery() as imagery:
            image = _read_image(imagery, results.get('band_mean'), window)
        if (new_height, new_width) != (height, width):
            image = _resize_image(image, new_height, new_width)
            labels = cv2.resize(labels, (new_width, new_height), interpolation=cv2.INTER_NEAREST_EXACT)
        results.update(gt_seg_map=labels, seg_fields=['gt_seg_map'], crop_size=self.crop_size)
        return _with_image(results, image)
