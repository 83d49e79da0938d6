"""Fitting a user's imagery to what a model was trained on, or saying why it does not fit."""

import re
from collections.abc import Callable, Sequence

import numpy as np
from rasterio.windows import Window

from ..checkpoints.card import ModelCard
from ..common.errors import InputError, format_list, logger
from ..geo.measure import ground_resolution
from ..geo.raster import Imagery, sample_values
from ..sources.band_files import EXTRA_NAME

_ADD_EXTRA = 'Give the further bands with --extra-bands, as for the training data.'
_FAR = 1.5
_TINY = 30  # times below the training data's mean
_SOURCE_WINDOWS = range(8, 8193)


def _are_sensor_bands(names: Sequence[str]) -> bool:
    return all(re.fullmatch(rf'B\d\w*|{EXTRA_NAME}\w+', name) for name in names)


def _lacks_extra_bands(imagery: Imagery, card: ModelCard) -> bool:
    return not imagery.extra_count and any(name.startswith(EXTRA_NAME) or name.endswith('DSM') for name in card.bands)


def _missing_bands_advice(imagery: Imagery, card: ModelCard) -> str:
    count, has = len(card.bands), len(imagery.bands)
    if _lacks_extra_bands(imagery, card):
        return _ADD_EXTRA
    example = ','.join(str(min(number, has)) for number in range(1, count + 1))
    advice = f'Say which to read, in that order, as with --bands {example}.'
    return f'{advice} If each file is one band, give them all, with --stack.' if has == 1 else advice


def select_bands(imagery: Imagery, card: ModelCard, are_chosen: bool) -> None:
    """``are_chosen`` if the user has selected the imagery's bands."""
    count, names = len(card.bands), imagery.band_names()
    if are_chosen:
        if len(names) != count:
            advice = f' {_ADD_EXTRA}' if _lacks_extra_bands(imagery, card) else ''
            raise InputError(
                f'--bands lists {len(names)} bands, but the model takes {count}: {format_list(card.bands)}.{advice}'
            )
    elif _are_sensor_bands(card.bands) and set(card.bands) <= set(names):
        imagery.select([imagery.bands[names.index(name)] for name in card.bands])
    elif len(names) == count:
        if _are_sensor_bands([*names, *card.bands]):
            logger.warning(
                f'{imagery.name} has the bands {format_list(names)}, but the model learnt {format_list(card.bands)}.'
            )
        if names != card.bands and sorted(names) == sorted(card.bands):
            imagery.select([imagery.bands[names.index(name)] for name in card.bands])
            logger.warning(
                f'{imagery.name} says its bands are {format_list(names)}, so they were read as {format_list(card.bands)}. '
                '--bands overrides that.'
            )
    elif imagery.count == count:
        imagery.select(range(1, count + 1))
        logger.warning(
            f'Band {count} of {imagery.name} looks like transparency, but the model reads it as {card.bands[-1]}.'
        )
    else:
        has = '1 band' if len(imagery.bands) == 1 else f'{len(imagery.bands)} bands'
        raise InputError(
            f'{imagery.name} has {has}, but the model takes {count}: {format_list(card.bands)}. '
            + _missing_bands_advice(imagery, card)
        )


def _short(value: float) -> str:
    return f'{value:.0f}' if 10 <= abs(value) < 1e9 else f'{round(float(value), 4) or value:g}'


def _warn_of_other_range(imagery: Imagery, card: ModelCard, within: Window | None) -> None:
    """As when reflectance runs to 1 in one product and to 10,000 in another."""
    values = sample_values(imagery, within=within)
    if not values.size:
        return
    low, high = card.value_range
    least, most = np.percentile(values, (2, 98))
    is_beyond = least < low - (high - low) or most > high + (high - low)
    is_tiny = max(abs(least), abs(most)) < min(np.abs(card.mean).max(), max(abs(low), abs(high))) / _TINY
    if is_beyond or is_tiny or most < low or least > high:
        logger.warning(
            f'{imagery.name} has values from {_short(values.min())} to {_short(values.max())}, but the model was '
            f'trained on {_short(low)} to {_short(high)}, so the map may be poor. Give the values that correspond to '
            'those two with --input-range LOW HIGH.'
        )


def rescale(
    imagery: Imagery, card: ModelCard, input_range: Sequence[float] | None, within: Window | None = None
) -> Callable[[np.ndarray], np.ndarray] | None:
    """The function that brings pixels into the range of the training data, if they need one.

    A sample of the values is read, from ``within`` if that is given.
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
    """How many of the network's pixels one of the scene's becomes."""
    resolution = ground_resolution(imagery.grid) if isinstance(resample, bool) else resample
    if resample is False:
        if resolution and card.resolution and not 1 / _FAR <= resolution / card.resolution <= _FAR:
            logger.warning(
                f'{imagery.name} has a ground resolution of {resolution:.3g} m, but the model was trained on '
                f'{card.resolution:.3g} m, so the map may be poor. --resample shows it to the model at that resolution.'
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
    if not 0 < factor < np.inf or any(round(length / factor) not in _SOURCE_WINDOWS for length in window):
        raise InputError(
            f"{imagery.name}'s resolution of {resolution:.3g} m is too far from the model's {card.resolution:.3g} m to "
            'resample. Use a model that was trained on similar imagery.'
        )
    return factor
