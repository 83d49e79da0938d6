"""Matching imagery to a model's bands, value range and resolution, or saying why it does not match."""

import functools
import re
from collections.abc import Callable, Sequence

import numpy as np
from rasterio.windows import Window

from ..checkpoints.card import ModelCard, accepts_dtype
from ..common.advice import advise
from ..common.errors import InputError, format_list, logger, plural
from ..geo.bands import Band
from ..geo.measure import ground_resolution
from ..geo.raster import Imagery, sample_values
from ..matching.bands import EXTRA_BAND_PREFIX, SceneBands, find_by_name, format_bands, judge_bands, match_bands
from ..matching.description import ImageryDescription
from ..matching.values import find_unlike_bands, format_ranges, format_units, match_values, measure_percentiles
from ..sources.harmonise import MAX_RESOLUTION_RATIO

_INPUT_RANGE_ADVICE = "Pass this imagery's value range as --input-range LOW HIGH, to rescale it to the model's."
_OTHER_RANGE_ADVICE = 'If they only span another range, pass that as --input-range LOW HIGH.'
_MAX_VALUE_RATIO = 30  # between the training mean and the scene's values, before a warning
_VALID_WINDOW_SIDES = range(8, 8193)  # in the scene's pixels, before resampling


def _advise_extra_bands() -> str:
    remedy = advise('Pass the matching files with --extra-bands.', 'Give an image of a dataset prepared with them.')
    return f'The model was trained with extra bands. {remedy}'


def _are_sensor_bands(names: Sequence[str]) -> bool:
    """Return whether every name is a numbered satellite band, such as B04 or B8A, or an extra band."""
    return all(re.fullmatch(rf'B\d\w*|{EXTRA_BAND_PREFIX}\w+', name) for name in names)


def _lacks_extra_bands(imagery: Imagery, card: ModelCard) -> bool:
    return not imagery.num_extra_bands and any(
        name.startswith(EXTRA_BAND_PREFIX) or name.endswith('DSM') for name in card.bands
    )


def _format_flag(numbers: Sequence[int], imagery: Imagery) -> str:
    own = [number for number in numbers if number <= imagery.count - imagery.num_extra_bands]
    return f'--bands {",".join(map(str, own))}'


def _missing_bands_error(imagery: Imagery, card: ModelCard) -> InputError:
    count, available = len(card.bands), len(imagery.bands)
    target = card.description or ImageryDescription([Band(name, 0) for name in card.bands])
    if _lacks_extra_bands(imagery, card):
        advice = _advise_extra_bands()
    elif numbers := find_by_name(SceneBands.of(imagery), target):
        advice = f'If those names are right, pass {_format_flag(numbers, imagery)}.'
    else:
        advice = "To say which band to read for each of the model's, list their numbers as --bands."
        advice += advise(' If each file is one band, give them all, with --stack.') if available == 1 < count else ''
    return InputError(
        f'{imagery.name} has {plural(available, "band")} ({format_bands(imagery.selected_bands)}), but the model takes '
        f'{count}: {format_bands(target.bands)}. {advice}'
    )


def _check_chosen_bands(imagery: Imagery, card: ModelCard) -> None:
    """Check the bands that ``--bands`` chose, and warn if their names or the model's memory speak against them."""
    count, chosen = len(card.bands), list(imagery.bands)
    if len(chosen) != count:
        advice = f' {_advise_extra_bands()}' if _lacks_extra_bands(imagery, card) else ''
        raise InputError(
            f'--bands lists {plural(len(chosen), "band")}, but the model takes {count}: '
            f'{format_list(card.bands)}.{advice}'
        )
    if not (target := card.description):
        return
    offered = SceneBands.of(imagery)
    match = match_bands(offered, target)
    is_remembered = offered.band_count == target.band_count and match and not match.is_by_name
    is_plain = [band.number for band in target.bands] == list(range(1, count + 1))
    is_sure = not any(band.is_guess for band in (*offered.bands, *target.bands))
    if (is_sure and judge_bands(offered, chosen, target.bands).is_doubtful) or (
        match and match.numbers != chosen and is_remembered and not is_plain
    ):
        advice = f' Those are {_format_flag(match.numbers, imagery)}.' if match and match.numbers != chosen else ''
        logger.warning(
            f'--bands gives the model {format_bands(imagery.selected_bands)} of {imagery.name}, but it was trained on '
            f'{format_bands(target.bands)}.{advice}'
        )


