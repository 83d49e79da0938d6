"""Scoring maps at reference points, and estimating areas if those are a stratified sample."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from ..common.advice import advise
from ..common.errors import InputError, format_list, plural
from ..common.limits import IGNORE
from ..geo.blocks import BLOCK, block_window
from ..prepare.options import FolderOptions
from ..sources.area import Area, read_area
from ..sources.diagnostics import Diagnostics, escape_message
from .accuracy import summarise_accuracy
from .class_maps import ClassMaps
from .confusion import confusion_matrix, scores
from .estimates import estimate_areas, weigh_by_area
from .reference import Reference, ReferencePoints
from .results import HEADLINE_METRICS, SUMMARY_METRICS, SceneResult
from .sampling import Strata

_FEW_POINTS = 30  # in a stratum; with fewer, the normal approximation is poor
_WEIGHT_SCALE = 1e12  # the scores take whole numbers


def _look_up_points(maps: ClassMaps, points: ReferencePoints, area: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the class of the maps at each point, or 255, and the index of the first map that has one there."""
    found, owners = np.full(len(points.labels), IGNORE, np.uint8), np.full(len(points.labels), -1)
    polygons = read_area(area) if area else None
    for number, each in enumerate(maps.maps):
        if not each.grid.is_georeferenced:
            raise InputError(f'{each.path} has no CRS, so points cannot be placed on it. Georeference it.')
        shapes, indices = points.index.query(each.grid)
        pixels = np.floor(shapely.get_coordinates(shapes).round(6)).astype(np.int64)[:, ::-1]
        is_new = ((pixels >= 0) & (pixels < each.grid.shape)).all(1) & (found[indices] == IGNORE)
        pixels, indices = pixels[is_new], indices[is_new]
        inside = polygons and Area(polygons, each.grid, str(each.path))
        cells, cell_of_point = np.unique(pixels // BLOCK, axis=0, return_inverse=True)
        with each.open() as read:
            for cell, (row, column) in enumerate(cells.tolist()):
                labels, own = read(window := block_window(row, column, *each.grid.shape)), cell_of_point.ravel() == cell
                labels = np.where(inside.mask(window), labels, IGNORE) if inside else labels
                found[indices[own]] = labels[tuple((pixels[own] % BLOCK).T)]
        owners[indices[found[indices] != IGNORE]] = number
    return found, owners


def _check_sample(points: ReferencePoints, found: np.ndarray, strata: Strata, diagnostics: Diagnostics) -> None:
    """Raise if points that ``mmrs sample`` drew are not from these strata, and say so if it drew none of them."""
    drawn = [(index, check) for index, check in enumerate(points.checks) if check]
    if not drawn:
        diagnostics.notes.add(
            'The points were not drawn by mmrs. The estimates hold only if they were drawn at random within the '
            'classes of this map.'
        )
        return
    on_map = [(index, check) for index, check in drawn if found[index] != IGNORE]
    expected = strata.make_checks([check[0] for _, check in on_map], [found[index] for index, _ in on_map])
    wrong = [check[0] for (_, check), code in zip(on_map, expected, strict=True) if check[1] != code]
    numbers = {check[0] for _, check in drawn}
    if wrong or len(numbers) < len(points.checks):
        cause = (
            f'the points {format_list(wrong)} were drawn from another map, or have been moved or rounded'
            if wrong
            else 'some points were added to the sample'
        )
        raise InputError(
            f'{points.index.name}: {cause}, so the estimates would not hold. Give the map and the points as they were '
            'drawn, or leave out --stratified.'
        )
    last = max((int(number) for number in numbers if number.isdecimal()), default=0)
    if (missing := last - len(numbers)) > 0:  # the order is random, so a choice of points leaves gaps
        diagnostics.warnings.add(
            f'The sample lacks at least {plural(missing, "point")} of those that were drawn. Unless they were lost by '
            'chance, the estimates are biased.'
        )


def _estimate(
    metrics: dict[str, Any], matrix: np.ndarray, strata: Strata, names: Sequence[str], diagnostics: Diagnostics
) -> None:
    """Add the estimates, and put scores that are weighted by area in place of those of the bare points."""
    extra = (0, len(names) - strata.counts.shape[1])
    areas, pixels, sizes = np.pad(strata.square_metres, extra), np.pad(strata.counts.sum(0), extra), matrix.sum(0)[:-1]
    if lacking := [name for name, size, count in zip(names, sizes, pixels, strict=True) if size < min(count, 2)]:
        raise InputError(
            f"The map's {format_list(lacking, 40)} has fewer than 2 labelled points, so no area can be estimated. "
            'Label more points, leave out --stratified, or draw a sample with `mmrs sample`.'
        )
    if few := [
        f'{name} ({size})'
        for name, size, count in zip(names, sizes, pixels, strict=True)
        if size < min(count, _FEW_POINTS)
    ]:
        diagnostics.warnings.add(
            escape_message(
                f'Some classes have under {_FEW_POINTS} points, so the intervals are rough: {format_list(few, 40)}.'
            )
        )
    estimates = estimate_areas(matrix, areas, names)
    if any(values['hectares'] and not values['ci95'] for values in estimates['area_estimates'].values()):
        diagnostics.warnings.add(
            'An interval of 0 means only that the sample holds no error in that class. More points may find some.'
        )
    if unmet := [name for name, values in estimates['area_estimates'].items() if not values['hectares']]:
        diagnostics.warnings.add(
            escape_message(
                f'No point of the sample is {format_list(unmet, 40)}. Its estimate of 0 does not mean that there is '
                'none, only that it is too rare for this many points.'
            )
        )
    weighted = weigh_by_area(matrix, areas)
    counts = np.round(_WEIGHT_SCALE * weighted / weighted.sum()).astype(np.int64)
    adjusted, protocol = scores(counts, names), metrics['protocols'][metrics['protocol']]
    for name, values in adjusted['classes'].items():
        protocol['classes'][name] = {**values, 'pixels': protocol['classes'][name]['pixels']}
    protocol.update({key: adjusted[key] for key in SUMMARY_METRICS})
    metrics.update(
        {key: adjusted[key] for key in HEADLINE_METRICS}, **summarise_accuracy(counts, weighted, names), **estimates
    )


def assess_points(
    maps: ClassMaps,
    names: Sequence[str],
    reference: Reference,
    options: FolderOptions,
    is_stratified: bool,
    diagnostics: Diagnostics,
) -> tuple[dict[str, Any], np.ndarray]:
    """Return the metrics, and the square metres of each class in the maps."""
    points, count = reference.points, len(reference.classes)
    assert points
    found, owners = _look_up_points(maps, points, options.area)
    labels, prediction = reference.lut[points.labels], reference.map_lut[found]
    if outside := int(np.count_nonzero((owners < 0) & (labels != IGNORE))):
        place = 'the map or the area' if options.area else 'the map'
        diagnostics.warnings.add(f'Left out {plural(outside, "point")} outside {place}, or on its nodata.')
    results = [
        SceneResult(name, {'full': confusion_matrix(labels[owners == number], prediction[owners == number], count)})
        for number, name in enumerate(names)
    ]
    metrics = reference.summarise(results, options.images[0])
    if is_stratified:
        _check_sample(points, found, strata := Strata.measure(maps), diagnostics)
        _estimate(
            metrics, np.sum([each.matrices['full'] for each in results], 0), strata, reference.classes, diagnostics
        )
        return metrics, np.pad(strata.square_metres, (0, count - strata.counts.shape[1]))
    if any(points.checks):
        remedy = advise(' Pass --stratified to weight them by area.')
        diagnostics.warnings.add(
            f'These points are a stratified sample, in which rare classes count far too much.{remedy}'
        )
    else:
        diagnostics.notes.add(
            'Each point counts once. Unless they were placed at random, the scores hold for them alone.'
        )
    mapped = np.sum([counts * area for _, _, counts, area in maps.count_by_block()], 0)
    return metrics, np.bincount(reference.map_lut[: len(mapped)], mapped, count)
