"""The format of GIS files: polygons, lines and points in any CRS, for all images together."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import shapely

from ...common.errors import InputError, format_list
from ...geo.footprints import Footprints
from ...geo.pixel_grid import PixelGrid
from ...geo.vectors import VectorIndex
from ...sources.cache_key import file_key
from ...sources.discovery import InputFile, pair_by_name
from ...sources.text_files import read_head_and_tail
from ...sources.vector_files import ARCHIVE_SUFFIXES, PLAIN_SUFFIXES, VectorLayer, read_layers, vector_members
from .class_file import ClassEntry, clean
from .interface import LabelRequest, Labels, LabelSource
from .shapes import NAMELESS, ShapeFinder, ShapeLabels, check_thin_shapes, class_called, classify_shapes

TITLE = 'vector files'
_CLASS_FIELDS = ('class', 'class_name', 'classname', 'label', 'category', 'class_id', 'landcover', 'value')


def _is_vector_file(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix == '.json':
        return bool(
            re.search(r'"(Feature|FeatureCollection|Topology|esriGeometry\w+)"|"coordinates"', read_head_and_tail(path))
        )
    if suffix in ARCHIVE_SUFFIXES:
        return any(member.path.suffix.lower() != '.json' for member in vector_members(path))
    return suffix in PLAIN_SUFFIXES


def select(files: Sequence[InputFile]) -> list[InputFile]:
    plain = [file for file in files if file.path.suffix.lower() not in ARCHIVE_SUFFIXES and _is_vector_file(file.path)]
    unpacked = {file.path.stem for file in plain}
    chosen = set(plain)
    for file in files:
        if file.path.suffix.lower() in ARCHIVE_SUFFIXES and file.path.stem not in unpacked:
            with suppress(*([InputError] if plain else [])):  # beside other labels, it may be any archive
                if _is_vector_file(file.path):
                    chosen.add(file)
    return [file for file in files if file in chosen]


def _chosen_layers(
    by_file: dict[InputFile, list[VectorLayer]], request: LabelRequest
) -> dict[InputFile, list[VectorLayer]]:
    """A GeoPackage is a whole project, in which only the user knows the labels from the rest."""
    wanted, listed = request.options.layer, {entry.name.casefold() for entry in request.listed}
    names = list(dict.fromkeys(layer.name for layers in by_file.values() for layer in layers))
    if absent := [name for name in wanted if name not in names]:
        raise InputError(
            f'{format_list(by_file, 3)} has no layer {format_list(absent)}, only {format_list(names)}. Correct --layer.'
        )
    chosen = {}
    for file, layers in by_file.items():
        if wanted:
            layers = sorted((layer for layer in layers if layer.name in wanted), key=lambda it: wanted.index(it.name))
        elif len(layers) > 1 and file.path.suffix.lower() == '.gpkg':
            own = [layer.name for layer in layers]
            layers = [layer for layer in layers if layer.name.casefold() in listed]
            if not layers:
                raise InputError(f'{file} has the layers {format_list(own)}. Choose with --layer, once for each.')
            request.diagnostics.notes.add(
                f'Of {file}, the layers that the class file names were read: '
                f'{format_list(layer.name for layer in layers)}. --layer chooses others.'
            )
        chosen[file] = layers
    return chosen


def _has_class_names(layer: VectorLayer, listed: set[str]) -> bool:
    """Google Earth has no fields, so people name each placemark after its class, or else number them."""
    if layer.path.suffix.lower() != '.kml' or not (field := layer.field_named(['name'])):
        return False
    names = {clean(cell or '').casefold() for cell in layer.fields[field]}
    if listed:
        return names <= listed
    return not any(not name or re.search(r'\d|untitled', name) for name in names)


def _classes_in_field(layer: VectorLayer, request: LabelRequest) -> list[ClassEntry] | None:
    """Each shape's class, or None where the layer has no field for it."""
    asked, diagnostics = request.options.label_field, request.diagnostics
    field = layer.field_named([asked] if asked else _CLASS_FIELDS)
    if field is None and asked:
        fields = format_list(layer.fields) or 'none'
        raise InputError(f'{layer.path} has no field {asked!r}. Its fields: {fields}. Correct --label-field.')
    if field is None and _has_class_names(layer, {entry.name.casefold() for entry in request.listed}):
        field = layer.field_named(['name'])
    if field is None:
        return None
    if not asked:
        diagnostics.notes.add(f'The class is read from the field {field!r}. --label-field names another.')
    cells, is_guess = layer.cells(field)
    if is_guess:
        diagnostics.warnings.add(
            '{files} names no code page, and was read as cp1252. --encoding names another.', layer.path
        )
    texts = ['' if cell is None or cell != cell else str(cell) for cell in cells]
    entries = {text: class_called(text) for text in set(texts)}
    if blank := sum(not entries[text].name for text in texts):
        raise InputError(f'{layer.path}: {blank} shapes have nothing in {field!r}. Fill it in, or delete them.')
    return [entries[text] for text in texts]


