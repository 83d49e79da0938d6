"""Turning shapes into labels: matching their classes to the dataset's, and rasterising them.

The vector, COCO, LabelMe and YOLO formats all use this module, so the same shapes give the same pixels in each.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import shapely
from affine import Affine

from ...common.errors import InputError, format_list, plural
from ...common.limits import IGNORE, MAX_CLASSES
from ...geo.measure import pixels_to_metres
from ...geo.pixel_grid import PixelGrid, transform_shapes
from ...geo.vectors import Rasterizer, explode
from ...matching.classes import pair_names
from ...sources.cache_key import file_key
from ...sources.diagnostics import format_message
from ...sources.discovery import InputFile
from .class_file import ClassEntry, clean_text, parse_integer
from .interface import LabelReader, LabelRequest, Labels, LabelSource, Legend

UNNAMED_CLASS = ClassEntry('foreground')  # for shapes that have no class
# Takes a grid and a margin in pixels. Returns the shapes within them, in pixel coordinates, and their class indices.
ShapeQuery = Callable[[PixelGrid, float], tuple[np.ndarray, np.ndarray]]
_MAX_COORDINATE = 1e7  # pixels; a larger coordinate means a damaged file


@dataclass
class ShapeClasses:
    """The dataset's classes, and the index that each shape's class is rasterised with."""

    legend: Legend
    indices: dict[ClassEntry, int]  # a shape's class to its index, or to IGNORE
    fill: int  # the label of pixels outside all shapes

    @property
    def used(self) -> set[int]:
        return {self.fill, *self.indices.values()}


def numbered_class(value: int) -> ClassEntry:
    """Return the entry of a class that is known only by its number."""
    return ClassEntry(f'class_{value}', value)


def parse_class(text: object) -> ClassEntry:
    """Parse a cell that holds a class name or number."""
    value = parse_integer(text)
    return ClassEntry(clean_text(text)) if value is None else numbered_class(value)


def _order_classes(used: Collection[ClassEntry], declared: Sequence[ClassEntry]) -> list[ClassEntry]:
    """Return the declared classes in their order, and then the other used ones by value and name."""
    others = set(used) - set(declared)
    return [*declared, *sorted(others, key=lambda entry: (entry.value is None, entry.value or 0, entry.name))]


def _match_classes(used: Collection[ClassEntry], entries: Sequence[ClassEntry]) -> dict[ClassEntry, ClassEntry]:
    """Match shapes' classes to entries by name, falling back on value, or by value alone if only that matches all."""
    names = {entry.name.casefold(): entry for entry in entries}
    values = {entry.value: entry for entry in entries if entry.value is not None}
    by_name = {entry: names[entry.name.casefold()] for entry in used if entry.name.casefold() in names}
    rest = [entry for entry in used if entry not in by_name and entry.value is None]
    known = list(names.values())
    by_name |= {
        rest[own]: known[other] for own, other in pair_names([e.name for e in rest], [e.name for e in known]).items()
    }
    by_value = {entry: values[entry.value] for entry in used if entry.value in values}
    matches = by_value if len(by_name) < len(by_value) == len(used) else by_value | by_name
    foreground = {entry.name.casefold(): entry for entry in entries if not entry.is_ignored and not entry.is_background}
    if len(foreground) == 1:
        (only,) = foreground.values()
        matches.setdefault(UNNAMED_CLASS, only)
    return matches


