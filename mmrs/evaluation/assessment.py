"""Scoring maps against a raster, shapes or points, with no prepared dataset."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from rasterio.windows import Window, union

from ..common.errors import InputError, format_list
from ..common.limits import IGNORE
from ..geo.blocks import blocks
from ..geo.measure import value_counts
from ..geo.object_files import objects_path, read_counts
from ..geo.objects import split_array
from ..geo.raster import open_raster, wrap_read_errors
from ..geo.vectors import Rasterizer
from ..matching.classes import Classes, pair_names, select_classes
from ..prepare.labels.class_file import read_class_file
from ..prepare.objects import find_shapes
from ..prepare.options import FolderOptions
from ..sources.diagnostics import Diagnostics
from ..sources.discovery import InputFile, scene_ids
from .accuracy import SQUARE_METRES_PER_HECTARE
from .class_maps import ClassMap, open_maps
from .confusion import confusion_matrix
from .object_reader import check_objects_fit
from .objects import match_objects
from .point_scores import assess_points
from .reference import Reference, read_reference
from .results import SceneResult
from .sampling import find_overlapping

_THUMBNAIL_SIDE, _MAX_THUMBNAILS = 700, 4
_MAX_OBJECT_PIXELS = 300_000_000  # objects are matched in memory


@dataclass
class Assessment:
    """The content of ``metrics.json``, and what the report draws."""

    metrics: dict[str, Any]
    palette: list[list[int]]
    thumbnails: dict[str, list[np.ndarray]]  # by map: it, and the reference if that is dense


class _Thumbnails:
    """Every so many pixels of a map and of its reference, which are gathered block by block."""

    def __init__(self, shape: Sequence[int]) -> None:
        self._step = -(-max(shape) // _THUMBNAIL_SIDE)
        self.planes = list(np.full((2, *(-(-length // self._step) for length in shape)), IGNORE, np.uint8))

    def add(self, window: Window, *planes: np.ndarray) -> None:
        top, left = (-(-offset // self._step) for offset in (window.row_off, window.col_off))
        for out, plane in zip(self.planes, planes, strict=True):
            part = plane[
                top * self._step - window.row_off :: self._step, left * self._step - window.col_off :: self._step
            ]
            out[top : top + part.shape[0], left : left + part.shape[1]] = part


def _score_objects(
    result: SceneResult,
    each: ClassMap,
    reference: Reference,
    window: Window,
    names: Sequence[str],
    diagnostics: Diagnostics,
) -> None:
    """Add the tallies of the objects in a window, for the classes that are named or that the map was split in."""
    source, path, ids = reference.sources[each.path], objects_path(each.path), None
    shapes, indices = find_shapes(source), select_classes('--objects', names, Classes('The map', reference.classes))
    if path.is_file() and (shapes or indices):
        with open_raster(path) as raster:
            indices = indices or sorted(pair_names(list(read_counts(raster)), reference.classes).values())
    if not indices:
        return
    if window.height * window.width > _MAX_OBJECT_PIXELS:
        diagnostics.warnings.add(
            'The objects of {files} are too many to score. Give a part of it as --area.', each.path
        )
        return
    with each.open() as read_map, source.open(each.grid, str(each.path)) as read_labels:
        prediction, labels = reference.map_lut[read_map(window)], reference.lut[read_labels(window, Counter())]
    labels[prediction == IGNORE] = IGNORE
    if path.is_file():
        with open_raster(path) as raster, wrap_read_errors(path):
            ids = raster.read(1, window=window, out_dtype='int32') if raster.shape == each.grid.shape else None
        check_objects_fit(ids, prediction, indices, each.path)
    if shapes:
        parts, classes, numbers = shapes.list_parts(each.grid)
        label_ids = Rasterizer(
            parts, np.where(np.isin(reference.lut[classes], indices), numbers + 1, 0).astype(np.int32)
        ).read(window)
    else:
        label_ids = split_array(labels, None, indices)[1]
    matches = match_objects(
        labels, label_ids, prediction, split_array(prediction, None, indices)[1] if ids is None else ids, indices
    )
    result.object_tallies, result.has_own_objects = (
        {index: match.tallies for index, match in matches.items()},
        ids is not None,
    )


def _score_pixels(
    name: str, each: ClassMap, reference: Reference, objects: Sequence[str], diagnostics: Diagnostics
) -> tuple[SceneResult, np.ndarray, list[np.ndarray]]:
    """Return a map's result, the square metres of each class in all of it, and its thumbnails."""
    count, thumbnails, scored = len(reference.classes), _Thumbnails(each.grid.shape), []
    matrix = np.zeros((count, count + 1), np.int64)
    square_metres, mapped = np.zeros(matrix.shape), np.zeros(count)
    with each.open() as read_map, reference.sources[each.path].open(each.grid, str(each.path)) as read_labels:
        for window in blocks(*each.grid.shape):
            prediction = reference.map_lut[read_map(window)]
            if prediction.min() == IGNORE:
                continue
            labels, area = reference.lut[read_labels(window, Counter())], each.measure_pixel(window)
            labels[prediction == IGNORE] = IGNORE
            thumbnails.add(window, prediction, labels)
            mapped += area * value_counts(prediction)[:count]
            if (found := confusion_matrix(labels, prediction, count)).any():
                matrix, square_metres = matrix + found, square_metres + area * found
                scored.append(window)
    result = SceneResult(name, {'full': matrix}, square_metres=None if np.isnan(square_metres).any() else square_metres)
    if scored:
        _score_objects(result, each, reference, union(*scored), objects, diagnostics)
    return result, mapped, thumbnails.planes


