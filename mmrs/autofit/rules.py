"""The rules that read a dataset's fingerprint. Each gives its choice with the reason."""

import math
from typing import Any

import numpy as np

from .config_writer import Commented, quoted, strip_comments
from .encoders import colour_bands
from .fingerprint import Fingerprint

_NETWORK_CROP = 256  # in the pixels that the network sees
_THIN, _FINE, _BROAD = 4, 12, 24  # a class's width, in pixels
_MAX_WEIGHT = 3  # of the rarest class in the loss, over the commonest
_DOMINANT = 0.75
SMALL_DATASET = 20_000_000  # labelled pixels
_SCALES = (0.6, 0.7, 0.85, 1, 1, 1, 1.2, 1.4)


def _thinnest(data: Fingerprint) -> tuple[float, str]:
    width = float(data.class_widths[data.thinnest])
    return width, f'The thinnest class, {quoted(data.manifest.classes[data.thinnest])}, is about {width:.0f} px wide.'


def zoom(data: Fingerprint) -> Commented:
    width, fact = _thinnest(data)
    if width < _THIN:
        return Commented(2, f'{fact} The encoder would lose that, so it sees the image enlarged.')
    if width > _BROAD and data.scene_side >= 2 * _NETWORK_CROP:
        return Commented(0.5, f'{fact} At half the size nothing is lost, and a step sees four times the ground.')
    return Commented(1, f'{fact} That suits the encoder as it is.')


def strides(data: Fingerprint, zoom: float) -> Commented:
    if _thinnest(data)[0] * zoom < 2 * _FINE:
        return Commented((2, 4, 8, 16, 32), 'Thin objects need a decoder that reaches half of the full size.')
    return Commented((4, 8, 16, 32), 'The objects are broad, so the decoder stops at a quarter of the full size.')


def crop(data: Fingerprint, zoom: float) -> Commented:
    step, usual = round(32 / zoom), round(_NETWORK_CROP / zoom)
    if data.scene_side >= usual:
        return Commented(usual, f'That is {_NETWORK_CROP} px after the zoom.')
    side = max(data.scene_side // step, 2) * step
    return Commented(side, f'The scenes are about {data.scene_side} px across, so a larger crop would be padding.')


def is_rgb_photo(data: Fingerprint) -> bool:
    """As the images are that the encoder was trained on."""
    return (
        data.manifest.dtype == 'uint8'
        and len(data.manifest.bands) == 3
        and None not in colour_bands(data.manifest.bands)
    )


def frozen_stride(data: Fingerprint, is_slow: bool) -> Commented:
    is_rgb = is_rgb_photo(data)
    if is_rgb and is_slow:
        return Commented(4, "The encoder's first layers suit photos as they are. Training them would cost many steps.")
    return Commented(
        0, 'The whole encoder is trained.' if is_rgb else "The encoder's first layers must learn these bands."
    )


def class_chances(data: Fingerprint) -> Commented:
    """The share of the windows that are put on each class."""
    shares, commonest = data.shares, int(data.shares.argmax())
    weights = shares**0.25
    if shares[commonest] > _DOMINANT and np.count_nonzero(shares) > 1:
        weights[commonest], sought = 0, 0.7
        name = quoted(data.manifest.classes[commonest])
        reason = f'{shares[commonest]:.0%} of the labels are {name}, so most windows are put on the other classes.'
    else:
        sought, reason = 0.4, 'Some windows are put on a class, and rare classes get more than their share.'
    if data.labelled_pixels < data.scene_pixels * _DOMINANT:
        weights, sought = shares**0.5, 1
        reason = 'Much of the ground has no labels, so every window is put on some, and on rare classes more often.'
    return Commented([round(float(chance), 3) for chance in sought * weights / weights.sum()], reason)


def loss_balance(data: Fingerprint) -> Commented:
    """The exponent of ``MaskedCrossEntropyLoss``."""
    present = data.shares[data.shares > 0] + 0.01
    ratio = present.max() / present.min()
    balance = min(0.7, math.log(_MAX_WEIGHT) / math.log(ratio)) if ratio > 1 else 0.7
    reason = f'The rarest class weighs up to {_MAX_WEIGHT} times the commonest. More would inflate its area.'
    return Commented(round(balance, 2), reason)


def classifier_start(data: Fingerprint) -> dict[str, Any]:
    """The settings for a head, if it needs any."""
    if data.shares.max() <= _DOMINANT:
        return {}
    prior = {'type': 'ClassPrior', 'shares': [round(float(share), 3) for share in data.shares]}
    reason = 'The classifier starts by expecting the commonest class, so the features learn to find the others.'
    return {'init_cfg': Commented(prior, reason)}


def _jitter(data: Fingerprint) -> Commented:
    bands = data.manifest.bands
    is_photo = data.manifest.dtype == 'uint8' and len(bands) in (3, 4) and colour_bands(bands).count(None) < 2
    if is_photo:
        amounts = 0.2, 0.2, 0.8, 0.15
        reason = "A photo's colours depend on the camera and the day, more than its brightness does."
    elif len(bands) == 1:
        amounts, reason = (0.3, 0.3, 0, 0), 'With one band, shape and texture must decide.'
    else:
        amounts, reason = (0.15, 0.1, 0.1, 0.1), 'The spectrum tells the classes apart, so it is hardly changed.'
    names = ('brightness', 'contrast', 'saturation', 'tint')
    return Commented({'type': 'BandJitter', **dict(zip(names, amounts, strict=True))}, reason)


def _window(data: Fingerprint, crop: Commented | int) -> dict[str, Any]:
    return {
        'type': 'LoadRandomWindow',
        'crop_size': crop,
        'cat_max_ratio': 0.75 if data.shares.max() <= _DOMINANT else 1.0,
        'mosaic': Commented(2, 'A small batch then sees more places, which steadies its gradient and BatchNorm.'),
        'mosaic_prob': 0.75,
    }


def plain_pipeline(data: Fingerprint, crop: int) -> list[Any]:
    """The training's windows, with their pixels as the files have them."""
    return [strip_comments(_window(data, crop)), {'type': 'RandomSymmetry'}, {'type': 'PackSegInputs'}]


def pipeline(data: Fingerprint, crop: Commented) -> list[Any]:
    scales = Commented(_SCALES, 'Resampling blurs, so many windows stay as sharp as prediction will see them.')
    window = {**_window(data, crop), 'scales': scales}
    steps = [window, _jitter(data), {'type': 'RandomSymmetry'}]
    if data.labelled_pixels < SMALL_DATASET:
        reason = f'{data.labelled_pixels:,} labelled pixels are soon learned by heart, so they come at every angle.'
        steps.append(Commented({'type': 'RandomAngle', 'prob': 0.5}, reason))
    return [*steps, {'type': 'PackSegInputs'}]