def _select_described_bands(imagery: Imagery, card: ModelCard, target: ImageryDescription) -> str | None:
    offered, own = SceneBands.of(imagery), format_bands(imagery.selected_bands)
    match = match_bands(offered, target)
    if not match or match.is_wrong:
        raise _missing_bands_error(imagery, card)
    imagery.select(match.numbers)
    flag, wanted = _format_flag(match.numbers, imagery), format_bands(target.bands)
    is_as_trained = match.numbers == [band.number for band in target.bands] and offered.band_count == target.band_count
    if match.is_doubtful:
        logger.warning(
            f'{imagery.name} says its bands are {own}, but the model was trained on {wanted}. They were read as by '
            f"{flag}, which is a guess, so the map may be poor. Pass --bands to say which are the model's."
        )
    elif is_as_trained:
        return f'Reading {flag}, as in training' if match.numbers != offered.selected else None
    elif match.numbers != offered.selected and (match.is_by_name or len(match.numbers) == len(offered.selected)):
        logger.warning(
            f'{imagery.name} says its bands are {own}, so they were reordered to {wanted}, as by {flag}. '
            'Pass --bands for another order.'
        )
    elif match.numbers != offered.selected:
        _warn_of_alpha(imagery, card)
    return None


def _warn_of_alpha(imagery: Imagery, card: ModelCard) -> None:
    logger.warning(
        f'Band {len(card.bands)} of {imagery.name} looks like an alpha band, '
        f'but the model reads it as {card.bands[-1]}.'
    )


def _select_undescribed_bands(imagery: Imagery, card: ModelCard) -> None:
    """Select the bands for a model without a description, whose names came from colour tags and file names alone."""
    thermal = [band.number for band in imagery.all_bands if band.is_thermal]
    imagery.select(sorted({*imagery.bands, *thermal}))
    count, names = len(card.bands), [band.plain_name for band in imagery.selected_bands]
    if _are_sensor_bands(card.bands) and set(card.bands) <= set(names):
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
        _warn_of_alpha(imagery, card)
    else:
        raise _missing_bands_error(imagery, card)


def select_bands(imagery: Imagery, card: ModelCard, is_explicit: bool) -> str | None:
    """Select and order the imagery's bands for the model. ``is_explicit`` means that ``--bands`` chose them.

    Return a note if they are those that ``--bands`` chose for training.
    """
    if is_explicit:
        _check_chosen_bands(imagery, card)
    elif target := card.description:
        return _select_described_bands(imagery, card, target)
    else:
        _select_undescribed_bands(imagery, card)
    return None


def _format_value(value: float) -> str:
    return f'{value:.0f}' if 10 <= abs(value) < 1e9 else f'{round(float(value), 4) or value:g}'


def _warn_if_range_differs(imagery: Imagery, card: ModelCard, values: np.ndarray) -> bool:
    """Warn, and return True, if sampled values lie off the training data's range, such as 0-1 against 0-10,000."""
    if not values.size:
        return False
    low, high = card.value_range
    p2, p98 = np.percentile(values, (2, 98))
    is_far_outside = p2 < low - (high - low) or p98 > high + (high - low)
    is_tiny = max(abs(p2), abs(p98)) < min(np.abs(card.mean).max(), max(abs(low), abs(high))) / _MAX_VALUE_RATIO
    if differs := bool(is_far_outside or is_tiny or p98 < low or p2 > high):
        logger.warning(
            f'{imagery.name} has values from {_format_value(values.min())} to {_format_value(values.max())}, '
            f'but the model was trained on {_format_value(low)} to {_format_value(high)}, so the map may be poor. '
            + _INPUT_RANGE_ADVICE
        )
    return differs


