"""The vector format: GIS files of polygons, lines and points in any CRS. A file may cover one image or many."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import shapely

from ...common.errors import InputError, format_list, plural
from ...geo.footprints import Footprints
from ...geo.pixel_grid import DEGREES, PixelGrid
from ...geo.vectors import VectorIndex
from ...sources.cache_key import cache_key, file_key
from ...sources.diagnostics import format_message
from ...sources.discovery import InputFile, pair_by_name
from ...sources.records import record_vectors
from ...sources.text_files import read_head_and_tail
from ...sources.vector_files import (
    ARCHIVE_SUFFIXES,
    VECTOR_SUFFIXES,
    VectorLayer,
    fits_degrees,
    list_vector_members,
    read_layers,
)
from .class_file import ClassEntry, clean_text
from .interface import LabelRequest, Labels, LabelSource
from .shapes import (
    UNNAMED_CLASS,
    ShapeLabels,
    ShapeQuery,
    check_thin_shapes,
    parse_class,
    record_shapes,
    resolve_shape_classes,
)

TITLE = 'vector files'
CLASS_FIELDS = ('class', 'class_name', 'classname', 'label', 'category', 'class_id', 'landcover', 'value')


def _is_vector_file(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix == '.json':
        return bool(
            re.search(
                r'"(Feature|FeatureCollection|Topology|esriGeometry\w+)"|"coordinates"',
                read_head_and_tail(path),
                re.IGNORECASE,
            )
        )
    if suffix in ARCHIVE_SUFFIXES:
        return any(member.path.suffix.lower() != '.json' for member in list_vector_members(path))
    return suffix in VECTOR_SUFFIXES


def select(files: Sequence[InputFile]) -> list[InputFile]:
    plain = [file for file in files if file.path.suffix.lower() not in ARCHIVE_SUFFIXES and _is_vector_file(file.path)]
    unpacked = {file.path.stem for file in plain}  # an archive with one of these stems is a duplicate
    chosen = set(plain)
    for file in files:
        if file.path.suffix.lower() in ARCHIVE_SUFFIXES and file.path.stem not in unpacked:
            # If there are plain vector files, an unreadable archive is probably unrelated.
            with suppress(*([InputError] if plain else [])):
                if _is_vector_file(file.path):
                    chosen.add(file)
    return [file for file in files if file in chosen]


def _select_layers(
    by_file: dict[InputFile, list[VectorLayer]], request: LabelRequest
) -> dict[InputFile, list[VectorLayer]]:
    """Return each file's label layers. In a GeoPackage with several, --layer or the class file must name them."""
    requested = request.options.layer
    names = list(dict.fromkeys(layer.name for layers in by_file.values() for layer in layers))
    if absent := [name for name in requested if name not in names]:
        raise InputError(
            f'There is no layer {format_list(absent)} in {format_list(by_file, 3)}, only {format_list(names)}. '
            'Correct --layer.'
        )
    chosen = {}
    for file, layers in by_file.items():
        if requested:
            layers = sorted(
                (layer for layer in layers if layer.name in requested), key=lambda layer: requested.index(layer.name)
            )
        elif len(layers) > 1 and file.path.suffix.lower() == '.gpkg':
            layer_names = [layer.name for layer in layers]
            layers = [layer for layer in layers if layer.name.casefold() in request.class_file_names]
            if not layers:
                raise InputError(f'{file} has the layers {format_list(layer_names)}. Choose one or more with --layer.')
            request.diagnostics.notes.add(
                f'Read the layers of {file} that match a class in the class file: '
                f'{format_list(layer.name for layer in layers)}. Use --layer to choose others.'
            )
        chosen[file] = layers
    return chosen


def _has_class_names(layer: VectorLayer, class_names: set[str]) -> bool:
    """Return whether a KML's placemarks are named after classes, since Google Earth has no attribute fields."""
    if layer.path.suffix.lower() != '.kml' or not (field := layer.find_field(['name'])):
        return False
    names = {clean_text(cell or '').casefold() for cell in layer.fields[field]}
    if class_names:
        return names <= class_names
    return not any(not name or re.search(r'\d|untitled', name) for name in names)


def _read_class_field(layer: VectorLayer, request: LabelRequest) -> list[ClassEntry] | None:
    """Return each shape's class, or None if the layer has no class field."""
    requested, diagnostics = request.options.label_field, request.diagnostics
    field = layer.find_field([requested] if requested else CLASS_FIELDS)
    if field is None and requested:
        fields = format_list(layer.fields) or 'none'
        raise InputError(f'{layer.path} has no field {requested!r}. Its fields: {fields}. Correct --label-field.')
    if field is None and _has_class_names(layer, request.class_file_names):
        field = layer.find_field(['name'])
    if field is None:
        return None
    if not requested:
        diagnostics.notes.add(f'The class is read from the field {field!r}. Use --label-field to choose another.')
    cells, is_guess = layer.read_field(field)
    if is_guess:
        diagnostics.warnings.add(
            '{files} [declares|declare] no code page, and [was|were] read as cp1252. Use --encoding to choose another.',
            layer.path,
        )
    texts = ['' if cell is None or cell != cell else str(cell) for cell in cells]  # None or NaN is blank
    entries = {text: parse_class(text) for text in set(texts)}
    if blank := sum(not entries[text].name for text in texts):
        raise InputError(
            f'{layer.path}: the field {field!r} is empty in {blank:,} of its shapes. Fill it in, or delete them.'
        )
    return [entries[text] for text in texts]


