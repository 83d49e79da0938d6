"""Running mmseg's own loaders and transforms on scenes, which have any bands and are otherwise read in file order."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np
from mmcv.transforms import LoadImageFromFile, RandomChoiceResize, RandomResize, Resize
from mmseg.datasets.transforms import CLAHE, AdjustGamma, Albu, LoadAnnotations, PackSegInputs, PhotoMetricDistortion

from ..common.errors import InputError, format_list, logger, plural
from ..geo.raster import Imagery
from .catalog import Catalog
from .facts import BENCHMARKS
from .objects import PackObjectInputs, add_object_targets, load_object_ids
from .transforms import FromBGRArray, LoadRandomWindow, LoadScene, LoadSceneLabels, Results

Transform = Callable[[Results], Any]

_LIBRARIES = ('mmcv', 'mmengine', 'mmseg', 'mmrs')
_EIGHT_BIT_TRANSFORMS = (PhotoMetricDistortion, CLAHE, AdjustGamma)
_DECODER_TOLERANCE = 0.03  # two JPEG decoders differ by less than this fraction of the mean value


def is_users_own(transform: Any) -> bool:
    """Return whether a transform, or its class, comes from outside mmseg and mmrs."""
    return transform.__module__.partition('.')[0] not in _LIBRARIES


def find_crop_size(transforms: Sequence[Transform]) -> tuple[int, int] | None:
    """Return the size of a training pipeline's first crop, or None if it does not crop."""
    sizes = (transform.crop_size for transform in transforms if hasattr(transform, 'crop_size'))
    size = next(sizes, None)
    return (size, size) if isinstance(size, int) else size


def _list_resize_factors(transform: Transform, size: Sequence[float]) -> list[float]:
    """Return the extreme factors by which a transform resizes an image of ``size``."""
    if isinstance(transform, RandomResize):
        scales = [transform.scale] if isinstance(transform.scale[0], int) else transform.scale
        ratios = transform.ratio_range or (1,)
    elif isinstance(transform, RandomChoiceResize):
        scales, ratios = transform.scales, (1,)
    elif isinstance(transform, Resize) and transform.scale:
        scales, ratios = [transform.scale], (1,)
    else:
        return [1]
    factors = [
        min(max(scale) / max(size), min(scale) / min(size)) if isinstance(scale, Sequence) else scale / min(size)
        for scale in scales
    ]
    return [factor * ratio for factor in factors for ratio in ratios]


def find_scale_range(transforms: Sequence[Transform], size: Sequence[float]) -> tuple[float, float]:
    """Return the least and greatest factor by which mmseg's transforms to a fixed size rescale an image."""
    low = high = 1.0
    for transform in transforms:
        factors = _list_resize_factors(transform, size)
        low, high = low * min(factors), high * max(factors)
        size = find_crop_size([transform]) or [length * max(factors) for length in size]
    return low, high


