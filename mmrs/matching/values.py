"""Bringing a scene's values to the units of a model or of other scenes, and noticing when they are in others."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..common.errors import format_list
from ..geo.bands import Band
from ..geo.products import Units
from .description import PERCENTILES, ImageryDescription

_PLAIN: Units = (1.0, 0.0)  # what GDAL takes a band without tags to have
_MAX_PLAUSIBLE_DISTANCE = 0.6  # by `_distance`, values that differ by a factor of four


@dataclass(frozen=True)
class Conversion:
    """A linear change of each band's stored values."""

    gains: tuple[float, ...]
    biases: tuple[float, ...]
    dtype: str

    def exact(self, values: np.ndarray) -> np.ndarray:
        """Convert (bands, ...) values, without rounding them to the dtype."""
        shape = (-1, *[1] * (values.ndim - 1))
        return values * np.reshape(self.gains, shape) + np.reshape(self.biases, shape)

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        converted = np.empty(pixels.shape, self.dtype)
        for out, band, gain, bias in zip(converted, pixels, self.gains, self.biases, strict=True):
            with np.errstate(over='ignore', invalid='ignore'):  # nodata may be NaN, or near the type's limits
                values = band.astype(np.float64) * gain + bias
                if out.dtype.kind != 'f':
                    values = np.rint(values).clip(np.iinfo(out.dtype).min, np.iinfo(out.dtype).max)
                out[:] = values
        return converted

    def select(self, indices: Sequence[int]) -> 'Conversion':
        gains, biases = (tuple(side[index] for index in indices) for side in (self.gains, self.biases))
        return Conversion(gains, biases, self.dtype)


@dataclass(frozen=True)
class ValueMatch:
    """How a scene's stored values become the target's."""

    conversion: Conversion | None = None
    is_unconfirmed: bool = False  # whether only one side declares its units, and the other's were guessed

    @property
    def outcome(self) -> str:
        """What was done, for a message that has given the units of both sides."""
        if not self.is_unconfirmed:
            return 'The values were converted.'
        done = 'Only the offset was converted' if self.conversion else 'The stored values were used as they are'
        return f'{done}, which is a guess from their percentiles. To be sure, tag every file with its scale and offset.'


def measure_percentiles(values: np.ndarray) -> np.ndarray:
    """Return the (bands, ``PERCENTILES``) of (bands, N) values. Without any value, the result is empty."""
    return np.percentile(values.astype(np.float64), PERCENTILES, axis=1).T if values.size else np.empty((0, 0))


def format_units(bands: Sequence[Band]) -> str:
    """Return the bands' units for a message, as in 'scale 0.0001 and offset -0.1 (-1000 in stored values)'."""

    def format_one(units: Units | None) -> str:
        if units is None:
            return 'no scale or offset'
        scale, offset = units
        stored = f' ({offset / scale:.6g} in stored values)' if offset and scale != 1 else ''
        return f'scale {scale:g} and offset {offset:g}{stored}'

    return format_list(dict.fromkeys(format_one(band.units) for band in bands), 3)


def _format_value(value: float) -> str:
    return f'{value:.0f}' if 100 <= abs(value) < 1e9 else f'{value:.3g}'


def format_ranges(percentiles: np.ndarray, bands: Sequence[Band], indices: Sequence[int]) -> str:
    """Return the usual values of some bands, from the 2nd to the 98th percentile, as in 'VV -24 to -0.2'."""
    low, high = percentiles[:, 0], percentiles[:, -1]
    return format_list((f'{bands[i].name} {_format_value(low[i])} to {_format_value(high[i])}' for i in indices), 4)


def _are_same(left: Units | None, right: Units | None) -> bool:
    """Tell whether units are equal, to the precision of tags that were stored as float32."""
    if left is None or right is None:
        return left == right
    return all(math.isclose(one, other, rel_tol=1e-6) for one, other in zip(left, right, strict=True))


def have_same_units(bands: Sequence[Band], others: Sequence[Band]) -> bool:
    return all(_are_same(band.units, other.units) for band, other in zip(bands, others, strict=True))


