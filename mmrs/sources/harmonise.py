"""Making scenes alike, for a dataset or a mosaic: the same bands in the same order, in the same units."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common.errors import format_list
from ..geo.bands import Band
from ..geo.footprints import Footprints
from ..geo.measure import ground_resolution
from ..geo.pixel_grid import PixelGrid
from ..geo.raster import sample_values
from ..matching.bands import SceneBands, describe_bands, format_bands, judge_bands, match_bands
from ..matching.description import ImageryDescription
from ..matching.values import (
    Conversion,
    find_unlike_bands,
    format_ranges,
    format_units,
    have_same_units,
    match_values,
    measure_percentiles,
)
from .conformed import Conformance
from .diagnostics import Diagnostics, escape_message
from .imagery import ImagerySource

MAX_RESOLUTION_RATIO = 1.5  # between two ground resolutions that count as alike
_SAMPLE_STEPS = 3
_MAX_CLIPPED = 0.05  # how far past its dtype's range a converted scene may reach, as a fraction of its spread
_STACK_ADVICE = 'If these files are the bands of one scene, pass --stack.'


@dataclass(eq=False)
class SceneSurvey:
    """What a scene says about itself, and which of its bands to read."""

    source: ImagerySource
    grid: PixelGrid
    offered: SceneBands
    dtype: str
    files: list[str]
    numbers: list[int]

    @classmethod
    def of(cls, source: ImagerySource) -> 'SceneSurvey':
        source.conformance = None
        with source.open() as imagery:
            offered = SceneBands.of(imagery)
            return cls(source, imagery.grid, offered, imagery.dtype, imagery.files, list(imagery.bands))

    @property
    def bands(self) -> list[Band]:
        return self.offered.pick(self.numbers)

    @cached_property
    def percentiles(self) -> np.ndarray:
        """The percentiles of the stored values of the bands to read."""
        with replace(self.source, conformance=None, detect_margins=False, detect_margins_late=True).open() as imagery:
            return measure_percentiles(sample_values(imagery.select(self.numbers), _SAMPLE_STEPS))


def _choose_band_reference(surveys: Sequence[SceneSurvey]) -> SceneSurvey:
    """Return the first scene with the commonest band names, among those with the commonest number of bands."""
    count = Counter(len(survey.numbers) for survey in surveys).most_common(1)[0][0]
    names = {survey: tuple(band.name for band in survey.bands) for survey in surveys if len(survey.numbers) == count}
    frequency = Counter(names.values())
    first = max(names, key=lambda survey: (any(band.is_named for band in survey.bands), frequency[names[survey]]))
    # Another sensor may have just the bands that all share, as Landsat 5 has among Landsat 8.
    by_sensor = {survey.bands[0].sensor: survey for survey in (*reversed(surveys), first)}
    for candidate in sorted(by_sensor.values(), key=lambda survey: survey is not first):
        matches = [match_bands(survey.offered, candidate.offered.describe()) for survey in by_sensor.values()]
        if all(match and not match.is_wrong for match in matches):
            return candidate
    return first


def _report_mismatch(survey: SceneSurvey, reference: SceneSurvey, advice: str, diagnostics: Diagnostics) -> None:
    ours, theirs = (f'{escape_message(describe_bands(each.bands))} of {each.dtype}' for each in (survey, reference))
    diagnostics.problems.add(f'{{files}} [has|have] {ours}, but most images have {theirs}. {advice}', survey.source)


def _match_bands(surveys: Sequence[SceneSurvey], reference: SceneSurvey, advice: str, diagnostics: Diagnostics) -> None:
    """Set each survey's band numbers to those that are the reference's bands."""
    target, wanted = reference.offered.describe(), escape_message(format_bands(reference.bands))
    for survey in surveys:
        if survey.offered == reference.offered:
            continue
        own, match = escape_message(format_bands(survey.bands)), match_bands(survey.offered, target)
        is_chosen = survey.source.bands is not None and len(survey.numbers) == len(target.bands)
        if is_chosen and (not match or match.is_doubtful):
            match = replace(judge_bands(survey.offered, survey.numbers, target.bands), is_wrong=False)
        if not match or match.is_wrong:
            _report_mismatch(survey, reference, advice, diagnostics)
            continue
        numbers = ','.join(map(str, match.numbers))
        if match.is_doubtful:
            diagnostics.warnings.add(
                f'{{files}} [has|have] the bands {own}, but most images have {wanted}. [Its|Their] bands '
                f'{numbers} were taken for those, which is a guess. If it is wrong, name the bands in the files.',
                survey.source,
            )
        elif match.numbers != survey.numbers:
            diagnostics.warnings.add(
                f'{{files}} [has|have] the bands {own}, so [its|their] bands {numbers} were '
                f'read, to match the {wanted} of most images.',
                survey.source,
            )
        survey.numbers = match.numbers


def _choose_unit_reference(surveys: Sequence[SceneSurvey]) -> SceneSurvey:
    """Return a scene in the units that all get: preferably without an offset, and then the commonest and finest."""
    units = {survey: tuple(band.units for band in survey.bands) for survey in surveys}
    frequency = Counter((units[survey], survey.dtype) for survey in surveys)
    declared = {each for each in units.values() if any(each)}

    def rank(survey: SceneSurvey) -> tuple[object, ...]:
        # Units that differ can be converted exactly only into declared ones.
        is_preferred_kind = any(units[survey]) == (len(declared) > 1)
        has_no_offset = not any(band.offset for band in survey.bands)
        finest = -min(abs(band.scale or 1) for band in survey.bands)
        return is_preferred_kind, has_no_offset, frequency[units[survey], survey.dtype], finest

    return max(surveys, key=rank)


def _overflows(survey: SceneSurvey, conversion: Conversion) -> bool:
    if np.dtype(conversion.dtype).kind == 'f' or not survey.percentiles.size:
        return False
    values, limits = conversion.exact(survey.percentiles), np.iinfo(conversion.dtype)
    return max(limits.min - values.min(), values.max() - limits.max) > _MAX_CLIPPED * np.ptp(values)


def _match_values(
    surveys: Sequence[SceneSurvey], reference: SceneSurvey, advice: str, diagnostics: Diagnostics
) -> tuple[dict[SceneSurvey, Conversion], str]:
    """Return the conversion of each scene that needs one, and the dtype that all then have."""
    conversions, dtype, wanted = {}, reference.dtype, format_units(reference.bands)
    identity = Conversion((1.0,) * len(reference.bands), (0.0,) * len(reference.bands), dtype)
    for survey in surveys:
        own, is_declared = format_units(survey.bands), any(band.units for band in (*survey.bands, *reference.bands))
        if not have_same_units(survey.bands, reference.bands):
            target = ImageryDescription(reference.bands, reference.percentiles.tolist())
            match = match_values(survey.bands, lambda survey=survey: survey.percentiles, target, dtype)  # type: ignore[misc]
            if match.conversion:
                conversions[survey] = match.conversion
            diagnostics.warnings.add(
                f'{{files}} [declares|declare] {own}, and {escape_message(reference.source)} declares {wanted}. '
                + match.outcome,
                survey.source,
            )
        if survey not in conversions and survey.dtype != dtype:
            if is_declared:
                conversions[survey] = identity
            else:
                _report_mismatch(survey, reference, advice, diagnostics)
    if any(_overflows(survey, conversion) for survey, conversion in conversions.items()):
        dtype = 'float32'
        conversions = {survey: replace(conversions.get(survey, identity), dtype=dtype) for survey in surveys}
    return conversions, dtype


def warn_of_unlike_values(surveys: Sequence[SceneSurvey], diagnostics: Diagnostics) -> None:
    """Warn about harmonised scenes whose values seem to be in other units than most, though no tag says so."""
    if len(surveys) < 2 or all(survey.dtype == 'uint8' and not survey.source.conformance for survey in surveys):
        return

    def measure(survey: SceneSurvey) -> np.ndarray:
        conversion = survey.source.conformance and survey.source.conformance.conversion
        return conversion.exact(survey.percentiles) if conversion and survey.percentiles.size else survey.percentiles

    measured = diagnostics.check_each(measure, surveys, 'Sampling values', lambda survey: [survey.source])
    ranked = sorted((pair for pair in measured if pair[1].any()), key=lambda pair: float(np.median(pair[1])))
    if not ranked:
        return
    typical, usual = ranked[(len(ranked) - 1) // 2]
    unlike = {}
    for survey, values in ranked:
        if indices := find_unlike_bands(values, usual, True) or find_unlike_bands(usual, values, True):
            unlike[survey] = indices, values
    if unlike:
        first, (indices, values) = next(iter(unlike.items()))
        ours, theirs = (format_ranges(each, typical.bands, indices) for each in (values, usual))
        details = escape_message(f'{first.source} has {ours}, and {typical.source} has {theirs}')
        diagnostics.warnings.add(
            f'The values of {{files}} are unlike those of the other images: {details}. If they are in other units, '
            'such as linear power against decibels, convert them.',
            *(survey.source for survey in unlike),
        )


def _warn_of_mixed_resolutions(surveys: Sequence[SceneSurvey], consequence: str, diagnostics: Diagnostics) -> None:
    groups: list[list[tuple[float, SceneSurvey]]] = []
    resolutions = [(ground_resolution(survey.grid), survey) for survey in surveys]
    for metres, survey in sorted(((metres, each) for metres, each in resolutions if metres), key=lambda pair: pair[0]):
        if not groups or metres > MAX_RESOLUTION_RATIO * groups[-1][0][0]:
            groups.append([])
        groups[-1].append((metres, survey))
    if len(groups) > 1:
        listed = '; '.join(f'{group[0][0]:.3g} m in {format_list((s.source for _, s in group), 2)}' for group in groups)
        diagnostics.warnings.add(f'The images differ in their ground resolution: {listed}. {consequence}')


def harmonise(surveys: Sequence[SceneSurvey], diagnostics: Diagnostics, is_mosaic: bool = False) -> ImageryDescription:
    """Make every source read the bands of most scenes, in their order and units, and return their description.

    A scene that cannot is added to the problems of ``diagnostics``.
    """
    reference = _choose_band_reference(surveys)
    grids = [survey.grid for survey in surveys]
    may_be_bands = len(reference.numbers) == 1 and len(Footprints(grids).overlapping(grids[0], 0.99)) > 1
    advice = _STACK_ADVICE if may_be_bands else 'Convert [it|them], or choose bands with --bands.'
    if may_be_bands and not is_mosaic:
        diagnostics.warnings.add(
            f'Several single-band images cover the same area, and were read as separate scenes. {_STACK_ADVICE}'
        )
    consequence = 'To give a model one resolution, resample them first, as with gdalwarp -tr.'
    _warn_of_mixed_resolutions(surveys, 'The map has that of the first.' if is_mosaic else consequence, diagnostics)

    _match_bands(surveys, reference, advice, diagnostics)
    matched = [survey for survey in surveys if len(survey.numbers) == len(reference.numbers)]
    units = _choose_unit_reference(matched)
    conversions, dtype = _match_values(matched, units, advice, diagnostics)
    shared = list(reference.offered.bands)
    for number, band in zip(reference.numbers, units.bands, strict=True):
        shared[number - 1] = replace(shared[number - 1], scale=band.scale, offset=band.offset)
    for survey in matched:
        if survey in conversions or survey.numbers != reference.numbers or survey.offered.selected != survey.numbers:
            survey.source.conformance = Conformance(
                replace(reference.offered, bands=shared), survey.numbers, conversions.get(survey), dtype
            )
    return replace(reference.offered, bands=shared).describe()
