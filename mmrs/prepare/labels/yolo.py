"""YOLO's text files, one per image. A row is a class number and a polygon, in fractions of the image's size."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from ...common import limits
from ...common.errors import InputError
from ...sources.discovery import InputFile, pair_by_name
from ...sources.text_files import read_head_and_tail, read_text
from .class_file import ClassEntry, clean_text, parse_integer, read_class_file, simplify_name
from .interface import LabelRequest, Labels
from .shapes import Annotations, labels_from_annotations, make_polygon, numbered_class

TITLE = 'YOLO polygons'
_YAML_SUFFIXES = ('.yaml', '.yml')
_NAMES_FILES = ('classes.txt', 'obj.names')
_ROW = re.compile(r'^\W*\d+(\.0*)?([ \t]+-?[\d.,]+(e[+-]?\d+)?){4}', re.MULTILINE | re.IGNORECASE)
_MAX_OVERHANG = 0.5  # coordinates further than this outside 0 to 1 are taken not to be normalised


def _is_data_yaml(path: Path) -> bool:
    return path.suffix.lower() in _YAML_SUFFIXES and bool(
        re.search(r'names\W*:', read_head_and_tail(path), re.IGNORECASE)
    )


def select(files: Sequence[InputFile]) -> list[InputFile]:
    txt_files = [file for file in files if file.path.suffix.lower() == '.txt' and file.path.name not in _NAMES_FILES]
    yaml_files = [file for file in files if _is_data_yaml(file.path)]
    is_yolo = yaml_files or any(_ROW.search(read_head_and_tail(file.path)) for file in txt_files)
    return [*yaml_files, *txt_files] if is_yolo else []


def _find_label_file(image: InputFile) -> InputFile | None:
    """Find an image's label file as YOLO does: with labels/ in place of images/, or else beside the image."""
    path = image.path.absolute().with_suffix('.txt')
    folders = [index for index, part in enumerate(path.parts) if part == 'images']
    swapped = [Path(*path.parts[:index], 'labels', *path.parts[index + 1 :]) for index in reversed(folders)]
    return next((replace(image, path=file) for file in (*swapped, path) if file.is_file()), None)


def _find_names_file(yaml_files: Sequence[Path], label_file: Path) -> Path | None:
    """Return the main one of ``yaml_files``, or else the nearest file of class names above ``label_file``."""
    if yaml_files:
        return min(yaml_files, key=lambda path: (path.stem != 'data', len(path.parts)))
    for folder in label_file.absolute().parents[:3]:
        for path in (
            *sorted(folder.glob('*.y*ml'), key=lambda path: path.stem != 'data'),
            *map(folder.joinpath, _NAMES_FILES),
        ):
            if path.is_file() and (path.name in _NAMES_FILES or _is_data_yaml(path)):
                return path
    return None


def _number_entries(entries: Sequence[ClassEntry]) -> list[ClassEntry]:
    """Give the entries the values 0, 1, 2 and so on, unless they have values."""
    if any(entry.value is not None for entry in entries):
        return list(entries)
    return [replace(entry, value=index) for index, entry in enumerate(entries)]


def _is_roboflow_project(name: str, names_file: Path) -> bool:
    """Tell whether a class is named after the file's Roboflow project, whose id may end in five random characters."""
    project = re.search(r'^roboflow:.*?^\s+project:\s*(\S+)', read_head_and_tail(names_file), re.MULTILINE | re.DOTALL)
    return bool(project and simplify_name(name) in map(simplify_name, (project[1], re.sub(r'-\w{5}$', '', project[1]))))


def _read_file(
    path: Path, size: tuple[int, int], names: dict[int | None, ClassEntry], encoding: str | None
) -> Annotations:
    shapes = Annotations(path)
    for line, text in enumerate(read_text(path, encoding, limits.MAX_YOLO_FILE_BYTES).splitlines(), 1):
        words = clean_text(text.partition('#')[0]).replace('\u2212', '-').split()
        if not words:
            continue
        value = parse_integer(words[0])
        try:
            fractions = np.array([word.replace(',', '.') for word in words[1:]], float).reshape(-1, 2)
        except ValueError:
            fractions = np.empty((0, 2))
        if value is None or len(fractions) < 2:
            raise InputError(f'{path}, line {line} is not a class number followed by pairs of x and y. Correct it.')
        if not (np.abs(fractions - 0.5) <= 0.5 + _MAX_OVERHANG).all():
            raise InputError(
                f"{path}, line {line} has coordinates outside 0 to 1. Divide x by the image's width, and y by its "
                'height.'
            )
        if names and value not in names:
            raise InputError(
                f'{path}, line {line} has the class {value}, which has no name. Add it to the list of names.'
            )
        points, entry = fractions * size[::-1], names.get(value) or numbered_class(value)
        if len(points) == 2:  # a detection box
            centre, extent = points
            shapes.add(shapely.box(*(centre - extent / 2), *(centre + extent / 2)), entry)
            shapes.box_count += 1
        else:
            shapes.add(make_polygon(points), entry)
    return shapes


def read(files: Sequence[InputFile], request: LabelRequest) -> Labels | None:
    diagnostics, options = request.diagnostics, request.options
    txt_files = [file for file in files if file.path.suffix.lower() == '.txt']
    if txt_files:
        pairs = pair_by_name(request.images, txt_files)
    else:
        pairs = {image: file for image in request.images if (file := _find_label_file(image))}
    if not pairs:
        raise InputError(f'No image has a .txt file of its name, in or beside {options.labels[0]}. Check --labels.')
    taken = set(pairs.values())
    if unpaired := [file for file in txt_files if file not in taken and _ROW.search(read_head_and_tail(file.path))]:
        diagnostics.warnings.add('No image has the name of {files}, which [was|were] left out.', *unpaired)
    if unlabelled := [image for image in request.images if image not in pairs]:
        diagnostics.warnings.add(
            'No .txt file for {files}. As in YOLO, that means that [it shows|they show] no object.', *unlabelled
        )

    declared: list[ClassEntry] = []
    yaml_files = [file.path for file in files if file.path.suffix.lower() in _YAML_SUFFIXES]
    if names_file := _find_names_file(yaml_files, next(iter(pairs.values())).path):
        declared = _number_entries(read_class_file(names_file, options.encoding))
        if not request.class_file_entries:
            diagnostics.notes.add(f'The classes were read from {names_file}. Use --classes to rename or merge them.')
    elif request.class_file_entries:
        request = replace(request, class_file_entries=_number_entries(request.class_file_entries))
    else:
        diagnostics.notes.add(
            'No data.yaml or classes.txt gives names, so the classes are numbered. Use --classes to name them.'
        )
    names = {entry.value: entry for entry in declared}

    def read_file(image: InputFile) -> Annotations:
        return _read_file(pairs[image].path, request.grids[image].shape, names, options.encoding)

    readable = [image for image in pairs if image in request.grids]
    shapes_by_image = dict(
        diagnostics.check_each(read_file, readable, 'Reading shapes', lambda image: [pairs[image]], workers=1)
    )
    if len(shapes_by_image) < len(readable):
        return None
    if names_file and declared and not request.class_file_entries:
        used = {entry for shapes in shapes_by_image.values() for entry in shapes.classes}
        declared = declared[declared[0] not in used and _is_roboflow_project(declared[0].name, names_file) :]
    annotations = {image: shapes_by_image.get(image, Annotations(None)) for image in request.images}
    return labels_from_annotations(annotations, declared, request, small_on_top=True)