def _without_image_name(name: str, stems: set[str]) -> str:
    """'water' of 'tile3_water', where tile3 is an image. Nothing, if the name holds no image's."""
    for separator in re.finditer(r'[_\-. ]', name):
        before, after = name[: separator.start()], name[separator.end() :]
        if before.casefold() in stems:
            return after
        if after.casefold() in stems:
            return before
    return ''


def _names_that_are_classes(
    layers: Sequence[VectorLayer], are_tiles: bool, has_others: bool, request: LabelRequest
) -> list[str] | None:
    """Each layer's name, its folder's, or what it adds to an image's: whichever tells classes apart, not places."""
    stems = {clean(image.path.stem).casefold() for image in request.images}
    own = [clean(layer.name) for layer in layers]
    folders = [clean(layer.path.parent.name) for layer in layers]
    added = [_without_image_name(name, stems) for name in own]
    if request.listed:
        listed = {entry.name.casefold() for entry in request.listed}
        return next((names for names in (own, added, folders) if listed.issuperset(map(str.casefold, names))), None)

    def kinds(names: list[str]) -> int:
        """Names that differ only in their numbers are those of places or dates."""
        return len({re.sub(r'\d+', '', name.casefold()) for name in names})

    if all(added) and kinds(added) > 1:
        return added
    if not are_tiles and kinds(own) == len(own) and (len(own) > 1 or has_others):
        return own
    if not are_tiles and len(set(own)) < len(own) and kinds(folders) > 1:
        return folders
    return None


def _classes_by_name(
    layers: Sequence[VectorLayer], are_tiles: bool, has_others: bool, request: LabelRequest
) -> list[ClassEntry]:
    """One for each of the layers that have no class field."""
    if names := _names_that_are_classes(layers, are_tiles, has_others, request):
        request.diagnostics.notes.add(
            'With no class field, each file or layer gives its name to a class: {files}. --label-field names a '
            'field; a file for --classes with one class makes them all that.',
            *names,
        )
        return [ClassEntry(name) for name in names]
    objects = {entry.name for entry in request.listed if not entry.is_background and not entry.is_ignored}
    if len(objects) > 1:
        return [
            ClassEntry(clean(layer.name)) for layer in layers
        ]  # which the class file lacks, and the error will name
    for layer in layers:
        request.diagnostics.notes.add(
            f'{{files}} has no class field (its fields: {format_list(layer.fields) or "none"}), so all its shapes are one '
            'class. --label-field names one.',
            layer.path,
        )
    return [NAMELESS] * len(layers)


def _shape_classes(layers: Sequence[VectorLayer], are_tiles: bool, request: LabelRequest) -> list[ClassEntry] | None:
    """The class of every shape, in order. None if a layer has a fault."""
    fields = request.diagnostics.check_each(
        lambda layer: _classes_in_field(layer, request), layers, 'Reading classes', lambda layer: [layer.path], 1
    )
    if len(fields) < len(layers):
        return None
    bare = [layer for layer, entries in fields if entries is None]
    names = iter(_classes_by_name(bare, are_tiles, len(bare) < len(layers), request) if bare else ())
    return [entry for layer, entries in fields for entry in entries or [next(names)] * len(layer.shapes)]


