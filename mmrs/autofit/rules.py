"""The rules that choose settings from a dataset's fingerprint. Each choice carries its reason."""

import math
from typing import Any

import numpy as np

from ..common.device.compute import Compute
from ..common.device.ram import available_memory
from ..engine.memory import GIB
from ..engine.optimizers.wrappers import WRAPPERS
from .config_writer import Commented, quote, strip_comments
from .encoders import find_rgb_bands
from .fingerprint import Fingerprint

_NETWORK_INPUT_SIZE = 256  # the side of a crop after the zoom
# Thresholds on the thinnest class's width, in pixels.
_ZOOM_IN_BELOW_WIDTH, _ZOOM_OUT_ABOVE_WIDTH, _STRIDE_2_BELOW_WIDTH = 4, 24, 24
_ZOOM_OUT_ABOVE_OBJECT_SIDE = 128
_MAX_WEIGHT_RATIO = 3  # the rarest class's loss weight divided by the commonest's
_DOMINANT_FRACTION = 0.75  # a class dominates if it has more of the labelled pixels than this
_DENSE_LABEL_FRACTION = 0.75  # labels are sparse if they cover less of the area than this
SMALL_DATASET_PIXELS = 20_000_000  # a dataset is small if it has fewer labelled pixels than this
_MAX_BYTES_IN_MEMORY = 2 * GIB
_SCALES = (0.6, 0.7, 0.85, 1, 1, 1, 1.2, 1.4)  # for random rescaling; 1 is repeated to make it likelier


def _describe_thinnest_class(fingerprint: Fingerprint) -> tuple[float, str]:
    """Return the width of the thinnest class, and a sentence that states it."""
    index = fingerprint.thinnest_class
    name, width = quote(fingerprint.manifest.classes[index]), float(fingerprint.class_widths[index])
    return width, f'The thinnest class, {name}, is about {width:.0f} px wide.'


def choose_zoom(fingerprint: Fingerprint) -> Commented:
    """Choose the factor by which the encoder resizes the image."""
    width, description = _describe_thinnest_class(fingerprint)
    if width < _ZOOM_IN_BELOW_WIDTH:
        return Commented(2, f'{description} The encoder would lose it, so the image is enlarged.')
    if (side := fingerprint.object_side) <= _ZOOM_OUT_ABOVE_OBJECT_SIDE:
        return Commented(1, f'The objects are about {side:.0f} px across, and what separates them needs every pixel.')
    if width > _ZOOM_OUT_ABOVE_WIDTH and fingerprint.scene_side >= 2 * _NETWORK_INPUT_SIZE:
        return Commented(0.5, f'{description} Halving the image loses nothing, and a crop covers four times the area.')
    return Commented(1, f'{description} The image is used at its own resolution.')


def choose_strides(fingerprint: Fingerprint, zoom: float) -> Commented:
    """Choose the strides of the feature maps that the decoder reads."""
    if _describe_thinnest_class(fingerprint)[0] * zoom < _STRIDE_2_BELOW_WIDTH:
        return Commented((2, 4, 8, 16, 32), 'Thin objects need an output stride of 2.')
    return Commented((4, 8, 16, 32), 'The objects are wide, so an output stride of 4 is enough.')


