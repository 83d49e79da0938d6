"""Matching imagery to a model's bands, value range and resolution, or saying why it does not match."""

import re
from collections.abc import Callable, Sequence

import numpy as np
from rasterio.windows import Window

from ..checkpoints.card import ModelCard
from ..common.errors import InputError, format_list, logger, plural
from ..geo.measure import ground_resolution
from ..geo.raster import Imagery, sample_values
from ..sources.band_files import EXTRA_BAND_PREFIX

_EXTRA_BANDS_ADVICE = 'The model was trained with extra bands. Pass the matching files with --extra-bands.'
_INPUT_RANGE_ADVICE = "Pass this imagery's value range as --input-range LOW HIGH, to rescale it to the model's."
_MAX_RESOLUTION_RATIO = 1.5  # between the scene's resolution and the model's, before a warning
_MAX_VALUE_RATIO = 30  # between the training mean and the scene's values, before a warning
_VALID_WINDOW_SIDES = range(8, 8193)  # in the scene's pixels, before resampling


def _are_sensor_bands(names: Sequence[str]) -> bool:
    """Return whether every name is a numbered satellite band, such as B04 or B8A, or an extra band."""
    return all(re.fullmatch(rf'B\d\w*|{EXTRA_BAND_PREFIX}\w+', name) for name in names)


def _lacks_extra_bands(imagery: Imagery, card: ModelCard) -> bool:
    return not imagery.num_extra_bands and any(
        name.startswith(EXTRA_BAND_PREFIX) or name.endswith('DSM') for name in card.bands
    )


def _band_count_advice(imagery: Imagery, card: ModelCard) -> str:
    count, available = len(card.bands), len(imagery.bands)
    if _lacks_extra_bands(imagery, card):
        return _EXTRA_BANDS_ADVICE
    example = ','.join(str(min(number, available)) for number in range(1, count + 1))
    advice = f'Choose the bands and their order, for example --bands {example}.'
    return f'{advice} If each file is one band, give them all, with --stack.' if available == 1 else advice


def select_bands(imagery: Imagery, card: ModelCard, is_explicit: bool) -> None:
    """Select and order the imagery's bands for the model. ``is_explicit`` means that ``--bands`` chose them."""
    count, names = len(card.bands), imagery.band_names()
    if is_explicit:
        if len(names) != count:
            advice = f' {_EXTRA_BANDS_ADVICE}' if _lacks_extra_bands(imagery, card) else ''
            raise InputError(
                f'--bands lists {plural(len(names), "band")}, but the model takes {count}: '
                f'{format_list(card.bands)}.{advice}'
            )
    elif _are_sensor_bands(card.bands) and set(card.bands) <= set(names):
        imagery.select([imagery.bands[names.index(name)] for name in card.bands])
    elif len(names) == count:
        if _are_sensor_bands([*names, *card.bands]):
            logger.warning(
                f'{imagery.name} has the bands {format_list(names)}, '
                f'but the model was trained on {format_list(card.bands)}.'
            )
        if names != card.bands and sorted(names) == sorted(card.bands):
            imagery.select([imagery.bands[names.index(name)] for name in card.bands])
            logger.warning(
                f'{imagery.name} says its bands are {format_list(names)}, '
                f'so they were reordered to {format_list(card.bands)}. '
                'Pass --bands for another order.'
            )
    elif imagery.count == count:
        imagery.select(range(1, count + 1))
        logger.warning(
            f'Band {count} of {imagery.name} looks like an alpha band, but the model reads it as {card.bands[-1]}.'
        )
    else:
        raise InputError(
            f'{imagery.name} has {plural(len(names), "band")}, but the model takes {count}: {format_list(card.bands)}. '
            + _band_count_advice(imagery, card)
        )


def _format_value(value: float) -> str:
    return f'{value:.0f}' if 10 <= abs(value) < 1e9 else f'{round(float(value), 4) or value:g}'


def _warn_if_range_differs(imagery: Imagery, card: ModelCard, within: Window | None) -> None:
    """Warn if the values seem scaled differently from the training data, such as 0-1 against 0-10,000."""
    values = sample_values(imagery, within=within)
    if not values.size:
        return
    low, high = card.value_range
    p2, p98 = np.percentile(values, (2, 98))
    is_far_outside = p2 < low - (high - low) or p98 > high + (high - low)
    is_tiny = max(abs(p2), abs(p98)) < min(np.abs(card.mean).max(), max(abs(low), abs(high))) / _MAX_VALUE_RATIO
    if is_far_outside or is_tiny or p98 < low or p2 > high:
        logger.warning(
            f'{imagery.name} has values from {_format_value(values.min())} to {_format_value(values.max())}, '
            f'but the model was trained on {_format_value(low)} to {_format_value(high)}, so the map may be poor. '
            + _INPUT_RANGE_ADVICE
        )


def make_rescaler(
    imagery: Imagery, card: ModelCard, input_range: Sequence[float] | None, within: Window | None = None
) -> Callable[[np.ndarray], np.ndarray] | None:
    """Return a function that clips pixels to ``input_range``, and maps that linearly onto the training range.

    If ``input_range`` is None, return None after checking the imagery: a different dtype is an error, and values
    (sampled from the window ``within``) that do not fit the training range give a warning.
    """
    if input_range is None:
        if imagery.dtype != card.dtype and not (imagery.dtype.startswith('float') and card.dtype.startswith('float')):
            raise InputError(
                f'{imagery.name} is {imagery.dtype}, '
                f'but the model was trained on {card.dtype} from {card.value_range[0]:g} '
                f'to {card.value_range[1]:g}. {_INPUT_RANGE_ADVICE}'
            )
        if imagery.dtype != 'uint8':
            _warn_if_range_differs(imagery, card, within)
        return None
    (low, high), (new_low, new_high) = input_range, card.value_range
    if not -np.inf < low < high < np.inf:
        raise InputError(f'--input-range {low:g} {high:g} must be a lower value and then a higher one.')
    return lambda pixels: (
        (pixels.astype(np.float32).clip(low, high) - low) * ((new_high - new_low) / (high - low)) + new_low
    )


def resampling_factor(imagery: Imagery, card: ModelCard, window: Sequence[int], resample: bool | float) -> float:
    """Return how many of the network's pixels span one pixel of the scene.

    ``resample`` is False for a factor of 1, True to take the scene's resolution from its georeference, or that
    resolution in metres per pixel.
    """
    resolution = ground_resolution(imagery.grid) if isinstance(resample, bool) else resample
    if resample is False:
        ratio = resolution / card.resolution if resolution and card.resolution else 1
        if max(ratio, 1 / ratio) > _MAX_RESOLUTION_RATIO:
            logger.warning(
                f'{imagery.name} has a ground resolution of {resolution:.3g} m, but the model was trained on '
                f'{card.resolution:.3g} m, so the map may be poor. '
                "Pass --resample to predict at the model's resolution."
            )
        return 1
    if not card.resolution:
        raise InputError(
            "The model's training data had no georeference, so there is no resolution to resample to. "
            'Leave --resample out.'
        )
    if resolution is None:
        raise InputError(
            f'{imagery.name} has no CRS, so its pixel size is not known. Give it in metres, for example --resample 0.3.'
        )
    factor = resolution / card.resolution
    if not 0 < factor < np.inf or any(round(length / factor) not in _VALID_WINDOW_SIDES for length in window):
        raise InputError(
            f"{imagery.name}'s resolution of {resolution:.3g} m is too far from the model's {card.resolution:.3g} m to "
            'resample. Use a model that was trained on similar imagery.'
        )
    return factor