def resolve_shape_classes(
    used: Collection[ClassEntry], declared: Sequence[ClassEntry], files: str, request: LabelRequest
) -> ShapeClasses:
    """Work out the dataset's classes from the shapes' own, the class file and the flags.

    Args:
        used: The classes that shapes have.
        declared: The classes that the label files list, in order.
        files: The label files, for messages.
        request: The class file's entries and the options.
    """
    options, notes = request.options, request.diagnostics.notes
    ignored_values = {entry.value for entry in request.ignored if entry.value is not None}
    ignored_names = {entry.name.casefold() for entry in request.ignored}

    def is_ignored(entry: ClassEntry) -> bool:
        return entry.is_ignored or entry.value in ignored_values or entry.name.casefold() in ignored_names

    found = _order_classes(used, declared)
    entries = list(request.class_file_entries or found)
    known = {entry.name.casefold() for entry in (*found, *entries)}
    if absent := [flag.name for flag in request.ignored if not flag.is_ignored and flag.name.casefold() not in known]:
        raise InputError(
            f'--ignore {format_list(absent)}: no such value, colour or class. '
            f'The classes are {format_list(sorted(known), 20)}.'
        )
    classes = [entry for entry in entries if not is_ignored(entry)]
    background = next((entry for entry in classes if entry.is_background), None)
    has_background = options.uncovered == 'background' or options.area is not None
    if has_background and background is None:
        background = ClassEntry('background')
        classes.insert(0, background)
    if options.area:
        notes.add("Within --area, pixels outside the shapes get the class 'background'. The rest is unlabelled.")
    elif has_background:
        has_several = len(classes) > 2  # a single class could be told from nothing
        others = ' To ignore all such pixels, pass --uncovered ignore.' if has_several else ''
        notes.add(
            "Pixels outside the shapes get the class 'background'. If the shapes are complete only in some places, "
            f'draw polygons around those, and pass them as --area.{others}'
        )

    matches = _match_classes(used, [*classes, *filter(is_ignored, entries)])
    matches |= {entry: background for entry in used if background and entry.is_background and entry not in matches}
    if unknown := [entry for entry in found if entry in used and entry not in matches and not is_ignored(entry)]:
        names = ('no class' if entry == UNNAMED_CLASS else entry.name.removeprefix('class_') for entry in unknown)
        raise InputError(
            f'Some shapes in {files} have a class that is not listed: {format_list(names)}. The classes are '
            f'{format_list(dict.fromkeys(entry.name for entry in classes))}. Extend the class file, pass --ignore, '
            'or choose another --label-field.'
        )
    if all(entry.value is None for entry in classes):  # classes with only names inherit the labels' values
        classes += [replace(matches[entry], value=entry.value) for entry in found if matches.get(entry) in classes]
    legend = Legend.from_entries(classes)
    if len(legend.classes) > MAX_CLASSES:
        raise InputError(
            f'There are {len(legend.classes)} classes in {files}, over the limit of {MAX_CLASSES}. '
            'Choose another --label-field, or merge some in a file for --classes.'
        )
    legend.ignored_codes = sorted({entry.value for entry in entries if is_ignored(entry) and entry.value is not None})
    indices = dict.fromkeys(used, IGNORE)
    for entry, match in matches.items():
        if not is_ignored(match) and entry.value not in ignored_values:
            indices[entry] = legend.class_index(match)
    fill = legend.class_index(background) if has_background and background else IGNORE
    return ShapeClasses(legend, indices, fill)


def record_shapes(shapes: np.ndarray) -> str:
    """Return a hash of the shapes' coordinates, in order."""
    digest = hashlib.sha256(shapely.get_num_coordinates(shapes).astype('<i8').tobytes())
    digest.update(shapely.get_coordinates(shapes).astype('<f8').tobytes())
    return digest.hexdigest()


