"""Matching the classes that shapes carry, by name or by number, to those that the user listed.

MERGED: Labels from drawn shapes. Vector files and annotation tools all end here, and so give the same pixels.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import shapely
from affine import Affine

from ...common.errors import InputError, format_list
from ...common.limits import IGNORE, MAX_CLASSES
from ...geo.measure import pixels_to_metres
from ...geo.pixel_grid import PixelGrid, transform_shapes
from ...geo.vectors import Rasterizer, explode
from ...sources.cache_key import file_key
from ...sources.discovery import InputFile
from .class_file import ClassEntry, clean, parse_integer
from .interface import LabelReader, LabelRequest, Labels, LabelSource, Legend

NAMELESS = ClassEntry('foreground')  # of shapes that carry no class
# Gives the shapes that lie on a grid or within a margin of pixels, in its pixels, and each one's class number.
ShapeFinder = Callable[[PixelGrid, float], tuple[np.ndarray, np.ndarray]]
_FARTHEST = 1e7  # pixels; past this, a coordinate is damage


@dataclass
class ShapeClasses:
    legend: Legend
    numbers: dict[ClassEntry, int]  # for each class that is drawn
    fill: int  # for the ground outside the shapes


def numbered(value: int) -> ClassEntry:
    return ClassEntry(f'class_{value}', value)


def class_called(text: object) -> ClassEntry:
    """From a cell that holds a name or a number."""
    value = parse_integer(text)
    return ClassEntry(clean(text)) if value is None else numbered(value)


def _in_order(drawn: Collection[ClassEntry], declared: Sequence[ClassEntry]) -> list[ClassEntry]:
    others = set(drawn) - set(declared)
    return [*declared, *sorted(others, key=lambda entry: (entry.value is None, entry.value or 0, entry.name))]


def _matches(drawn: Collection[ClassEntry], entries: Sequence[ClassEntry]) -> dict[ClassEntry, ClassEntry]:
    """By name where that places every class; else by value where that does; else by either."""
    names = {entry.name.casefold(): entry for entry in entries}
    values = {entry.value: entry for entry in entries if entry.value is not None}
    by_name = {entry: names[entry.name.casefold()] for entry in drawn if entry.name.casefold() in names}
    by_value = {entry: values[entry.value] for entry in drawn if entry.value in values}
    matches = by_value if len(by_name) < len(by_value) == len(drawn) else by_value | by_name
    objects = {entry.name.casefold(): entry for entry in entries if not entry.is_ignored and not entry.is_background}
    if len(objects) == 1:
        (only,) = objects.values()
        matches.setdefault(NAMELESS, only)
    return matches


def classify_shapes(
    drawn: Collection[ClassEntry], declared: Sequence[ClassEntry], files: str, request: LabelRequest
) -> ShapeClasses:
    options, notes = request.options, request.diagnostics.notes
    ignored_values = {entry.value for entry in request.ignored if entry.value is not None}
    ignored_names = {entry.name.casefold() for entry in request.ignored}

    def is_ignored(entry: ClassEntry) -> bool:
        return entry.is_ignored or entry.value in ignored_values or entry.name.casefold() in ignored_names

    found = _in_order(drawn, declared)
    entries = list(request.listed or found)
    known = {entry.name.casefold() for entry in (*found, *entries)}
    if absent := [flag.name for flag in request.ignored if not flag.is_ignored and flag.name.casefold() not in known]:
        raise InputError(
            f'--ignore {format_list(absent)} is no value, colour or class. The classes: {format_list(sorted(known), 20)}.'
        )
    classes = [entry for entry in entries if not is_ignored(entry)]
    background = next((entry for entry in classes if entry.is_background), None)
    has_background = options.uncovered == 'background' or options.area is not None
    if has_background and background is None:
        background = ClassEntry('background', None, (0, 0, 0))
        classes.insert(0, background)
    if options.area:
        notes.add("Within --area, ground outside the shapes is the class 'background'. The rest is unlabelled.")
    elif has_background:
        notes.add("Ground outside the shapes is the class 'background'. To leave it out, pass --uncovered ignore.")

    matches = _matches(drawn, [*classes, *filter(is_ignored, entries)])
    matches |= {entry: background for entry in drawn if background and entry.is_background and entry not in matches}
    if unknown := [entry for entry in found if entry in drawn and entry not in matches and not is_ignored(entry)]:
        names = ('no class' if entry == NAMELESS else entry.name.removeprefix('class_') for entry in unknown)
        raise InputError(
            f'{files} has shapes of {format_list(names)}, which is not among the classes '
            f'{format_list(dict.fromkeys(entry.name for entry in classes))}. Add it to the class file, pass --ignore, '
            'or choose another --label-field.'
        )
    if all(entry.value is None for entry in classes):  # names alone take over the labels' own numbers
        classes += [replace(matches[entry], value=entry.value) for entry in found if matches.get(entry) in classes]
    legend = Legend.of(classes)
    if len(legend.classes) > MAX_CLASSES:
        raise InputError(
            f'{files}: {len(legend.classes)} classes are past the limit of {MAX_CLASSES}. '
            'Choose another --label-field, or merge some in a file for --classes.'
        )
    legend.ignored_codes = sorted({entry.value for entry in entries if is_ignored(entry) and entry.value is not None})
    numbers = dict.fromkeys(drawn, IGNORE)
    for entry, match in matches.items():
        if not is_ignored(match) and entry.value not in ignored_values:
            numbers[entry] = legend.number_of(match)
    fill = legend.number_of(background) if has_background and background else IGNORE
    return ShapeClasses(legend, numbers, fill)


@dataclass(frozen=True)
class ShapeLabels:
    """A pixel takes the last shape that holds its centre, or else ``fill``.

    Args:
        line_width: Of lines and points, in metres, or in pixels on an image without a CRS. None leaves them out.
    """

    cache_key: str
    find: ShapeFinder
    fill: int
    line_width: float | None = None

    def _areas(self, grid: PixelGrid) -> tuple[np.ndarray, np.ndarray]:
        to_metres = pixels_to_metres(grid) if self.line_width and grid.is_georeferenced else Affine.identity()
        pixel_sides = np.linalg.svd(np.array(to_metres.column_vectors[:2]), compute_uv=False)
        shapes, numbers = self.find(grid, (self.line_width or 0) / pixel_sides.min())
        shapes, owners = explode(shapes)
        numbers, is_thin = numbers[owners], shapely.get_dimensions(shapes) < 2
        if not self.line_width:
            return shapes[~is_thin], numbers[~is_thin]
        # Narrower than a pixel, it would miss most centres. Left as it is, it takes the pixels that it runs through.
        if self.line_width >= pixel_sides.max():
            is_point = shapely.get_dimensions(shapes) == 0
            if self.line_width < 2**0.5 * pixel_sides.max():
                is_thin &= ~is_point
            shapes[is_thin] = transform_shapes(
                shapely.buffer(transform_shapes(shapes[is_thin], to_metres), self.line_width / 2), ~to_metres
            )
        return shapes, numbers

    @contextmanager
    def open(self, grid: PixelGrid, name: str) -> Iterator[LabelReader]:
        rasterizer = Rasterizer(*self._areas(grid), self.fill)
        yield lambda window, tally: rasterizer.read(window)


def check_thin_shapes(shapes_by_file: Sequence[tuple[Path, np.ndarray]], request: LabelRequest) -> None:
    """Lines and points have no area until --line-width gives them one."""
    if request.options.line_width:
        return
    dimensions = [(path, shapely.get_dimensions(shapes)) for path, shapes in shapes_by_file]
    thin = Counter[Path]()
    for path, found in dimensions:
        thin += Counter({path: int(np.sum(found < 2))})
    remedy = 'Give their width with --line-width, in metres (in pixels, on images without a CRS).'
    if thin and not any(np.any(found == 2) for _, found in dimensions):
        raise InputError(f'{format_list(thin, 4)} holds no polygons, only lines or points. {remedy}')
    if thin:
        count = sum(thin.values())
        request.diagnostics.warnings.add(f'{count:,} lines or points in {{files}} were left out. {remedy}', *thin)


def corners(numbers: object) -> np.ndarray:
    """(N, 2) from pairs, or from x, y, x, y and so on. Anything else raises ValueError or TypeError."""
    points = np.array(numbers, float).reshape(-1, 2)
    if not (np.abs(points) < _FARTHEST).all():
        raise ValueError('a coordinate is not a number of pixels')
    return points


def polygon(points: np.ndarray) -> shapely.Polygon:
    """Tools leave stray polygons of one or two corners, which enclose nothing."""
    return shapely.Polygon(points) if len(points) >= 3 else shapely.Polygon()


@dataclass
class Annotations:
    """What a tool drew on one image, in its pixels."""

    path: Path | None
    shapes: list[shapely.Geometry] = field(default_factory=list)
    classes: list[ClassEntry] = field(default_factory=list)
    boxes: int = 0  # how many of the shapes are a detector's boxes, for want of an outline

    def add(self, shape: shapely.Geometry, entry: ClassEntry) -> None:
        if not shape.is_empty:
            self.shapes.append(shape)
            self.classes.append(entry)


def _check_boxes(drawings: Sequence[Annotations], request: LabelRequest) -> None:
    boxed = [drawing.path for drawing in drawings if drawing.boxes]
    count = sum(drawing.boxes for drawing in drawings)
    if count and count >= sum(len(drawing.shapes) for drawing in drawings):
        raise InputError(
            f'{format_list(dict.fromkeys(boxed), 3)} holds only boxes, as for detection, and no outlines. '
            'Export the labels for segmentation.'
        )
    if count:
        request.diagnostics.warnings.add(f'{count:,} objects in {{files}} have only a box, which was filled.', *boxed)


def _fixed(shapes: np.ndarray, numbers: np.ndarray) -> ShapeFinder:
    return lambda grid, margin: (shapes, numbers)


def annotation_labels(
    drawings: Mapping[InputFile, Annotations], declared: Sequence[ClassEntry], request: LabelRequest
) -> Labels:
    """``declared`` are the classes that the files list, in order. Others that are drawn follow them."""
    _check_boxes(list(drawings.values()), request)
    by_file: dict[Path, list[shapely.Geometry]] = {}
    for drawing in drawings.values():
        if drawing.path:
            by_file.setdefault(drawing.path, []).extend(drawing.shapes)
    check_thin_shapes([(path, np.array(shapes, object)) for path, shapes in by_file.items()], request)
    drawn = {entry for drawing in drawings.values() for entry in drawing.classes}
    classes = classify_shapes(drawn, declared, format_list(by_file, 3), request)
    width = request.options.line_width
    sources: dict[InputFile, LabelSource] = {}
    for image, drawing in drawings.items():
        numbers = np.array([classes.numbers[entry] for entry in drawing.classes], np.uint8)
        digest = hashlib.sha256(numbers.tobytes()).hexdigest()
        key = repr((drawing.path and file_key(drawing.path), digest, classes.fill, width))
        sources[image] = ShapeLabels(key, _fixed(np.array(drawing.shapes, object), numbers), classes.fill, width)
    return Labels(classes.legend, sources)