def choose_crop_size(fingerprint: Fingerprint, zoom: float) -> Commented:
    """Choose the side of a training crop, in pixels before the zoom."""
    step, default = round(32 / zoom), round(_NETWORK_INPUT_SIZE / zoom)
    if fingerprint.scene_side >= default:
        return Commented(default, f"The network sees {_NETWORK_INPUT_SIZE} px, after the backbone's zoom.")
    side = max(fingerprint.scene_side // step, 2) * step
    reason = f'The scenes are about {fingerprint.scene_side} px across, so a larger crop would be padding.'
    return Commented(side, reason)


def is_rgb_photo(fingerprint: Fingerprint) -> bool:
    """Return whether the imagery is 8-bit RGB, like the encoder's pretraining data."""
    return (
        fingerprint.manifest.dtype == 'uint8'
        and len(fingerprint.manifest.bands) == 3
        and None not in find_rgb_bands(fingerprint.manifest.qualified_bands)
    )


def choose_frozen_stride(fingerprint: Fingerprint, is_cpu: bool, is_pretrained: bool = True) -> Commented:
    """Choose the stride up to which the encoder's layers are frozen."""
    if not is_pretrained:
        return Commented(0, 'Nothing is frozen, since nothing is pretrained.')
    if not is_rgb_photo(fingerprint):
        return Commented(0, 'Nothing is frozen, since the first layers must learn these bands.')
    if is_cpu:
        return Commented(4, 'The first layers already suit RGB photos, and freezing them saves much time on a CPU.')
    return Commented(0, 'The whole encoder is trained.')


def is_sparse(fingerprint: Fingerprint) -> bool:
    return fingerprint.labelled_pixels < fingerprint.scene_pixels * _DENSE_LABEL_FRACTION


def choose_class_chances(fingerprint: Fingerprint) -> Commented:
    """Choose, for each class, the fraction of the crops that are placed on one of its pixels."""
    fractions, commonest = fingerprint.class_fractions, int(fingerprint.class_fractions.argmax())
    weights = fractions**0.25
    if fractions[commonest] > _DOMINANT_FRACTION and np.count_nonzero(fractions) > 1:
        weights[commonest], targeted_fraction = 0, 0.7
        name = quote(fingerprint.manifest.classes[commonest])
        reason = f'{fractions[commonest]:.0%} of the labelled pixels are {name}, so most crops contain other classes.'
    else:
        targeted_fraction, reason = (
            0.4,
            'The fraction of the crops placed on each class. This oversamples rare classes.',
        )
    if is_sparse(fingerprint):
        weights, targeted_fraction = fractions**0.5, 1
        reason = 'Much of the area is unlabelled, so every crop is placed on labels. Rare classes are oversampled.'
    return Commented([round(float(chance), 3) for chance in targeted_fraction * weights / weights.sum()], reason)


def choose_loss_balance(fingerprint: Fingerprint) -> Commented:
    """Choose the ``balance`` exponent of ``MaskedCrossEntropyLoss``."""
    present = fingerprint.class_fractions[fingerprint.class_fractions > 0] + 0.01
    ratio = present.max() / present.min()
    balance = min(0.7, math.log(_MAX_WEIGHT_RATIO) / math.log(ratio)) if ratio > 1 else 0.7
    reason = f'The class weights differ up to {_MAX_WEIGHT_RATIO}-fold. More would overpredict the rare classes.'
    return Commented(round(balance, 2), reason)


def choose_classifier_init(fingerprint: Fingerprint) -> dict[str, Any]:
    """Return the settings that give a head a class prior, or {} if no class dominates."""
    if fingerprint.class_fractions.max() <= _DOMINANT_FRACTION:
        return {}
    prior = {'type': 'ClassPrior', 'shares': [round(float(fraction), 3) for fraction in fingerprint.class_fractions]}
    reason = 'One class dominates. Starting the bias at the class frequencies helps the model learn the rest.'
    return {'init_cfg': Commented(prior, reason)}


def _choose_jitter(fingerprint: Fingerprint) -> Commented:
    bands = fingerprint.manifest.qualified_bands
    is_photo = fingerprint.manifest.dtype == 'uint8' and len(bands) in (3, 4) and find_rgb_bands(bands).count(None) < 2
    if is_photo:
        amounts = 0.2, 0.2, 0.8, 0.15
        reason = "A photo's colours vary with the camera and the day, so they are jittered strongly."
    elif len(bands) == 1:
        amounts = 0.3, 0.3, 0, 0
        reason = 'With one band, the model should rely on shape and texture, not on brightness.'
    else:
        amounts = 0.15, 0.1, 0.1, 0.1
        reason = 'The spectrum tells the classes apart, so it is jittered only slightly.'
    names = ('brightness', 'contrast', 'saturation', 'tint')
    return Commented({'type': 'BandJitter', **dict(zip(names, amounts, strict=True))}, reason)


def _window_cfg(fingerprint: Fingerprint, crop_size: Commented | int) -> dict[str, Any]:
    return {
        'type': 'LoadRandomWindow',
        'crop_size': crop_size,
        'cat_max_ratio': 0.75 if fingerprint.class_fractions.max() <= _DOMINANT_FRACTION else 1.0,
        'mosaic': Commented(2, 'Mosaics make a small batch more varied, which steadies the gradient and BatchNorm.'),
        'mosaic_prob': 0.75,
    }


def make_precise_bn_pipeline(fingerprint: Fingerprint, crop_size: int) -> list[Any]:
    """Return the training pipeline without the augmentations that jitter or resample pixels."""
    return [strip_comments(_window_cfg(fingerprint, crop_size)), {'type': 'RandomSymmetry'}, {'type': 'PackSegInputs'}]


def choose_pipeline(fingerprint: Fingerprint, crop_size: Commented) -> list[Any]:
    """Choose the training pipeline."""
    scales = Commented(_SCALES, 'Resampling blurs, so many crops keep the scale of 1 that prediction uses.')
    window = {**_window_cfg(fingerprint, crop_size), 'scales': scales}
    transforms = [window, _choose_jitter(fingerprint), {'type': 'RandomSymmetry'}]
    if fingerprint.labelled_pixels < SMALL_DATASET_PIXELS:
        reason = f'With only {fingerprint.labelled_pixels:,} labelled pixels, random rotation reduces overfitting.'
        transforms.append(Commented({'type': 'RandomAngle', 'prob': 0.5}, reason))
    return [*transforms, {'type': 'PackSegInputs'}]


def plan_optim_wrapper(
    compute: Compute, lr: Any, weight_decay: float, custom_keys: dict[str, Any], has_offsets: bool
) -> dict[str, Any]:
    """Return a plan's ``optim_wrapper``. ``has_offsets`` says that there may be deformable convolutions."""
    return {
        '_delete_': True,
        'type': Commented(WRAPPERS.get(compute.precision, 'OptimWrapper'), f'Chosen for training on {compute}.'),
        'optimizer': {'type': 'MuonAdamW', 'lr': lr, 'betas': (0.9, 0.99), 'weight_decay': weight_decay},
        'constructor': 'GroupedConstructor',
        'paramwise_cfg': {'custom_keys': {**custom_keys, **({'offset': {'lr_mult': 0.02}} if has_offsets else {})}},
    }


def _format_bytes(size: int) -> str:
    unit, name = (GIB, 'GiB') if size >= GIB else (2**20, 'MiB') if size >= 2**20 else (2**10, 'KiB')
    return f'{size / unit:.1f} {name}'


def choose_in_memory(fingerprint: Fingerprint, compute: Compute, num_datasets: int = 1) -> Commented:
    """Choose whether to hold the training scenes in memory, where each dataloader worker may get a copy."""
    needed = fingerprint.bytes_in_memory * (1 + compute.loader_workers())
    fits = needed <= min(_MAX_BYTES_IN_MEMORY, available_memory() / 4) / num_datasets
    return Commented(fits, f'The training scenes take {_format_bytes(fingerprint.bytes_in_memory)} in memory.')