def _strip_image_name(name: str, stems: set[str]) -> str:
    """Return 'water' for 'tile3_water' if 'tile3' is in ``stems``, or '' if no stem starts or ends the name."""
    for separator in re.finditer(r'[_\-. ]', name):
        before, after = name[: separator.start()], name[separator.end() :]
        if before.casefold() in stems:
            return after
        if after.casefold() in stems:
            return before
    return ''


def _infer_class_names(
    layers: Sequence[VectorLayer], are_per_image: bool, others_have_field: bool, request: LabelRequest
) -> list[str] | None:
    """Return a class name for each layer: its name, its name without an image's stem, or its folder's name.

    Return None if those do not match the class file or, without a class file, differ only by location or date.
    """
    stems = {clean_text(image.path.stem).casefold() for image in request.images}
    layer_names = [clean_text(layer.name) for layer in layers]
    folders = [clean_text(layer.path.parent.name) for layer in layers]
    without_stems = [_strip_image_name(name, stems) for name in layer_names]
    if request.class_file_entries:
        candidates, known = (layer_names, without_stems, folders), request.class_file_names
        return next((names for names in candidates if known.issuperset(map(str.casefold, names))), None)

    def count_distinct(names: list[str]) -> int:
        """Count the distinct names, ignoring digits, which stand for locations or dates."""
        return len({re.sub(r'\d+', '', name.casefold()) for name in names})

    if all(without_stems) and count_distinct(without_stems) > 1:
        return without_stems
    if (
        not are_per_image
        and count_distinct(layer_names) == len(layer_names)
        and (len(layer_names) > 1 or others_have_field)
    ):
        return layer_names
    if not are_per_image and len(set(layer_names)) < len(layer_names) and count_distinct(folders) > 1:
        return folders
    return None


def _classes_from_names(
    layers: Sequence[VectorLayer], are_per_image: bool, others_have_field: bool, request: LabelRequest
) -> list[ClassEntry]:
    """Return one class for each of these layers, which have no class field."""
    if names := _infer_class_names(layers, are_per_image, others_have_field, request):
        request.diagnostics.notes.add(
            'There is no class field, so the file or layer names were used as classes: {files}. Use --label-field to '
            'read a field instead, or give --classes a file with one class to put all the shapes in that class.',
            *names,
        )
        return [ClassEntry(name) for name in names]
    foreground = {
        entry.name for entry in request.class_file_entries if not entry.is_background and not entry.is_ignored
    }
    if len(foreground) > 1:
        # The class file lacks these names, so a later error lists them.
        return [ClassEntry(clean_text(layer.name)) for layer in layers]
    for layer in layers:
        request.diagnostics.notes.add(
            f'{{files}} [has|have] no class field (the fields: {format_list(layer.fields) or "none"}), so all '
            '[its|their] shapes are one class. Use --label-field to choose the class field.',
            layer.path,
        )
    return [UNNAMED_CLASS] * len(layers)


def read_shape_classes(
    layers: Sequence[VectorLayer], are_per_image: bool, request: LabelRequest
) -> list[ClassEntry] | None:
    """Return the class of every shape, in order, or None if a layer has a problem."""
    by_layer = request.diagnostics.check_each(
        lambda layer: _read_class_field(layer, request),
        layers,
        'Reading classes',
        lambda layer: [layer.path],
        workers=1,
    )
    if len(by_layer) < len(layers):
        return None
    without_field = [layer for layer, entries in by_layer if entries is None]
    names = iter(
        _classes_from_names(without_field, are_per_image, len(without_field) < len(layers), request)
        if without_field
        else ()
    )
    return [entry for layer, entries in by_layer for entry in entries or [next(names)] * len(layer.shapes)]


def _find_files_to_exclude(
    file_by_image: dict[InputFile, InputFile], request: LabelRequest
) -> dict[InputFile, list[InputFile]]:
    """Return, for each image, the label files of other images that mostly overlap it, such as other dates."""
    images = [image for image in file_by_image if image in request.grids]
    footprints = Footprints([request.grids[image] for image in images])
    return {
        image: [
            file_by_image[images[index]]
            for index in footprints.overlapping(request.grids[image], 0.5)
            if images[index] != image
        ]
        for image in images
    }


def _make_shape_query(
    shapes: VectorIndex, class_indices: np.ndarray, file_of_shape: np.ndarray, excluded_files: Sequence[int]
) -> ShapeQuery:
    """Return a query of the shapes, without those of the files whose indices are in ``excluded_files``."""

    def find(grid: PixelGrid, margin: float) -> tuple[np.ndarray, np.ndarray]:
        found, shape_indices = shapes.query(grid, margin)
        kept = ~np.isin(file_of_shape[shape_indices], excluded_files)
        return found[kept], class_indices[shape_indices[kept]]

    return find


