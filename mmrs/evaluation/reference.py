"""Reading the reference that a map is scored against, in any label format, and pairing its classes with the map's."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from ..common.advice import advise
from ..common.errors import InputError, format_list, plural, raise_problems
from ..common.limits import IGNORE, MAX_CLASSES
from ..datasets.catalog import Catalog
from ..datasets.manifest import Manifest
from ..geo.vectors import VectorIndex, explode
from ..matching.classes import Classes, ClassMatch, is_placeholder, pair_names, pair_partial_labels
from ..prepare.folder import choose_format, sort_label_files
from ..prepare.labels import tables, vectors
from ..prepare.labels.area import clip_to_area
from ..prepare.labels.class_file import ClassEntry, parse_ignore_flag
from ..prepare.labels.interface import LabelRequest, Labels, LabelSource, Legend
from ..prepare.labels.shapes import ShapeLabels, resolve_shape_classes
from ..prepare.labels.single_class import BLANKS, find_unnamed_class, name_from_files
from ..prepare.options import FolderOptions
from ..sources.archives import ArchivePath
from ..sources.diagnostics import Diagnostics, escape_message
from ..sources.discovery import InputFile
from ..sources.imagery import ImagerySource
from ..sources.vector_files import VectorLayer
from ..visualization.colours import choose_colours
from .class_maps import ClassMaps
from .results import SceneResult, summarise_results
from .sampling import CHECK_FIELD

_NAME_THEM = 'List the name and the value of each class in a file for --classes'


@dataclass
class ReferencePoints:
    """Labelled points."""

    index: VectorIndex
    labels: np.ndarray  # in the reference's own class indices, with 255 for one that is ignored or not filled in
    checks: list[tuple[str, str] | None]  # the id and the code of each point that `mmrs sample` drew


@dataclass
class Reference:
    """A reference as labels on each map's grid or as points, and how both sides' classes become those to score."""

    kind: str  # 'raster', 'shapes' or 'points'
    classes: list[str] = field(default_factory=list)  # the map's, and then any that only the reference has
    palette: list[list[int]] = field(default_factory=list)
    lut: np.ndarray = field(default_factory=lambda: np.arange(256, dtype=np.uint8))  # from the reference's indices
    map_lut: np.ndarray = field(default_factory=lambda: np.arange(256, dtype=np.uint8))  # from the map's
    sources: dict[Path, LabelSource] = field(default_factory=dict)  # by map
    points: ReferencePoints | None = None

    def summarise(self, results: Sequence[SceneResult], source: Path) -> dict[str, Any]:
        """Return the content of ``metrics.json`` for the maps in ``source``."""
        if not any(result.matrices['full'].any() for result in results):
            raise InputError(
                f'The reference labels nothing where {source} has a class. Check the CRS of both, and any --area.'
            )
        manifest = Manifest('folder', self.classes, self.palette, [])
        return summarise_results(Catalog(manifest, 'reference', [], None), results)


def _read_cell(layer: VectorLayer, names: Sequence[str]) -> list[str]:
    """Return a field's cells as text, which is empty where a cell or the field is missing."""
    found = layer.find_field(names)
    cells = layer.read_field(found)[0] if found else [None] * len(layer.shapes)
    return ['' if cell is None or cell != cell else str(cell).strip().removesuffix('.0') for cell in cells]


def _read_points(layers: list[VectorLayer], request: LabelRequest) -> tuple[Legend, ReferencePoints] | None:
    """Read layers of points. Those whose class is not filled in are left out, with a warning."""
    names = [request.options.label_field] if request.options.label_field else vectors.CLASS_FIELDS
    blank = 0
    for layer in (layer for layer in layers if layer.find_field(names)):
        is_filled = np.array(list(map(bool, _read_cell(layer, names))), bool)
        blank += int(np.count_nonzero(~is_filled))
        layer.keep(is_filled)
    files = format_list(dict.fromkeys(layer.path for layer in layers), 4)
    if not (layers := [layer for layer in layers if len(layer.shapes)]):
        raise InputError(f'The points in {files} have no class yet. Fill in the field {names[0]!r} of each, in a GIS.')
    if blank:
        request.diagnostics.warnings.add(
            f'Left out {plural(blank, "point")} without a class. If those are the hardest to judge, the scores are '
            'too high.'
        )
    if (entries := vectors.read_shape_classes(layers, False, request)) is None:
        return None
    classes = resolve_shape_classes(Counter(entries), (), files, request)
    checks = [
        pair
        for layer in layers
        for pair in zip(_read_cell(layer, ['id']), _read_cell(layer, [CHECK_FIELD]), strict=True)
    ]
    parts = [explode(layer.shapes) for layer in layers]
    offsets = np.cumsum([0, *(len(layer.shapes) for layer in layers)])
    owners = np.concatenate([indices + offset for (_, indices), offset in zip(parts, offsets, strict=False)])
    index = VectorIndex([(points, layer.crs) for (points, _), layer in zip(parts, layers, strict=True)], files)
    labels = np.array([classes.indices[entry] for entry in entries], np.uint8)[owners]
    return classes.legend, ReferencePoints(
        index, labels, [checks[owner] if all(checks[owner]) else None for owner in owners]
    )


