"""Transforms that load and augment overhead imagery of any bit depth and band count.

Images are (H, W, bands) in file order: uint8, or else float32.
"""

from collections.abc import Sequence
from itertools import pairwise, product
from typing import Any

import cv2
import numpy as np
from mmcv.transforms import BaseTransform
from mmseg.registry import TRANSFORMS
from rasterio.windows import Window

from ..common.errors import InputError
from ..common.limits import IGNORE
from ..geo.raster import Imagery, fill_nodata
from .class_locations import ForegroundSampler, Pixel
from .objects import OBJECT_IDS
from .scene import Scene

__all__ = [
    'BandJitter',
    'FromBGRArray',
    'LoadRandomWindow',
    'LoadScene',
    'LoadSceneLabels',
    'RandomAngle',
    'RandomSymmetry',
    'RestoreScene',
]

Results = dict[str, Any]
SegMaps = dict[str, np.ndarray]  # the labels and any object ids, by their keys in the results


def _to_image(pixels: np.ndarray, valid: np.ndarray, band_mean: Sequence[float] | None) -> np.ndarray:
    """Convert (bands, H, W) to (H, W, bands), and fill nodata with the band means, which normalise to zero."""
    if pixels.dtype == np.uint8 and valid.all():
        return pixels.transpose(1, 2, 0)
    return fill_nodata(
        pixels, valid, band_mean or (pixels[:, valid].mean(1).tolist() if valid.any() else [0] * len(pixels))
    )


def _set_image(results: Results, image: np.ndarray) -> Results:
    results.update(img=image, img_shape=image.shape[:2], ori_shape=image.shape[:2], in_file_order=True)
    return results


@TRANSFORMS.register_module()
class LoadScene(BaseTransform):
    """A transform that loads a whole image, with every band at its full bit depth."""

    def transform(self, results: Results | str | np.ndarray) -> Results:
        # MMSegInferencer passes a bare path or array.
        if isinstance(results, np.ndarray):
            return {'img': results}
        if not isinstance(results, dict):
            results = {'img_path': str(results)}
        if 'img' in results and not results.get('img_path'):
            return results
        with results['scene'].imagery() if 'scene' in results else Imagery.open(results['img_path']) as imagery:
            pixels, valid = imagery.read()
        image = _to_image(pixels, valid, results.get('band_mean'))
        results['loaded_scene'] = results.get('img_path'), image
        return _set_image(results, image)


@TRANSFORMS.register_module()
class RestoreScene(BaseTransform):
    """A transform that puts back the image and path of :class:`LoadScene`, after one of mmseg's loaders has run.

    ``MMSegInferencer`` needs a ``LoadImageFromFile`` in the pipeline, which would reduce a scene to 8-bit BGR.
    """

    def transform(self, results: Results) -> Results:
        if 'loaded_scene' not in results:
            return results
        results['img_path'], image = results.pop('loaded_scene')
        return _set_image(results, image)


@TRANSFORMS.register_module()
class LoadSceneLabels(BaseTransform):
    """A transform that loads a whole scene's labels, for a pipeline of mmseg's own transforms."""

    def transform(self, results: Results) -> Results:
        if 'scene' in results and results['scene'].labels:
            results.update(gt_seg_map=results['scene'].read_labels(), seg_fields=['gt_seg_map'])
        return results


@TRANSFORMS.register_module()
class FromBGRArray(BaseTransform):
    """A transform that puts a BGR array, such as one given to ``inference_model``, into file order.

    An image from :class:`LoadScene` keeps its order. So does one without three bands, for which mmseg has no rule.
    """

    def transform(self, results: Results) -> Results:
        if results.get('in_file_order'):
            return results
        image = np.atleast_3d(results['img'])
        image = image[..., ::-1] if image.shape[2] == 3 else image
        return _set_image(results, image if image.dtype == np.uint8 else image.astype(np.float32))