def _warn_of_unapplied_offset(imagery: Imagery, card: ModelCard, percentiles: np.ndarray) -> None:
    """Warn a model without a description about an offset, if the values would be more like its own without it."""
    offsets = np.array([band.offset / band.scale if band.scale else 0 for band in imagery.selected_bands])
    means = percentiles[:, 1:-1].mean(1) if percentiles.size else np.array(card.mean)
    if np.abs(means + offsets - card.mean).sum() < np.abs(means - card.mean).sum() / 2:
        logger.warning(
            f'{imagery.name} declares {format_units(imagery.selected_bands)}. This model does not record the units of '
            'its training data, so the offset was not applied, and the map may be poor. Prepare and train again.'
        )


def _require_same_dtype(imagery: Imagery, card: ModelCard) -> None:
    if not accepts_dtype(card.dtype, imagery.dtype):
        raise InputError(
            f'{imagery.name} is {imagery.dtype}, '
            f'but the model was trained on {card.dtype} from {card.value_range[0]:g} '
            f'to {card.value_range[1]:g}. {_INPUT_RANGE_ADVICE}'
        )


def _match_units(imagery: Imagery, card: ModelCard, within: Window | None) -> Callable[[np.ndarray], np.ndarray] | None:
    """Return the conversion to the model's units, if there is one, after checking the values that it gives."""
    values = functools.cache(lambda: sample_values(imagery, within=within))
    sample = functools.cache(lambda: measure_percentiles(values()))
    bands, target = imagery.selected_bands, card.description
    if not target or not target.percentiles:
        _require_same_dtype(imagery, card)
        if imagery.dtype != 'uint8':
            _warn_if_range_differs(imagery, card, values())
        if any(band.offset for band in bands):
            _warn_of_unapplied_offset(imagery, card, sample())
        return None
    match = match_values(bands, sample, target, card.dtype)
    sides = f'{imagery.name} declares {format_units(bands)}, and the training data had {format_units(target.bands)}.'
    is_declared = any(band.units for band in (*bands, *target.bands))
    if not is_declared:
        _require_same_dtype(imagery, card)
    if not match.conversion and imagery.dtype == card.dtype == 'uint8':  # a photo of snow or sea is no mistake
        percentiles = np.empty(0)
    else:
        percentiles = match.conversion.exact(sample()) if match.conversion and sample().size else sample()
    unlike = find_unlike_bands(percentiles, reference := np.array(target.percentiles))
    if unlike and match.is_unconfirmed and not match.conversion:
        _require_same_dtype(imagery, card)
    if match.conversion or match.is_unconfirmed:
        logger.warning(f'{sides} {match.outcome}')
    if unlike and (match.conversion or not _warn_if_range_differs(imagery, card, values())):
        logger.warning(
            f'The values of {imagery.name} ({format_ranges(percentiles, bands, unlike)}) are unlike those that the '
            f'model was trained on ({format_ranges(reference, target.bands, unlike)}), so the map may be poor. Convert '
            f'them if they are in other units, such as linear power against decibels. {_OTHER_RANGE_ADVICE}'
        )
    return match.conversion


def make_rescaler(
    imagery: Imagery, card: ModelCard, input_range: Sequence[float] | None, within: Window | None = None
) -> Callable[[np.ndarray], np.ndarray] | None:
    """Return a function that clips pixels to ``input_range``, and maps that linearly onto the training range.

    If ``input_range`` is None, the function converts the imagery's declared units to the model's, and is None if there
    is nothing to convert. Values, sampled from the window ``within``, that are unlike those of training give a warning.
    """
    if input_range is None:
        return _match_units(imagery, card, within)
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
        trained = [card.resolution or 0, *(card.description.resolutions if card.description else ())]
        lowest, highest = min(trained) / MAX_RESOLUTION_RATIO, max(trained) * MAX_RESOLUTION_RATIO
        if resolution and card.resolution and not lowest <= resolution <= highest:
            logger.warning(
                f'{imagery.name} has a ground resolution of {resolution:.3g} m, but the model was trained on '
                f'{card.resolution:.3g} m, so the map may be poor. '
                + advise("Pass --resample to predict at the model's resolution.", 'Resample it first.')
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