def _name_single_class(legend: Legend, files: Sequence[InputFile], maps: ClassMaps) -> None:
    """Call a single unnamed class after its file, if the map has a class of that name."""
    index, name = find_unnamed_class(legend.classes), name_from_files(files, ())
    words = [name, *name.split('_')] if name else []
    found = {pair for word in words for pair in pair_names([word], maps.classes.names).values()}
    if index is not None and len(found) == 1:
        own = maps.classes.names[found.pop()]
        legend.classes[:] = [own if each == index else 'background' for each in range(len(legend.classes))]


def _fill_uncovered(labels: Labels, maps: ClassMaps, uncovered: str | None, request: LabelRequest) -> bool:
    """Give the pixels outside all shapes the class 'background', if that is asked for or likely. Return whether."""
    names, notes = labels.legend.classes, request.diagnostics.notes
    has_own = pair_names(['background'], names).get(0)
    is_likely = has_own is None and (len(names) == 1 or bool(pair_names(['background'], maps.classes.names)))
    if not (uncovered == 'background' or (not uncovered and (request.options.area or is_likely))):
        notes.add("Only the pixels inside the reference's shapes were scored.")
        return False
    if has_own is None:
        names.append('background')
        labels.legend.palette.append((0, 0, 0))
        labels.legend.codes += [[]] * bool(labels.legend.codes)
    fill = len(names) - 1 if has_own is None else has_own
    labels.sources = {
        key: replace(each, fill=fill) for key, each in labels.sources.items() if isinstance(each, ShapeLabels)
    }
    labels.used_classes.add(fill)
    remedy = '' if request.options.area else advise(' If it is complete only in some places, give those as --area.')
    notes.add(f"Pixels outside the reference's shapes were taken for background.{remedy}")
    return True


def _pair_classes(legend: Legend, used: set[int], maps: ClassMaps, diagnostics: Diagnostics) -> dict[int, int]:
    """Return the map's class for each of the reference's that has one. Names come first, and then values."""
    own, target = Classes('The reference', legend.classes, legend.codes, legend.palette), maps.classes
    values = {code for index in used for code in (legend.codes[index] if legend.codes else ())}
    if has_codes := bool(values) and values <= {code for codes in maps.label_codes for code in codes}:
        target = replace(target, codes=maps.label_codes)
    pairs = pair_partial_labels(own, target)
    if is_numbered := all(name.startswith('class_') and is_placeholder(name) for name in (*own.names, *target.names)):
        pairs = pairs or pair_names(own.names, target.names)
    left = [index for index in sorted(used) if index not in pairs and own.names[index] != 'background']
    right = [index for index, name in enumerate(target.names) if index not in pairs.values() and name not in BLANKS]
    if len(left) == len(right) == 1 and len(target.names) == 2 and set(target.names) & set(BLANKS):
        pairs[left.pop()] = right[0]
    named = [index for index in left if is_numbered or not is_placeholder(own.names[index])]
    has_pair = any(index in pairs for index in used if own.names[index] != 'background')
    if left != named or (left and not has_pair):
        raise InputError(
            f'{own}, but {target}, and it is not known which is which. {_NAME_THEM}, or pass --label-field.'
        )
    if renamed := [
        f'{own.names[a]} as {target.names[b]}'
        for a, b in sorted(pairs.items())
        if a in used and not pair_names([own.names[a]], [target.names[b]])
    ]:
        text = escape_message(f"The reference's classes were read as the map's: {format_list(renamed, 40)}.")
        if len(target.names) > 2 and not has_codes and not own.is_named:
            diagnostics.warnings.add(
                f'{text} That is a guess from its values, and the scores are void if it is wrong. {_NAME_THEM}.'
            )
        else:
            diagnostics.notes.add(text)
    if named:
        lacking = format_list((own.names[index] for index in named), 40)
        diagnostics.warnings.add(
            escape_message(
                f'The map has no class {lacking}, so it is wrong wherever the reference has that. '
                f'Its classes are {format_list(target.names, 40)}.'
            )
        )
    return pairs