def assess(options: FolderOptions, uncovered: str | None = None, is_stratified: bool = False) -> Assessment:
    """Score the map or the folder of maps in ``options.images`` against ``options.labels``."""
    diagnostics, (source,) = Diagnostics(), options.images
    listed = read_class_file(options.classes, options.encoding) if options.classes else []
    maps = open_maps(source, listed)
    reference = read_reference(replace(options, val_fraction=0), uncovered, listed, maps, diagnostics)
    count = len(maps.classes.names)
    if is_stratified and (not reference.points or options.area or len(set(reference.map_lut[:count])) < count):
        raise InputError(
            '--stratified needs points that were drawn at random within the classes of the whole map, and '
            f'{format_list(options.labels)} is not that{", with --area" * bool(options.area)}. Leave out '
            '--stratified, or draw them with `mmrs sample`.'
        )
    if overlapping := find_overlapping(maps):
        diagnostics.warnings.add(
            '{files} overlap, and the areas that they share count twice.', *(path.name for path in overlapping)
        )
    names, thumbnails = scene_ids([InputFile(each.path, (), None) for each in maps.maps]), {}
    if reference.points:
        metrics, mapped = assess_points(maps, names, reference, options, is_stratified, diagnostics)
        for name, each in list(zip(names, maps.maps, strict=True))[:_MAX_THUMBNAILS]:
            with each.open() as read:
                thumbnails[name] = [reference.map_lut[read(None, _Thumbnails(each.grid.shape).planes[0].shape)]]
    else:
        results, mapped = [], np.zeros(len(reference.classes))
        for name, each in zip(names, maps.maps, strict=True):
            if each.path in reference.sources:
                result, areas, planes = _score_pixels(name, each, reference, options.objects, diagnostics)
                mapped += areas
                if result.matrices['full'].any():
                    results.append(result)
                    thumbnails.update({name: planes} if len(thumbnails) < _MAX_THUMBNAILS else {})
        metrics = reference.summarise(results, source)
    for values, area in zip(metrics['accuracy'].values(), mapped.tolist(), strict=True):
        values['whole_map_hectares'] = None if np.isnan(area) else area / SQUARE_METRES_PER_HECTARE
    metrics['source'] = {'predictions': source.resolve().name}
    metrics['reference'] = {'name': format_list(path.resolve().name for path in options.labels), 'kind': reference.kind}
    metrics['notes'] = diagnostics.notes.texts()
    metrics.update({'caveats': caveats} if (caveats := diagnostics.warnings.texts()) else {})
    return Assessment(metrics, reference.palette, thumbnails)
