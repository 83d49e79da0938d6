"""Matching a scene's bands to those of a model, or of other scenes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ..common.errors import format_list, plural
from ..geo.bands import Band
from ..geo.raster import Imagery
from ..geo.spectrum import SENSOR_TITLES, band_number, has_landsat_prefix, simplify_band
from .description import ImageryDescription

EXTRA_BAND_PREFIX = 'extra'
_NEAR_INFRARED = {'nir', 'nir08'}  # catalogues give either name to Landsat's


@dataclass(frozen=True)
class SceneBands:
    """The bands that a scene offers."""

    bands: Sequence[Band]  # all of them, by number
    selected: Sequence[int]  # the numbers of those that are read unless others are chosen
    num_extra_bands: int = 0

    @classmethod
    def of(cls, imagery: Imagery) -> 'SceneBands':
        return cls(imagery.all_bands, list(imagery.bands), imagery.num_extra_bands)

    @property
    def band_count(self) -> int:
        return len(self.bands) - self.num_extra_bands

    def pick(self, numbers: Sequence[int] | None = None) -> list[Band]:
        """Return the bands with these numbers, by default the selected ones."""
        return [self.bands[number - 1] for number in (self.selected if numbers is None else numbers)]

    def describe(self) -> ImageryDescription:
        return ImageryDescription(self.pick(), band_count=self.band_count)


@dataclass(frozen=True)
class BandMatch:
    """Which of a scene's bands to read for each of the target's."""

    numbers: list[int]
    is_by_name: bool = False  # whether any band was found by its name, away from its position
    is_doubtful: bool = False  # whether some pair is only a guess, by its position or by an uncertain sensor
    is_wrong: bool = False  # whether some pair is known to be in different parts of the spectrum


def format_bands(bands: Sequence[Band]) -> str:
    """List bands for a message, with their sensor if it is known."""
    titles = {
        'probably ' * (not band.is_sensor_stated) + SENSOR_TITLES[band.sensor]
        for band in bands
        if band.sensor in SENSOR_TITLES
    }
    return format_list((band.name for band in bands), 20) + (f' ({titles.pop()})' if len(titles) == 1 else '')


def describe_bands(bands: Sequence[Band]) -> str:
    """Return 'the bands R, G, B', or '3 bands' if they have no names of their own."""
    is_named = any(band.is_named and not band.is_guess for band in bands)
    return (
        f'the {"band" if len(bands) == 1 else "bands"} {format_bands(bands)}'
        if is_named
        else plural(len(bands), 'band')
    )


def _may_be_sentinel(band: Band) -> bool:
    """Tell whether a band could be Sentinel-2's, which has every number that makes a guess say Landsat."""
    return band.sensor == 'sentinel2' or not (band.is_sensor_stated or has_landsat_prefix(band.name))


def _have_same_name(left: Band, right: Band) -> bool:
    number = band_number(left.name)
    is_same = simplify_band(left.name) == simplify_band(right.name)
    if not (left.is_named and right.is_named and is_same):
        return False
    if number and 'sentinel2' in (left.sensor, right.sensor) and _may_be_sentinel(left) and _may_be_sentinel(right):
        return True
    return left.meaning == right.meaning or None in (left.meaning, right.meaning)  # B4 is not red on every sensor


def _rests_on_guessed_sensor(left: Band, right: Band) -> bool:
    """Tell whether two band numbers are a pair only if a guess of a sensor is right, or is wrong."""
    numbers = band_number(left.name), band_number(right.name)
    if not all(numbers) or left.sensor == right.sensor or (left.is_sensor_stated and right.is_sensor_stated):
        return False
    return numbers[0] != numbers[1] or left.meaning != right.meaning


def _have_same_meaning(left: Band, right: Band) -> bool:
    return left.meaning is not None and left.meaning == right.meaning


def _are_both_near_infrared(left: Band, right: Band) -> bool:
    return {left.meaning, right.meaning} == _NEAR_INFRARED


_RULES: Sequence[Callable[[Band, Band], bool]] = (_have_same_name, _have_same_meaning, _are_both_near_infrared)