def _join_classes(
    reference: Reference, legend: Legend, used: set[int], merges: bool, maps: ClassMaps, diagnostics: Diagnostics
) -> None:
    """Fill in the classes to score. With ``merges``, those that the reference lacks count as its background."""
    pairs, names = _pair_classes(legend, used, maps, diagnostics), list(maps.classes.names)
    palette, targets = [list(colour) for colour in maps.classes.palette], list(range(len(names)))
    for index in sorted(used - set(pairs)):
        pairs[index] = len(names)
        names.append(legend.classes[index])
        palette.append(list(choose_colours(names, [*((r, g, b) for r, g, b in palette), None])[-1]))
    background = pairs.get(pair_names(['background'], legend.classes).get(0, -1))
    if merges and background is not None and (others := [index for index in targets if index not in pairs.values()]):
        targets = [background if index in others else index for index in targets]
        merged = format_list((names[index] for index in others), 40)
        diagnostics.notes.add(escape_message(f"The map's {merged}, which the reference lacks, counted as background."))
    if len(kept := sorted({*targets, *pairs.values()})) > MAX_CLASSES:
        raise InputError(f'The map and the reference have over {MAX_CLASSES} classes between them. {_NAME_THEM}.')
    reference.classes, reference.palette = [names[index] for index in kept], [palette[index] for index in kept]
    reference.map_lut = ClassMatch([kept.index(index) for index in targets]).lut
    reference.lut = ClassMatch(
        [kept.index(pairs[each]) if each in pairs else None for each in range(len(legend.classes))]
    ).lut


def read_reference(
    options: FolderOptions,
    uncovered: str | None,
    listed: Sequence[ClassEntry],
    maps: ClassMaps,
    diagnostics: Diagnostics,
) -> Reference:
    """Read ``options.labels`` for the maps, as ``mmrs prepare`` reads labels for images."""
    files = {InputFile(each.path, (), None): each for each in maps.maps}
    imagery = {file: ImagerySource(file.path, [ArchivePath(file.path, ())]) for file in files}
    grids, ignored = {file: each.grid for file, each in files.items()}, list(map(parse_ignore_flag, options.ignore))
    reading = Diagnostics()  # its notes advise on preparing
    request = LabelRequest(imagery, grids, listed, ignored, replace(options, area=None, uncovered='ignore'), reading)
    label_format, found = choose_format(sort_label_files(options), options, reading)
    by_file = vectors.open_layers(found, request) if label_format in (vectors, tables) else None
    layers = [layer for each in (by_file or {}).values() for layer in each]
    dimensions = {dimension for layer in layers for dimension in shapely.get_dimensions(layer.shapes).tolist()}
    reference, labels, legend = Reference('points'), None, None
    if dimensions == {0} and not options.line_width:
        legend, reference.points = _read_points(layers, request) or (None, None)
    elif not reading.problems.texts() and (labels := label_format.read(found, request)):
        legend = labels.legend
    raise_problems(f'{format_list(options.labels)} cannot be used as the reference:', reading.problems.texts())
    if legend is None:
        raise InputError(f'No label in {format_list(options.labels)} belongs to the map. Check both.')
    for text in reading.warnings.texts():
        diagnostics.warnings.add(escape_message(text))
    if not listed:
        _name_single_class(legend, found, maps)
    merges = len(legend.classes) == 2 < len(maps.classes.names) and 'background' in legend.classes and not listed
    if labels:
        request = replace(request, options=options, diagnostics=diagnostics)
        is_drawn = any(isinstance(each, ShapeLabels) for each in labels.sources.values())
        merges = _fill_uncovered(labels, maps, uncovered, request) if is_drawn else merges
        sources = clip_to_area(options.area, labels.sources, request) if options.area else labels.sources
        raise_problems('--area cannot be used:', diagnostics.problems.texts())
        reference.kind, reference.sources = (
            'shapes' if is_drawn else 'raster',
            {key.path: each for key, each in sources.items()},
        )
    used = labels.used_classes if labels else set(reference.points.labels.tolist() if reference.points else ())
    try:
        _join_classes(reference, legend, used - {IGNORE}, merges, maps, diagnostics)
    except InputError as error:
        causes = [text for text in reading.notes.texts() if 'no class field' in text]
        raise InputError(' '.join([*causes, str(error)])) from None
    return reference