def _make_conversion(pairs: Sequence[tuple[Units, Units]], dtype: str) -> Conversion:
    gains = tuple(float(f'{scale / new_scale:.12g}') for (scale, _), (new_scale, _) in pairs)
    biases = tuple(float(f'{(offset - new_offset) / new_scale:.12g}') for (_, offset), (new_scale, new_offset) in pairs)
    return Conversion(gains, biases, dtype)


def _distance(percentiles: np.ndarray, reference: np.ndarray) -> float:
    """Return how far apart two sets of percentiles are, from 0 if they are equal to 1 if one dwarfs the other."""
    total = np.abs(percentiles).sum(1) + np.abs(reference).sum(1)
    return float(np.mean(np.abs(percentiles - reference).sum(1) / np.where(total, total, 1)))


def match_values(
    bands: Sequence[Band], sample: Callable[[], np.ndarray], target: ImageryDescription, dtype: str
) -> ValueMatch:
    """Work out the conversion from a scene's stored values to the target's, in ``dtype``.

    A side without tags may hold real values, or stored ones whose tags were lost, with the other side's offset or none.
    So if only one side declares its units, the scene's percentiles, which ``sample`` returns, decide.
    """
    units = [(band.units, other.units) for band, other in zip(bands, target.bands, strict=True)]
    is_one_sided = np.array([(own is None) != (other is None) for own, other in units])

    def convert(assume: Callable[[Units], Units]) -> Conversion | None:
        """Return the conversion if a band without tags has the units that ``assume`` gives from its counterpart's."""
        pairs = [(own or assume(other or _PLAIN), other or assume(own or _PLAIN)) for own, other in units]
        if all(_are_same(*pair) for pair in pairs):
            return None
        return _make_conversion([(_PLAIN, _PLAIN) if _are_same(*pair) else pair for pair in pairs], dtype)

    as_stored = convert(lambda declared: declared)
    if not is_one_sided.any() or not (stored := sample()).size or not target.percentiles:
        return ValueMatch(as_stored, bool(is_one_sided.any()))

    def measure(conversion: Conversion | None) -> float:
        values = conversion.exact(stored) if conversion else stored
        return _distance(values[is_one_sided], np.array(target.percentiles)[is_one_sided])

    literal = convert(lambda declared: _PLAIN)
    guess = min(as_stored, convert(lambda declared: (declared[0], 0.0)), key=measure)
    if measure(literal) <= max(measure(guess), _MAX_PLAUSIBLE_DISTANCE):
        return ValueMatch(literal)
    return ValueMatch(guess, is_unconfirmed=True)


def find_unlike_bands(percentiles: np.ndarray, reference: np.ndarray, is_one_scene: bool = False) -> list[int]:
    """Return the bands whose values suggest other units than the reference's, such as linear power against decibels.

    Land cover alone can move a few bands far, as water does infrared. So either most bands must be far off, or one very
    far. If the reference ``is_one_scene``, which may be all water, only very far counts.
    """
    if not percentiles.size or not reference.size:
        return []
    low, _, median, upper, high = percentiles.T
    usual_low, usual_lower, _, usual_upper, usual_high = reference.T
    usual_size, size = (np.abs(usual_lower) + np.abs(usual_upper)) / 2, np.maximum(np.abs(low), np.abs(high))
    spread = np.maximum(usual_high - usual_low, usual_size)
    excess = np.maximum(median - usual_high, usual_low - median)  # how far the median is outside the usual values
    has_spread = spread > 0
    # Decibels are negative, and the power that they stand for is small and positive.
    is_other_sign = ((low >= 0) & (usual_upper < 0) & (size < usual_size / 2)) | (
        (usual_low >= 0) & (upper < 0) & (excess > spread)
    )
    is_very_far = is_other_sign | (has_spread & (excess > 30 * spread)) | ((size > 0) & (size < usual_size / 300))
    is_very_far |= (high > low) & (high - low < (usual_high - usual_low) / 1000)  # all squeezed against an offset
    is_far = is_very_far | (has_spread & (excess > spread)) | (size < usual_size / 30)
    is_far |= (size < usual_size / 5) & (high < usual_low)
    if is_one_scene:
        return np.flatnonzero(is_very_far).tolist() if is_very_far.mean() >= 0.5 else []
    return np.flatnonzero(is_far if is_far.mean() > 0.5 else is_very_far).tolist()