def _check_overlap_with_images(shapes: VectorIndex, request: LabelRequest) -> None:
    diagnostics = request.diagnostics
    if ungeoreferenced := [image for image, grid in request.grids.items() if not grid.is_georeferenced]:
        diagnostics.problems.add(
            '{files} [has|have] no CRS or no georeference, so shapes cannot be placed on [it|them]. '
            'Georeference [it|them], or use masks.',
            *ungeoreferenced,
        )
    touched = {image: shapes.intersects(grid) for image, grid in request.grids.items() if grid.is_georeferenced}
    if touched and not any(touched.values()):
        diagnostics.problems.add(f'No shape of {shapes.name} lies on any image. Check the CRS of both.')
    elif without_shapes := [image for image, is_touched in touched.items() if not is_touched]:
        diagnostics.notes.add('No shape lies on {files}.', *without_shapes)


def _assume_crs(layers: Sequence[VectorLayer], request: LabelRequest) -> None:
    """Give a CRS to the tables that state none: degrees if their coordinates fit, and otherwise that of the images."""
    systems = {crs.wkt: crs for grid in request.grids.values() if (crs := grid.world_crs)}
    for layer in (layer for layer in layers if not layer.crs and len(layer.shapes)):
        if fits_degrees(layer.shapes):
            layer.crs, assumed = DEGREES, 'longitude and latitude'
        elif len(systems) == 1:
            (layer.crs,), assumed = systems.values(), "in the images' CRS"
        else:
            raise InputError(f'{layer.path} has no CRS. Put its CRS beside it, as {layer.path.stem}.prj.')
        request.diagnostics.notes.add(
            f'The coordinates of {{files}} were taken to be {assumed}. For another CRS, add a .prj of the same name.',
            layer.path,
        )


def open_layers(files: Sequence[InputFile], request: LabelRequest) -> dict[InputFile, list[VectorLayer]] | None:
    """Return each file's label layers, all with a CRS, or None if a file has a problem."""
    options, diagnostics = request.options, request.diagnostics
    opened = diagnostics.check_each(
        lambda file: read_layers(file.path, options.encoding, options.layer), files, 'Reading shapes', workers=1
    )
    if len(opened) < len(files):
        return None
    by_file = _select_layers(dict(opened), request)
    all_layers = [layer for layers in by_file.values() for layer in layers]
    _assume_crs(all_layers, request)
    if damaged := [layer.path for layer in all_layers if layer.invalid_count]:
        count = plural(sum(layer.invalid_count for layer in all_layers), 'feature')
        diagnostics.warnings.add(f'Left out {count} without a valid geometry in {{files}}.', *damaged)
    return by_file


def read(files: Sequence[InputFile], request: LabelRequest) -> Labels | None:
    if (by_file := open_layers(files, request)) is None:
        return None
    options, all_layers = request.options, [layer for layers in by_file.values() for layer in layers]
    check_thin_shapes([(layer.path, layer.shapes) for layer in all_layers], request)
    if not options.line_width:
        for layer in all_layers:
            layer.keep(shapely.get_dimensions(layer.shapes) == 2)
    layers = [layer for layer in all_layers if len(layer.shapes)]
    if not layers:
        raise InputError(format_message('{files} [holds|hold] no shapes. Check that the labels were saved.', files))

    file_by_image = pair_by_name(request.images, files) if len(files) > 1 else {}
    are_per_image = len(file_by_image) > len(files) / 2  # most files are named after an image
    shape_classes = read_shape_classes(layers, are_per_image, request)
    if shape_classes is None:
        return None
    classes = resolve_shape_classes(Counter(shape_classes), (), format_list(files, 4), request)
    class_indices = np.array([classes.indices[entry] for entry in shape_classes], np.uint8)
    shapes = VectorIndex([(layer.shapes, layer.crs) for layer in layers], format_list(files, 4))
    _check_overlap_with_images(shapes, request)

    file_indices = {file: index for index, file in enumerate(files)}
    file_of_shape = np.repeat(
        np.arange(len(files)), [sum(len(layer.shapes) for layer in by_file[file]) for file in files]
    )
    excluded_by_image = _find_files_to_exclude(file_by_image, request)
    key = repr(([file_key(file.path) for file in files], hash(tuple(class_indices.tolist())), classes.fill))
    record = cache_key(([record_vectors(file.path) for file in files], [record_shapes(each.shapes) for each in layers]))
    sources: dict[InputFile, LabelSource] = {}
    for image in request.images:
        excluded_files = [file_indices[file] for file in excluded_by_image.get(image, ())]
        settings = ''.join(f' {setting}' for setting in (options.line_width, excluded_files) if setting)
        find = _make_shape_query(shapes, class_indices, file_of_shape, excluded_files)
        sources[image] = ShapeLabels(key + settings, record, find, classes.fill, options.line_width)
    return Labels(classes.legend, sources, classes.used)