def _grid_cells(size: Sequence[int], count: int) -> list[tuple[slice, ...]]:
    """Return the row and column slices of each cell of a ``count`` x ``count`` grid."""
    bounds = ([length * index // count for index in range(count + 1)] for length in size)
    return list(product(*([slice(*pair) for pair in pairwise(edges)] for edges in bounds)))


def _read_and_scaled_length(crop: int, scale: float, available: int) -> tuple[int, int]:
    """Return, along one axis, the number of pixels to read and their number after scaling."""
    if crop / scale <= available:
        return max(1, round(crop / scale)), crop
    return available, max(1, round(available * scale))


def _resize_image(image: np.ndarray, height: int, width: int) -> np.ndarray:
    method = cv2.INTER_AREA if 2 * height <= image.shape[0] else cv2.INTER_LINEAR
    bands = [cv2.resize(image[..., band], (width, height), interpolation=method) for band in range(image.shape[2])]
    return np.stack(bands).transpose(1, 2, 0)


def _resize_nearest(values: np.ndarray, height: int, width: int) -> np.ndarray:
    return cv2.resize(values, (width, height), interpolation=cv2.INTER_NEAREST_EXACT)


def _resize_labels(labels: np.ndarray, height: int, width: int) -> np.ndarray:
    resized = _resize_nearest(labels, height, width)
    if resized.min() == IGNORE:  # if downsampling lost every labelled pixel, put one back
        row, column = np.unravel_index(labels.argmin(), labels.shape)
        resized[row * height // labels.shape[0], column * width // labels.shape[1]] = labels[row, column]
    return resized


def _window_around(pixel: Pixel, scene: Scene, height: int, width: int) -> Window:
    """Return a random window that contains the pixel."""
    top = min(max(0, pixel[0] - np.random.randint(height)), scene.height - height)
    left = min(max(0, pixel[1] - np.random.randint(width)), scene.width - width)
    return Window(left, top, width, height)


@TRANSFORMS.register_module()
class LoadRandomWindow(BaseTransform):
    """A random resized crop that reads only its window of a scene and of the labels.

    A scene smaller than the window stays smaller; the data preprocessor pads it. If the dataset's labels are
    sparse or a class is rare, oversampling may place the window on such labels, possibly in another scene.

    Args:
        crop_size: The window's size after scaling, as a number or (height, width).
        scales: The scale factors, of which one is drawn.
        scale_range: The min and max of a uniformly drawn scale factor. It overrides ``scales``.
        cat_max_ratio: A window is drawn again if one class has more than this fraction of its labels, or if nothing
            is labelled.
        mosaic: Mosaic augmentation: the number of cells per side, each cropped and scaled on its own. One is from the
            item's scene, and the others from uniformly sampled scenes. A small batch then covers more locations,
            which steadies its gradient and BatchNorm's statistics.
        mosaic_prob: The fraction of windows that are mosaics. All mosaics have much the same mean, so a network with
            global pooling also needs plain windows, or it fails on a window of a single land cover.
    """

    ATTEMPTS = 10

    def __init__(
        self,
        crop_size: int | Sequence[int],
        scales: Sequence[float] = (1.0,),
        scale_range: tuple[float, float] | None = None,
        cat_max_ratio: float = 1.0,
        mosaic: int = 1,
        mosaic_prob: float = 0.5,
    ) -> None:
        self.crop_size = (crop_size, crop_size) if isinstance(crop_size, int) else tuple(crop_size)
        self.scales, self.scale_range, self.cat_max_ratio = scales, scale_range, cat_max_ratio
        if not isinstance(mosaic, int) or not 1 <= mosaic <= min(self.crop_size):
            raise InputError(f'mosaic={mosaic!r} must be a whole number of cells per side, from 1 to the crop size.')
        self.mosaic, self.mosaic_prob = mosaic, mosaic_prob

    def _sample_window(self, scene: Scene, height: int, width: int) -> tuple[Window, np.ndarray]:
        """Return a random window and its labels, retrying if it is unlabelled or a class exceeds ``cat_max_ratio``."""
        with scene.label_reader() as read_labels:
            for _ in range(self.ATTEMPTS):
                top, left = np.random.randint(scene.height - height + 1), np.random.randint(scene.width - width + 1)
                window = Window(left, top, width, height)
                labels = read_labels(window)
                counts = cv2.calcHist([labels[::2, ::2]], [0], None, [IGNORE], [0, IGNORE])
                if 0 < counts.max() <= self.cat_max_ratio * counts.sum():
                    break
        return window, labels

    def _read_window(self, scene: Scene, size: Sequence[int], results: Results) -> tuple[Scene, np.ndarray, SegMaps]:
        """Return the scene that was read, which oversampling may change, and the window's image and labels."""
        scale = float(np.random.uniform(*self.scale_range) if self.scale_range else np.random.choice(self.scales))

        def sizes(scene: Scene) -> tuple[tuple[int, int], ...]:
            """Return the (height, width) to read, and the same after scaling."""
            rows = _read_and_scaled_length(size[0], scale, scene.height)
            columns = _read_and_scaled_length(size[1], scale, scene.width)
            return (rows[0], columns[0]), (rows[1], columns[1])

        foreground_sampler: ForegroundSampler | None = results.get('foreground_sampler')
        anchor = foreground_sampler.sample() if foreground_sampler else None
        if anchor is None:
            window, labels = self._sample_window(scene, *sizes(scene)[0])
            if foreground_sampler and labels.min() == IGNORE:
                anchor = foreground_sampler.sample_fallback(scene)
        if anchor is not None:
            scene, pixel = anchor
            window = _window_around(pixel, scene, *sizes(scene)[0])
            with scene.label_reader() as read_labels:
                labels = read_labels(window)
        image = _to_image(*scene.read_pixels(window), results.get('band_mean'))
        maps = {OBJECT_IDS: scene.read_objects(window)} if results.get('object_classes') else {}
        scaled = sizes(scene)[1]
        if scaled != labels.shape:
            image, labels = _resize_image(image, *scaled), _resize_labels(labels, *scaled)
            maps = {key: _resize_nearest(values, *scaled) for key, values in maps.items()}
        return scene, image, {'gt_seg_map': labels, **maps}

    def _read_mosaic(self, results: Results) -> tuple[Scene, np.ndarray, SegMaps]:
        """Build a mosaic augmentation. Return the first cell's scene, the image and the labels."""
        cells = _grid_cells(self.crop_size, self.mosaic)
        labels, windows = np.full(self.crop_size, IGNORE, np.uint8), []
        for index, cell in enumerate(cells):
            scene = results['draw_scene']() if index and 'draw_scene' in results else results['scene']
            windows.append(self._read_window(scene, labels[cell].shape, results))
        scenes, images, _ = zip(*windows, strict=True)
        results.get('mosaic_paths', []).extend(str(scene.image) for scene in scenes[1:])
        fill = results.get('band_mean') or images[0].mean((0, 1))
        dtype = np.result_type(*{pixels.dtype for pixels in images})
        image = np.empty((len(fill), *self.crop_size), dtype).transpose(1, 2, 0)  # planar, as the cells are
        maps, last_id = {'gt_seg_map': labels}, 0
        for cell, (_, pixels, cell_maps) in zip(cells, windows, strict=True):
            height, width = pixels.shape[:2]
            if (height, width) != labels[cell].shape:
                image[cell] = fill
            image[cell][:height, :width], labels[cell][:height, :width] = pixels, cell_maps['gt_seg_map']
            if (ids := cell_maps.get(OBJECT_IDS)) is not None:  # two cells' objects differ, even if their ids do not
                joined = maps.setdefault(OBJECT_IDS, np.zeros(self.crop_size, np.int32))
                np.add(ids, last_id, out=joined[cell][:height, :width], where=ids > 0)
                last_id += int(ids.max())
        return scenes[0], image, maps

    def transform(self, results: Results) -> Results:
        mosaic = self.mosaic if self.mosaic > 1 and np.random.random() < self.mosaic_prob else 1
        if mosaic > 1:
            scene, image, maps = self._read_mosaic(results)
        else:
            scene, image, maps = self._read_window(results['scene'], self.crop_size, results)
        results.update(scene=scene, img_path=str(scene.image), seg_map_path=str(scene.training_labels))
        results.update(maps, seg_fields=list(maps), crop_size=self.crop_size, mosaic=mosaic)
        return _set_image(results, image)


def _planar_copy(image: np.ndarray, dtype: type | None = None) -> np.ndarray:
    """Copy an (H, W, bands) image into band-sequential memory, the layout of the file and of the batch.

    A pixel-interleaved copy takes several times as long, and ``PackSegInputs`` would undo it.
    """
    if image.ndim == 2:
        return np.array(image, dtype, order='C')
    return np.array(image.transpose(2, 0, 1), dtype, order='C').transpose(1, 2, 0)


@TRANSFORMS.register_module()
class RandomSymmetry(BaseTransform):
    """Random flips and quarter turns. With all of them, the square's eight symmetries are equally likely.

    Args:
        horizontal: Whether to flip left and right, with probability 0.5.
        vertical: Whether to flip top and bottom, with probability 0.5.
        turns: Whether to rotate by a random multiple of 90 degrees, or of 180 for a crop that is not square.
    """

    def __init__(self, horizontal: bool = True, vertical: bool = True, turns: bool = True) -> None:
        self.horizontal, self.vertical, self.turns = horizontal, vertical, turns

    def transform(self, results: Results) -> Results:
        axes = [
            axis for axis, allowed in enumerate((self.vertical, self.horizontal)) if allowed and np.random.randint(2)
        ]
        quarter_turns = np.random.randint(4) if self.turns else 0
        if len(set(results.get('crop_size', results['img'].shape[:2]))) > 1:
            quarter_turns -= quarter_turns % 2  # an oblong crop must keep its shape to be batched
        for key in ('img', *results.get('seg_fields', ())):
            results[key] = _planar_copy(np.rot90(np.flip(results[key], tuple(axes)), quarter_turns))
        results['img_shape'] = results['img'].shape[:2]
        return results


@TRANSFORMS.register_module()
class RandomAngle(BaseTransform):
    """A random rotation by up to 45 degrees either way. The corners are filled by reflection.

    Args:
        prob: The probability of rotating.
    """

    def __init__(self, prob: float = 0.5) -> None:
        self.prob = prob

    def transform(self, results: Results) -> Results:
        if np.random.random() >= self.prob:
            return results
        height, width = results['img'].shape[:2]
        matrix = cv2.getRotationMatrix2D(((width - 1) / 2, (height - 1) / 2), np.random.uniform(-45, 45), 1)

        def rotate(plane: np.ndarray, method: int) -> np.ndarray:
            return cv2.warpAffine(plane, matrix, (width, height), flags=method, borderMode=cv2.BORDER_REFLECT)

        labels = {key: rotate(results[key], cv2.INTER_NEAREST) for key in results.get('seg_fields', ())}
        if any(plane.min() == IGNORE for key, plane in labels.items() if key != OBJECT_IDS):  # no label is left
            return results
        bands = [rotate(band, cv2.INTER_LINEAR) for band in np.atleast_3d(results['img']).transpose(2, 0, 1)]
        results.update(labels, img=np.stack(bands).transpose(1, 2, 0))
        return results


@TRANSFORMS.register_module()
class BandJitter(BaseTransform):
    """Colour jitter for any bit depth and band count. The result is float32 and is never clipped.

    Each cell of a mosaic is jittered separately.

    Args:
        brightness: The largest shift of all bands, in their standard deviations.
        contrast: The largest relative change of the distance from the band means.
        saturation: The largest relative change of the differences between bands.
        tint: The largest shift of each band on its own, in its standard deviation.
        prob: The probability of each of the four changes.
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

    def _sample_change(self, limit: float, count: int = 1) -> np.ndarray:
        """Return ``count`` uniform values within ``limit`` of zero with probability ``prob``, and otherwise zeros."""
        return np.random.uniform(-limit, limit, count) * (np.random.random() < self.prob)

    def _jitter(self, image: np.ndarray, mean: np.ndarray, std: np.ndarray) -> None:
        """Jitter an image in place. Grey is the mean of the standardised bands, since their ranges may differ."""
        bands = image.transpose(2, 0, 1)
        contrast, saturation = 1 + self._sample_change(self.contrast)[0], 1 + self._sample_change(self.saturation)[0]
        shift = self._sample_change(self.brightness) + self._sample_change(self.tint, len(bands))
        own_gain, grey_gain = contrast * saturation, contrast * (1 - saturation)

        # Use einsum, since a BLAS product's threads would compete with those of training.
        grey = np.einsum('b,bhw->hw', (1 / std / len(bands)).astype(np.float32), bands)
        grey -= np.float32(np.mean(mean / std))
        offsets = (1 - own_gain) * mean + shift * std
        for band, band_std, offset in zip(bands, std, offsets, strict=True):
            band[:] = cv2.addWeighted(band, own_gain, grey, grey_gain * band_std, offset)

    def transform(self, results: Results) -> Results:
        image = _planar_copy(np.atleast_3d(results['img']), np.float32)
        mean = np.asarray(results.get('band_mean') or image.mean((0, 1)), np.float64)
        std = np.maximum(results.get('band_std') or image.std((0, 1)), 1e-12, dtype=np.float64)
        for cell in _grid_cells(image.shape[:2], results.get('mosaic', 1)):
            self._jitter(image[cell], mean, std)
        results['img'] = image
        return results
