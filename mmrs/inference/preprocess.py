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

_EXTRA_BANDS_ADVICE = 'Give the further bands with --extra-bands, as for the training data.'
_MAX_RESOLUTION_RATIO = 1.5  # between the scene's resolution and the model's, before a warning
_MAX_VALUE_RATIO = 30  # values this many times below the training mean are taken for other units
_WINDOW_SIDES = range(8, 8193)  # the sides that a resampled window may have in the scene


def _are_sensor_bands(names: Sequence[str]) -> bool:
    return all(re.fullmatch(rf'B\d\w*|{EXTRA_BAND_PREFIX}\w+', name) for name in names)


def _lacks_extra_bands(imagery: Imagery, card: ModelCard) -> bool:
    return not imagery.extra_count and any(
        name.startswith(EXTRA_BAND_PREFIX) or name.endswith('DSM') for name in card.bands
    )


def _missing_bands_advice(imagery: Imagery, card: ModelCard) -> str:
    count, available = len(card.bands), len(imagery.bands)
    if _lacks_extra_bands(imagery, card):
        return _EXTRA_BANDS_ADVICE
    example = ','.join(str(min(number, available)) for number in range(1, count + 1))
    advice = f'Say which bands to read, and in which order, as with --bands {example}.'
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
                '--bands overrides that.'
            )
    elif imagery.count == count:
        imagery.select(range(1, count + 1))
        logger.warning(
            f'Band {count} of {imagery.name} looks like transparency, but the model reads it as {card.bands[-1]}.'
        )
    else:
        raise InputError(
            f'{imagery.name} has {plural(len(names), "band")}, but the model takes {count}: {format_list(card.bands)}. '
            + _missing_bands_advice(imagery, card)
        )


def _format_value(value: float) -> str:
    return f'{value:.0f}' if 10 <= abs(value) < 1e9 else f'{round(float(value), 4) or value:g}'


def _warn_of_other_range(imagery: Imagery, card: ModelCard, within: Window | None) -> None:
    """Warn if the values are in other units than the training data, such as reflectance to 1 and to 10,000."""
    values = sample_values(imagery, within=within)
    if not values.size:
        return
    low, high = card.value_range
    p2, p98 = np.percentile(values, (2, 98))
    is_beyond = p2 < low - (high - low) or p98 > high + (high - low)
    is_tiny = max(abs(p2), abs(p98)) < min(np.abs(card.mean).max(), max(abs(low), abs(high))) / _MAX_VALUE_RATIO
    if is_beyond or is_tiny or p98 < low or p2 > high:
        logger.warning(
            f'{imagery.name} has values from {_format_value(values.min())} to {_format_value(values.max())}, '
            f'but the model was trained on {_format_value(low)} to {_format_value(high)}, so the map may be poor. '
            'Give the values that correspond to those two with --input-range LOW HIGH.'
        )


def rescale(
    imagery: Imagery, card: ModelCard, input_range: Sequence[float] | None, within: Window | None = None
) -> Callable[[np.ndarray], np.ndarray] | None:
    """Return a function that maps ``input_range`` onto the training data's range, or None without one.

    Without ``input_range``, a sample of the values, from ``within`` if that is given, is checked against that range.
    """
    if input_range is None:
        if imagery.dtype != card.dtype and not (imagery.dtype.startswith('float') and card.dtype.startswith('float')):
            raise InputError(
                f'{imagery.name} is {imagery.dtype}, '
                f'but the model was trained on {card.dtype} from {card.value_range[0]:g} '
                f'to {card.value_range[1]:g}. Give the values that correspond to those two with --input-range LOW HIGH.'
            )
        if imagery.dtype != 'uint8':
            _warn_of_other_range(imagery, card, within)
        return None
    (low, high), (new_low, new_high) = input_range, card.value_range
    if not -np.inf < low < high < np.inf:
        raise InputError(f'--input-range {low:g} {high:g} must be a lower value and then a higher one.')
    return lambda pixels: (
        (pixels.astype(np.float32).clip(low, high) - low) * ((new_high - new_low) / (high - low)) + new_low
    )


def resampling_factor(imagery: Imagery, card: ModelCard, window: Sequence[int], resample: bool | float) -> float:
    """Return how many of the network's pixels span one pixel of the scene. It is 1 without ``resample``."""
    resolution = ground_resolution(imagery.grid) if isinstance(resample, bool) else resample
    if resample is False:
        ratio = resolution / card.resolution if resolution and card.resolution else 1
        if max(ratio, 1 / ratio) > _MAX_RESOLUTION_RATIO:
            logger.warning(
                f'{imagery.name} has a ground resolution of {resolution:.3g} m, but the model was trained on '
                f'{card.resolution:.3g} m, so the map may be poor. --resample predicts at that resolution.'
            )
        return 1
    if not card.resolution:
        raise InputError(
            "The model's training data had no georeference, so there is no resolution to resample to. "
            'Leave --resample out.'
        )
    if resolution is None:
        raise InputError(
            f'{imagery.name} has no CRS, so its resolution is not known. Give it in metres, as with --resample 0.3.'
        )
    factor = resolution / card.resolution
    if not 0 < factor < np.inf or any(round(length / factor) not in _WINDOW_SIDES for length in window):
        raise InputError(
            f"{imagery.name}'s resolution of {resolution:.3g} m is too far from the model's {card.resolution:.3g} m to "
            'resample. Use a model that was trained on similar imagery.'
        )
    return factor