@dataclass(frozen=True)
class ShapeLabels:
    """An image's labels from shapes. A pixel takes the class of the last shape that holds its centre.

    Args:
        cache_key: As in :class:`LabelSource`.
        record: Likewise.
        find: A function that returns the shapes on a grid, and their class indices.
        fill: The label of pixels outside all shapes.
        line_width: The width of lines and points in metres, or in pixels on an image without a CRS. None drops them.
        groups: For each shape that ``find`` returns, a number that the parts of one object share, or else -1.
    """

    cache_key: str
    record: object
    find: ShapeQuery
    fill: int
    line_width: float | None = None
    groups: np.ndarray | None = None

    def list_parts(self, grid: PixelGrid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the shapes to rasterise, their class indices, and the number of each one's object, from 0.

        Lines and points are buffered or dropped. Outside a group, each part of a shape is an object.
        """
        to_metres = pixels_to_metres(grid) if self.line_width and grid.is_georeferenced else Affine.identity()
        pixel_sides = np.linalg.svd(np.array(to_metres.column_vectors[:2]), compute_uv=False)
        shapes, indices = self.find(grid, (self.line_width or 0) / pixel_sides.min())
        shapes, source_indices = explode(shapes)
        indices, is_thin = indices[source_indices], shapely.get_dimensions(shapes) < 2
        numbers = np.arange(len(shapes))
        if self.groups is not None:
            groups = self.groups[source_indices]
            _, firsts, inverse = np.unique(groups, return_index=True, return_inverse=True)
            numbers = np.where(groups < 0, numbers, firsts[inverse])
        if not self.line_width:
            return shapes[~is_thin], indices[~is_thin], numbers[~is_thin]
        # A buffer narrower than a pixel would miss most pixel centres. Unbuffered, a line takes the pixels it crosses.
        if self.line_width >= pixel_sides.max():
            is_point = shapely.get_dimensions(shapes) == 0
            if self.line_width < 2**0.5 * pixel_sides.max():  # so small a disc may contain no pixel centre
                is_thin &= ~is_point
            shapes[is_thin] = transform_shapes(
                shapely.buffer(transform_shapes(shapes[is_thin], to_metres), self.line_width / 2), ~to_metres
            )
        return shapes, indices, numbers

    @contextmanager
    def open(self, grid: PixelGrid, name: str) -> Iterator[LabelReader]:
        rasterizer = Rasterizer(*self.list_parts(grid)[:2], self.fill)
        yield lambda window, tally: rasterizer.read(window)


def check_thin_shapes(shapes_by_file: Sequence[tuple[Path, np.ndarray]], request: LabelRequest) -> None:
    """Report lines and points, which have no area unless --line-width gives them one."""
    if request.options.line_width:
        return
    dimensions = [(path, shapely.get_dimensions(shapes)) for path, shapes in shapes_by_file]
    thin = Counter[Path]()
    for path, found in dimensions:
        thin += Counter({path: int(np.sum(found < 2))})
    remedy = 'Give their width with --line-width, in metres (in pixels, on images without a CRS).'
    if thin and not any(np.any(found == 2) for _, found in dimensions):
        raise InputError(format_message(f'{{files}} [holds|hold] no polygons, only lines or points. {remedy}', thin))
    if thin:
        count = plural(sum(thin.values()), 'line or point', 'lines or points')
        request.diagnostics.warnings.add(f'Left out {count} in {{files}}. {remedy}', *thin)


def parse_points(coordinates: object) -> np.ndarray:
    """Parse (x, y) pairs, or a flat list of them, into (N, 2) points. Anything else raises ValueError or TypeError."""
    points = np.array(coordinates, float).reshape(-1, 2)
    if not (np.abs(points) < _MAX_COORDINATE).all():
        raise ValueError('a coordinate is too large, or not a number')
    return points


def make_polygon(points: np.ndarray) -> shapely.Polygon:
    """Return a polygon, which is empty if there are fewer than 3 points, as after a stray click."""
    return shapely.Polygon(points) if len(points) >= 3 else shapely.Polygon()


@dataclass
class Annotations:
    """The shapes that an annotation tool drew on one image, in pixel coordinates."""

    path: Path | None  # the annotation file, if the image has one
    shapes: list[shapely.Geometry] = field(default_factory=list)
    classes: list[ClassEntry] = field(default_factory=list)
    box_count: int = 0  # how many of the shapes are only bounding boxes
    other_paths: Sequence[Path] = ()  # further files that the shapes came from
    groups: list[int] = field(default_factory=list)  # as in ShapeLabels
    _group_numbers: dict[object, int] = field(default_factory=dict)

    def add(self, shape: shapely.Geometry, entry: ClassEntry, group: Hashable = None) -> None:
        """Add a shape. Those of one class and ``group`` are one object; without a group, each part is its own."""
        if not shape.is_empty:
            numbers = self._group_numbers
            self.shapes.append(shape)
            self.classes.append(entry)
            self.groups.append(-1 if group is None else numbers.setdefault((entry, group), len(numbers)))


def _check_boxes(all_annotations: Sequence[Annotations], request: LabelRequest) -> None:
    boxed = [annotations.path for annotations in all_annotations if annotations.box_count]
    count = sum(annotations.box_count for annotations in all_annotations)
    if count and count >= sum(len(annotations.shapes) for annotations in all_annotations):
        text = '{files} [holds|hold] only boxes for detection, and no outlines. Export the labels for segmentation.'
        raise InputError(format_message(text, dict.fromkeys(boxed), 3))
    if count:
        request.diagnostics.warnings.add(
            f'Filled the bounding box of {plural(count, "object")} without an outline in {{files}}.', *boxed
        )


def _constant_query(shapes: np.ndarray, indices: np.ndarray) -> ShapeQuery:
    return lambda grid, margin: (shapes, indices)


def labels_from_annotations(
    annotations_by_image: Mapping[InputFile, Annotations],
    declared: Sequence[ClassEntry],
    request: LabelRequest,
    small_on_top: bool = False,
) -> Labels:
    """Turn each image's annotations into labels. ``declared`` are the classes that the files list, in order.

    ``small_on_top`` is for formats in which the order of the shapes means nothing.
    """
    _check_boxes(list(annotations_by_image.values()), request)
    by_file: dict[Path, list[shapely.Geometry]] = {}
    for annotations in annotations_by_image.values():
        if annotations.path:
            by_file.setdefault(annotations.path, []).extend(annotations.shapes)
    check_thin_shapes([(path, np.array(shapes, object)) for path, shapes in by_file.items()], request)
    used = {entry for annotations in annotations_by_image.values() for entry in annotations.classes}
    classes = resolve_shape_classes(used, declared, format_list(by_file, 3), request)
    width = request.options.line_width
    sources: dict[InputFile, LabelSource] = {}
    for image, annotations in annotations_by_image.items():
        indices = np.array([classes.indices[entry] for entry in annotations.classes], np.uint8)
        digest = hashlib.sha256(indices.tobytes()).hexdigest()
        key = repr((annotations.path and file_key(annotations.path), digest, classes.fill, width))
        key += ''.join(map(file_key, annotations.other_paths))
        shapes = np.array(annotations.shapes, object)
        order = np.argsort(-shapely.area(shapes).round(3), kind='stable') if small_on_top else slice(None)
        find = _constant_query(shapes[order], indices[order])
        groups = np.array(annotations.groups, int)[order]
        sources[image] = ShapeLabels(key, record_shapes(shapes[order]), find, classes.fill, width, groups)
    return Labels(classes.legend, sources, classes.used)
