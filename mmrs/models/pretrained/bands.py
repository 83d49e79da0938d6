"""Matching the bands that weights were trained on to a dataset's, by name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from ...common.errors import InputError, format_list, plural
from ...geo.spectrum import common_name, guess_sensor, simplify_band

RGB = ('R', 'G', 'B')


def _common_names(bands: Sequence[str]) -> list[str]:
    """Return each band's name in the spectrum, such as 'red' or 'nir', or its own name if that is not known."""
    sensor = guess_sensor(bands)
    return [common_name(band, sensor) or simplify_band(band) for band in bands]


def find_rgb_bands(bands: Sequence[str]) -> list[int | None]:
    """Return the indices of red, green and blue, with None for a colour that no band name identifies."""
    names = _common_names(bands)
    return [names.index(colour) if colour in names else None for colour in ('red', 'green', 'blue')]


def match_bands(trained: Sequence[str], bands: Sequence[str]) -> list[int | None]:
    """Return the index in ``trained`` of each of ``bands``, or None. Numbers match as such if a sensor is unknown."""
    numbers = [[simplify_band(band) for band in side] for side in (trained, bands)]
    sensors = [guess_sensor(side) for side in (trained, bands)]
    known, sources = _common_names(trained), []
    for name, number in zip(_common_names(bands), numbers[1], strict=True):
        if name in known:
            index: int | None = known.index(name)
        else:
            may_be_same = number in numbers[0] and (name == number or sensors[0] is None)
            index = numbers[0].index(number) if may_be_same else None
        sources.append(None if index in sources else index)
    return sources


def is_renumbered(band: str, other: str) -> bool:
    """Tell whether two names are different band numbers, which can match only if they are of two sensors."""
    names = {simplify_band(band), simplify_band(other)}
    return len(names) == 2 and all(re.match(r'b\d', name) for name in names)


@dataclass(frozen=True)
class TrainedBands:
    """The bands that weights were trained on, and their normalisation in the imagery's own units."""

    names: tuple[str, ...] | None = None
    mean: tuple[float, ...] | None = None
    std: tuple[float, ...] | None = None

    @classmethod
    def parse(
        cls, names: Sequence[str] | None, mean: Sequence[float] | float | None, std: Sequence[float] | float | None
    ) -> 'TrainedBands':
        """Check a user's values. A single mean or std stands for every band, and the mean defaults to 0."""
        if names is not None:
            words = [names] if isinstance(names, str) else names
            names = tuple(name.strip() for word in words for name in str(word).split(','))
            if len(set(map(simplify_band, names))) < len(names):
                raise InputError(f"The weights' bands {format_list(names, 20)} repeat a name. Name each band once.")
        if std is None:
            if mean is not None:
                raise InputError("The weights' mean is given without their std. Give both.")
            return cls(names)
        count, statistics = len(names or RGB), []
        for kind, given in (('mean', 0 if mean is None else mean), ('std', std)):
            values = [given] if isinstance(given, int | float) else list(given)
            is_valid = all(isinstance(value, int | float) and abs(value) < float('inf') for value in values)
            if not is_valid or len(values) not in (1, count) or (kind == 'std' and min(values) <= 0):
                raise InputError(
                    f"The weights' {kind} is {values}, and their bands are {format_list(names or RGB, 20)}. Name "
                    'all their bands, and give one number, or one for each band. A std must be above 0.'
                )
            statistics.append(tuple(float(value) for value in values) * (count // len(values)))
        return cls(names or RGB, *statistics)

    def normalisation_for(
        self, bands: Sequence[str], mean: Sequence[float], std: Sequence[float]
    ) -> tuple[list[float], list[float]]:
        """Return the ``mean`` and ``std`` of ``bands``, with the weights' own for each band that they have."""
        means, stds = list(mean), list(std)
        if self.names and self.mean and self.std:
            for band, index in enumerate(match_bands(self.names, bands)):
                if index is not None:
                    means[band], stds[band] = self.mean[index], self.std[index]
        return means, stds


def require_match(source: str, trained: Sequence[str] | None, count: int, bands: Sequence[str], option: str) -> None:
    """Raise unless the ``count`` bands of some weights are all named, and ``bands`` has at least one of them.

    ``option`` is how the user names the weights' bands.
    """
    if trained is None:
        raise InputError(
            f'{source} was trained on {plural(count, "band")}, and does not say which, so its filters cannot be '
            f'matched to {format_list(bands, 20)}. List them, in the order of the weights, in {option}.'
        )
    if len(trained) != count:
        raise InputError(
            f'{source} was trained on {plural(count, "band")}, but {option} names {len(trained)}: '
            f'{format_list(trained, 20)}. List all its bands, in the order of the weights.'
        )
    if all(index is None for index in match_bands(trained, bands)):
        raise InputError(
            f'{source} was trained on {format_list(trained, 20)}, and the data has none of them: its bands are '
            f"{format_list(bands, 20)}. In {option}, give the data's name to each band that is the same."
        )


def select_filters(weight: Tensor, sources: Sequence[int | None]) -> Tensor:
    """Give each band the filter at its index in ``sources``. Any other starts at zero, so that it disturbs nothing."""
    result = weight.new_zeros(len(weight), len(sources), *weight.shape[2:])
    for band, index in enumerate(sources):
        if index is not None:
            result[:, band] = weight[:, index]
    return result