def _compare_with_file(image: np.ndarray, pixels: np.ndarray, valid: np.ndarray) -> list[bool]:
    """Return which of False (file order) and True (reversed) describe a loaded (H, W, bands) image."""
    if image.shape != (*valid.shape, len(pixels)):
        return []
    step = max(1, min(valid.shape) // 256)
    valid = valid[::step, ::step]
    loaded, stored = (values[::step, ::step][valid].astype(np.float64) for values in (image, pixels.transpose(1, 2, 0)))
    candidates = {False: stored, True: stored[:, ::-1]} if len(pixels) == 3 else {False: stored}
    errors = {is_reversed: np.abs(loaded - values).sum() for is_reversed, values in candidates.items()}
    limit = min(*errors.values(), _DECODER_TOLERANCE * np.abs(stored).sum())
    return [is_reversed for is_reversed, error in errors.items() if error <= limit]


def measure_reversal(transforms: Sequence[Transform], info: Results) -> bool | None:
    """Return whether a pipeline loads an image with its bands reversed, by comparing the result with the file.

    The result is None if a user's own loader gives other values. One of mmseg's that does so raises an error.
    """
    loader = transforms[0]
    results = loader(dict(info))
    if not results or 'img' not in results:
        return None
    with info['scene'].imagery() if 'scene' in info else Imagery.open(info['img_path']) as imagery:
        pixels, valid = imagery.read()
    image = np.atleast_3d(results['img'])
    matches = _compare_with_file(image, pixels, valid)
    if not matches and not is_users_own(loader):
        raise InputError(
            f'{type(loader).__name__} does not read {info["img_path"]} as scoring and prediction do: it gives '
            f'{plural(image.shape[2], "band")} of {image.dtype}, with other values or in another order than the '
            f"dataset's {plural(len(pixels), 'band')} of {pixels.dtype}. Replace it with dict(type='LoadScene')."
        )
    for transform in takewhile(is_users_own, transforms[1:]):  # such as one that converts BGR to RGB
        results = transform(results)
        if isinstance(results, dict) and 'img' in results:
            matches = _compare_with_file(np.atleast_3d(results['img']), pixels, valid) or matches
    if len(matches) == 2:  # a grey image shows no order
        return isinstance(loader, LoadImageFromFile) and loader.imdecode_backend != 'tifffile'
    return matches[0] if matches else None


def changes_values(loader: Transform, info: Results) -> bool:
    """Return whether a loader gives a scene whole, but with other values or bands than its file has."""
    image = (loader(dict(info)) or {}).get('img')
    if not isinstance(image, np.ndarray) or image.shape[:2] != (info['scene'].height, info['scene'].width):
        return False
    with info['scene'].imagery() as imagery:
        return not _compare_with_file(np.atleast_3d(image), *imagery.read())


def loads_in_file_order(transforms: Sequence[Transform]) -> bool:
    """Return whether the image comes from one of our loaders, whatever was loaded before it."""
    return any(isinstance(transform, LoadScene | LoadRandomWindow) for transform in transforms)


def converts_from_bgr(transforms: Sequence[Transform]) -> bool:
    return any(isinstance(transform, FromBGRArray) for transform in transforms)


@dataclass
class _OnStockImage:
    """A transform of mmseg's, which is given the image as mmseg's loader would give it: BGR, and perhaps uint8."""

    transform: Transform
    needs_bgr: bool
    needs_uint8: bool

    def __call__(self, results: Results) -> Any:
        image = results['img']
        flips = self.needs_bgr and results.get('in_file_order') and image.shape[2:] == (3,)
        if self.needs_uint8 and image.dtype != np.uint8:  # it has nodata, or was jittered
            image = image.round().clip(0, 255).astype(np.uint8)
        results['img'] = np.ascontiguousarray(image[..., ::-1] if flips else image)
        results = self.transform(results)
        if flips:
            results['img'] = np.ascontiguousarray(results['img'][..., ::-1])
        return results


def _adapt_colour_transform(transform: Transform, catalog: Catalog, is_rescaled: bool) -> Transform:
    manifest = catalog.manifest
    needs_uint8 = isinstance(transform, _EIGHT_BIT_TRANSFORMS)
    needs_bgr = isinstance(transform, PhotoMetricDistortion) or (isinstance(transform, Albu) and transform.bgr_to_rgb)
    is_too_deep = needs_uint8 and manifest.dtype != 'uint8' and not is_rescaled
    if is_too_deep or (needs_bgr and len(manifest.bands) != 3):
        raise InputError(
            f'{type(transform).__name__} is for three bands of 8 bits, but the dataset has the {manifest.dtype} bands '
            f"{format_list(manifest.bands)}. Replace it with dict(type='BandJitter'), which takes any."
        )
    return _OnStockImage(transform, needs_bgr, needs_uint8) if needs_bgr or needs_uint8 else transform


def _adapt_label_loader(loader: LoadAnnotations, catalog: Catalog) -> None:
    """Make ``LoadAnnotations`` number the classes as the dataset does. A prepared benchmark's already start at 0."""
    stored_from_one, facts = catalog.scenes[0].reduce_zero_label, BENCHMARKS.get(catalog.manifest.name)
    is_converted = facts is not None and facts.patches_reduce_zero_label and loader.reduce_zero_label
    if loader.reduce_zero_label not in (None, stored_from_one) and not is_converted:
        raise InputError(
            f'LoadAnnotations has reduce_zero_label={loader.reduce_zero_label}, but the classes in '
            f'{catalog.scenes[0].training_labels} start at {int(stored_from_one)}. Remove that argument.'
        )
    loader.reduce_zero_label = stored_from_one


@dataclass
class _WithObjectTargets:
    """A packing transform, whose data sample also gets the targets of an object head."""

    transform: Transform

    def __call__(self, results: Results) -> Any:
        return add_object_targets(results, self.transform(results))


def _add_objects(transform: Transform) -> list[Transform]:
    """Return what takes a transform's place in a dataset with objects."""
    if isinstance(transform, LoadAnnotations | LoadSceneLabels):
        return [transform, load_object_ids]
    is_plain_packer = isinstance(transform, PackSegInputs) and not isinstance(transform, PackObjectInputs)
    return [_WithObjectTargets(transform) if is_plain_packer else transform]


def adapt_pipeline(transforms: Sequence[Transform], catalog: Catalog) -> list[Transform]:
    """Return a scene dataset's transforms, with mmseg's own made to suit the scenes."""
    adapted: list[Transform] = []
    for transform in transforms:
        if isinstance(transform, LoadImageFromFile) and loads_in_file_order(adapted):
            continue  # the image is loaded; our test pipeline has this step only for MMSegInferencer to find
        if isinstance(transform, LoadAnnotations):
            if any(isinstance(earlier, LoadRandomWindow) for earlier in adapted):
                logger.warning(
                    'LoadAnnotations is skipped, since LoadRandomWindow has loaded the labels of its window.'
                )
                continue
            _adapt_label_loader(transform, catalog)
        is_rescaled = any(is_users_own(earlier) or type(earlier).__name__ == 'Rerange' for earlier in adapted)
        adapted.append(_adapt_colour_transform(transform, catalog, is_rescaled))
    return [each for transform in adapted for each in _add_objects(transform)] if catalog.manifest.objects else adapted