def _keep_polygons(layer: VectorLayer) -> None:
    kept = shapely.get_dimensions(layer.shapes) == 2
    layer.shapes, layer.fields = layer.shapes[kept], {name: cells[kept] for name, cells in layer.fields.items()}


def _rival_files(own_files: dict[InputFile, InputFile], request: LabelRequest) -> dict[InputFile, list[InputFile]]:
    """For each image, the files of other images of the same ground, such as those of other dates."""
    images = [image for image in own_files if image in request.grids]
    footprints = Footprints([request.grids[image] for image in images])
    return {
        image: [
            own_files[images[index]]
            for index in footprints.overlapping(request.grids[image], 0.5)
            if images[index] != image
        ]
        for image in images
    }


def _finder(shapes: VectorIndex, numbers: np.ndarray, owners: np.ndarray, left_out: Sequence[int]) -> ShapeFinder:
    def find(grid: PixelGrid, margin: float) -> tuple[np.ndarray, np.ndarray]:
        found, indices = shapes.query(grid, margin)
        kept = ~np.isin(owners[indices], left_out)
        return found[kept], numbers[indices[kept]]

    return find


def _check_placement(shapes: VectorIndex, request: LabelRequest) -> None:
    diagnostics = request.diagnostics
    if unplaced := [image for image, grid in request.grids.items() if not grid.is_georeferenced]:
        diagnostics.problems.add(
            '{files} has no CRS and transform, so shapes cannot be placed on it. Georeference it, or use masks.',
            *unplaced,
        )
    touched = {image: shapes.intersects(grid) for image, grid in request.grids.items() if grid.is_georeferenced}
    if touched and not any(touched.values()):
        diagnostics.problems.add(f'No shape of {shapes.name} lies on any image. Check the CRS of both.')
    elif bare := [image for image, is_touched in touched.items() if not is_touched]:
        diagnostics.notes.add('No shape lies on {files}.', *bare)


def read(files: Sequence[InputFile], request: LabelRequest) -> Labels | None:
    options, diagnostics = request.options, request.diagnostics
    opened = diagnostics.check_each(
        lambda file: read_layers(file.path, options.encoding, options.layer), files, 'Reading shapes', workers=1
    )
    if len(opened) < len(files):
        return None
    by_file = _chosen_layers(dict(opened), request)
    everything = [layer for layers in by_file.values() for layer in layers]
    if damaged := [layer.path for layer in everything if layer.shapeless]:
        count = sum(layer.shapeless for layer in everything)
        diagnostics.warnings.add(
            f'{count:,} features of {{files}} have no valid geometry, and were left out.', *damaged
        )
    check_thin_shapes([(layer.path, layer.shapes) for layer in everything], request)
    if not options.line_width:
        for layer in everything:
            _keep_polygons(layer)
    layers = [layer for layer in everything if len(layer.shapes)]
    if not layers:
        raise InputError(f'{format_list(files, 4)} holds no shapes. Check that the labels were saved.')

    own_files = pair_by_name(request.images, files) if len(files) > 1 else {}
    drawn = _shape_classes(layers, len(own_files) > len(files) / 2, request)
    if drawn is None:
        return None
    classes = classify_shapes(Counter(drawn), (), format_list(files, 4), request)
    numbers = np.array([classes.numbers[entry] for entry in drawn], np.uint8)
    shapes = VectorIndex([(layer.shapes, layer.crs) for layer in layers], format_list(files, 4))
    _check_placement(shapes, request)

    index_of = {file: index for index, file in enumerate(files)}
    owners = np.repeat(np.arange(len(files)), [sum(len(layer.shapes) for layer in by_file[file]) for file in files])
    rivals = _rival_files(own_files, request)
    key = repr(([file_key(file.path) for file in files], hash(tuple(numbers.tolist())), classes.fill))
    sources: dict[InputFile, LabelSource] = {}
    for image in request.images:
        left_out = [index_of[file] for file in rivals.get(image, ())]
        settings = ''.join(f' {setting}' for setting in (options.line_width, left_out) if setting)
        find = _finder(shapes, numbers, owners, left_out)
        sources[image] = ShapeLabels(key + settings, find, classes.fill, options.line_width)
    return Labels(classes.legend, sources)