def _pair_by_name(scene: SceneBands, wanted: Sequence[Band]) -> dict[int, int]:
    """Return the scene's band number by the target's index, for the bands that both sides name."""
    offered = sorted(scene.bands, key=lambda band: band.number not in scene.selected)
    pairs: dict[int, int] = {}
    for rule in _RULES:
        for index, band in enumerate(wanted):
            earlier = next((place for place in pairs if wanted[place] == band), None)  # as --bands 1,1,1 gives
            taken = set(pairs.values()) if earlier is None else set(pairs.values()) - {pairs[earlier]}
            found = (other.number for other in offered if other.number not in taken and rule(other, band))
            if index not in pairs and (number := next(found, None)):
                pairs[index] = number
    return pairs


def pair_bands(offered: Sequence[Band], wanted: Sequence[Band]) -> dict[int, int]:
    """Return the index in ``offered`` by the index in ``wanted``, for the bands that match by name."""
    numbered = [replace(band, number=number) for number, band in enumerate(offered, 1)]
    pairs = _pair_by_name(SceneBands(numbered, range(1, len(offered) + 1)), wanted)
    return {index: number - 1 for index, number in pairs.items()}


def _list_positions(scene: SceneBands, target: ImageryDescription) -> list[int] | None:
    """Return where the target's bands are if names say nothing, or None if the scene has another number of them."""
    names = [band.name for band in scene.pick()]
    if len(set(names)) == len(names) and sorted(names) == sorted(target.names):
        return [scene.selected[names.index(name)] for name in target.names]
    numbers = [band.number for band in target.bands]
    if scene.band_count == target.band_count and max(numbers) <= len(scene.bands):
        return numbers  # the same kind of file, read as it was then
    if len(scene.selected) == len(numbers):
        return list(scene.selected)
    # The last band then looks like alpha, or is thermal.
    return list(range(1, len(numbers) + 1)) if len(scene.bands) == len(numbers) else None


def judge_bands(
    scene: SceneBands, numbers: Sequence[int], wanted: Sequence[Band], is_by_name: bool = False
) -> BandMatch:
    """Return the match that reads these band numbers, with what their names say against it."""
    differing = [
        pair
        for pair in zip(scene.pick(numbers), wanted, strict=True)
        if all(band.is_named for band in pair)
        and not any(rule(*pair) for rule in _RULES)
        and (all(band_number(band.name) for band in pair) or not any(band.is_only_numbered for band in pair))
    ]
    is_wrong = any(all(band.meaning and not band.is_guess for band in pair) for pair in differing)
    have_same_numbers = {band_number(band.name) for band in scene.pick()} == {band_number(band.name) for band in wanted}
    rests_on_guess = not have_same_numbers and any(map(_rests_on_guessed_sensor, scene.pick(numbers), wanted))
    return BandMatch(list(numbers), is_by_name, bool(differing) or rests_on_guess, is_wrong)


def find_by_name(scene: SceneBands, target: ImageryDescription) -> list[int] | None:
    """Return the numbers of the target's bands if names alone, sure or not, give them all. For a message's advice."""
    pairs = _pair_by_name(scene, target.bands)
    free = [number for number in scene.selected if number not in pairs.values()]
    for index, band in enumerate(target.bands):
        if not band.is_named and (same := [other for other in scene.pick(free) if other.name == band.name]):
            pairs[index] = same[0].number
    return [pairs[index] for index in sorted(pairs)] if len(pairs) == len(target.bands) else None


def match_bands(scene: SceneBands, target: ImageryDescription) -> BandMatch | None:
    """Find the target's bands in a scene: by name where both sides have one, and the others by position.

    Return None if some band has no counterpart.
    """
    wanted, positions = target.bands, _list_positions(scene, target)
    pairs = _pair_by_name(scene, wanted)
    unpaired = [index for index in range(len(wanted)) if index not in pairs]
    is_guess = any(band.is_guess for band in scene.bands)

    def complete(rest: Sequence[int]) -> BandMatch:
        by_index = pairs | dict(zip(unpaired, rest, strict=True))
        numbers = [by_index[index] for index in range(len(wanted))]
        return judge_bands(scene, numbers, wanted, is_by_name=numbers != positions)

    if not unpaired:
        # GDAL tags any four 8-bit bands as RGBA, which is no reason to drop one that holds data.
        return None if is_guess and positions is None else complete([])
    if positions and not {positions[index] for index in unpaired} & set(pairs.values()):
        return complete([positions[index] for index in unpaired])
    free = [number for number in scene.selected if number not in pairs.values()]
    by_elimination = complete(free) if len(free) == len(unpaired) and not is_guess else None
    if by_elimination and not by_elimination.is_doubtful:
        return by_elimination
    return judge_bands(scene, positions, wanted) if positions else None
