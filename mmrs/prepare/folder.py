"""Planning a dataset from a user's own images and labels. All problems are reported together, before any writing."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..common.errors import InputError, format_list, plural, raise_problems
from ..common.limits import MAX_CLASSES
from ..datasets.class_locations import LOCATIONS_FILE
from ..datasets.manifest import IMAGES, LABELS, MANIFEST, OBJECTS, Manifest
from ..geo.pixel_grid import PixelGrid
from ..geo.raster import limit_gdal_cache
from ..matching.classes import Classes, is_placeholder, select_classes
from ..matching.description import ImageryDescription
from ..sources.band_files import without_extra_bands
from ..sources.diagnostics import Diagnostics, escape_message
from ..sources.discovery import InputFile, list_files, scene_ids, separate_masks
from ..sources.harmonise import SceneSurvey, harmonise, warn_of_unlike_values
from ..sources.imagery import ImagerySource
from ..sources.raster_files import SortedFiles, sort_files
from ..sources.vector_files import has_vector_layers
from ..visualization.colours import find_conventional_colour
from .labels import FORMATS, yolo
from .labels.area import clip_to_area
from .labels.class_file import clean_text, parse_ignore_flag, parse_integer, read_class_file, simplify_name
from .labels.interface import LabelFormat, LabelRequest, Labels, Legend
from .labels.single_class import find_unnamed_class, name_from_files
from .objects import note_touching_shapes
from .options import FolderOptions
from .plan import PreparePlan, SceneSource
from .report.overview import OVERVIEW
from .splits.scenes import split_randomly, split_scenes


def _drop_non_inputs(files: Sequence[InputFile], roots: Sequence[Path], options: FolderOptions) -> list[InputFile]:
    """Drop the files of --extra-bands, --classes, --area and an earlier run's output.

    Any of the last three is kept if it contains all of ``roots``, since the user then gave it as the input.
    """
    written = (
        [options.out / name for name in (IMAGES, LABELS, OBJECTS, MANIFEST, OVERVIEW, LOCATIONS_FILE)]
        if options.out
        else []
    )
    others = [path.resolve() for path in (options.classes, options.area, *written) if path]
    others = [other for other in others if not all(root.resolve().is_relative_to(other) for root in roots)]
    files = without_extra_bands(files, options.extra_bands)
    return [file for file in files if not any(map(file.path.resolve().is_relative_to, others))]


def sort_label_files(options: FolderOptions) -> list[InputFile]:
    """Return the files of --labels, with the rasters marked. A GeoPackage that has vector layers is not one."""
    files = _drop_non_inputs(list_files(options.labels, '--labels'), options.labels, options)
    rasters = set(sort_files([file for file in files if not has_vector_layers(file.path)]).rasters)
    return [replace(file, is_raster=file in rasters) for file in files]


def _find_files(options: FolderOptions) -> tuple[list[InputFile], list[InputFile], SortedFiles]:
    """Return the images, the files that may be labels, and all that --images holds. They may share a folder."""
    candidates, files = sort_label_files(options), list_files(options.images, '--images')
    found = sort_files(files, options.images)
    if not found.rasters:
        raise InputError(
            f'No image in {format_list(options.images)}. Expected: GeoTIFF, PNG, JPEG or any other raster that GDAL '
            f'opens. Found: {format_list(file.path.name for file in files) or "no files"}.'
            + ' Unpack the archives first.'
            * any(file.path.suffix.lower() in ('.zip', '.tar', '.gz') for file in files)
        )
    found.others = _drop_non_inputs(found.others, options.images, options)
    rasters = [file for file in candidates if file.is_raster]
    images, masks = separate_masks(_drop_non_inputs(found.rasters, options.images, options), rasters)
    if not images:
        raise InputError(f'There are only labels and extra bands in {format_list(options.images)}. Check --images.')
    return images, masks + [file for file in candidates if not file.is_raster], found


def choose_format(
    files: Sequence[InputFile], options: FolderOptions, diagnostics: Diagnostics
) -> tuple[LabelFormat, list[InputFile]]:
    """Return the first label format that recognises some of the files, with those files."""
    matches: list[tuple[LabelFormat, list[InputFile]]] = []
    for candidate in FORMATS:
        try:
            selected = candidate.select(files)
        except InputError:
            if not matches:  # once a format has matched, an unreadable file is probably unrelated
                raise
        else:
            if selected:
                matches.append((candidate, selected))
                files = sorted(set(files) - set(selected), key=lambda file: file.path)
    if not matches:
        raise InputError(
            f'No labels in {format_list(options.labels)}. Expected: {format_list(kind.TITLE for kind in FORMATS)}. '
            f'Found: {format_list(file.path.name for file in files) or "no other files"}.'
        )
    diagnostics.notes.add(f'The labels were read as {matches[0][0].TITLE}.')
    for other, selected in matches[1:]:
        diagnostics.warnings.add(
            f'{{files}} [looks|look] like {other.TITLE}, and [was|were] left out. '
            'To read [it|them] instead, give only [it|them] as --labels.',
            *selected,
        )
    return matches[0]


def _check_images(
    sources: dict[InputFile, ImagerySource], diagnostics: Diagnostics
) -> tuple[dict[InputFile, PixelGrid], ImageryDescription]:
    """Make the images alike in their bands and units. Return the readable ones' grids, and their description."""
    inspected = diagnostics.check_each(
        lambda file: SceneSurvey.of(sources[file]),
        list(sources),
        'Checking images',
        lambda file: [file, *sources[file].files],
    )
    surveys = [survey for _, survey in inspected]
    description = harmonise(surveys, diagnostics) if surveys else ImageryDescription([])
    if not diagnostics.problems.texts():
        warn_of_unlike_values(surveys, diagnostics)
    return {file: survey.grid for file, survey in inspected}, description


def _read_labels(
    label_format: LabelFormat, files: Sequence[InputFile], request: LabelRequest, min_classes: int
) -> Labels:
    """Read and check the labels. Raise if they or the images have any problem."""
    options, problems = request.options, request.diagnostics.problems
    labels = None
    try:
        labels = label_format.read(files, request) if request.grids else None
        if labels and options.area:
            labels.sources = clip_to_area(options.area, labels.sources, request)
    except InputError as error:
        if not problems.texts():
            raise
        problems.add(str(error))
    raise_problems('The folder cannot be prepared:', problems.texts())
    if labels is None:
        raise InputError(
            f'No label in {format_list(options.labels)} belongs to any image. Check --images and --labels.'
        )
    classes = labels.legend.classes
    if len(classes) < min_classes and options.uncovered == 'ignore':
        raise InputError(
            f'With --uncovered ignore, the labels in {format_list(options.labels)} have only one class, and nothing to '
            'tell it from. Draw polygons around the places where they are complete, and pass those as --area. If '
            'shapes have their class in a field, name it with --label-field.'
        )
    if not min_classes <= len(classes) <= MAX_CLASSES:
        raise InputError(
            f'The labels in {format_list(options.labels)} have {plural(len(classes), "class")} '
            f'({format_list(classes, 4)}); mmrs takes {min_classes} to {MAX_CLASSES}. '
            'List the classes, including the background, in a file for --classes. '
            'If shapes have their class in a field, name it with --label-field.'
        )
    spellings = Counter(simplify_name(name) for name in classes)
    if similar := [name for name in classes if spellings[simplify_name(name)] > 1]:
        request.diagnostics.warnings.add(
            'The classes {files} have similar names, but were kept separate. To merge them, give them one name.',
            *similar,
        )
    return labels


def _name_single_class(legend: Legend, file_name: str | None, request: LabelRequest) -> None:
    """Rename the only class, if nothing has named it, after the label files or else after --objects."""
    flags = [name for name in request.options.objects if not is_placeholder(name) and parse_integer(name) is None]
    classes = legend.classes
    index, name = find_unnamed_class(classes), file_name or (clean_text(flags[0]) if flags else None)
    if index is not None and name and not request.class_file_entries:
        if not classes[index].startswith('colour_'):
            legend.palette[index] = find_conventional_colour(name) or legend.palette[index]
        classes[:] = [name if each == index else 'background' for each in range(len(classes))]
        source = "the labels' file name" if file_name else '--objects'
        request.diagnostics.notes.add(
            escape_message(f'The class is called {name}, after {source}. Use --classes to rename it.')
        )


def _select_objects(legend: Legend, made_up: Sequence[str], names: Sequence[str]) -> list[int]:
    """Return the indices of --objects. A class that was renamed still answers to its name in ``made_up``."""
    current = dict(zip(made_up, legend.classes, strict=True))
    classes = Classes('The dataset', legend.classes, legend.codes)
    return select_classes('--objects', [current.get(name, name) for name in names], classes)


def _build_plan(options: FolderOptions, are_corrections: bool) -> PreparePlan:
    diagnostics = Diagnostics()
    class_file_entries = read_class_file(options.classes, options.encoding) if options.classes else []
    ignored = [parse_ignore_flag(text) for text in options.ignore]
    images, candidates, found = _find_files(options)
    label_format, label_files = choose_format(candidates, options, diagnostics)
    # YOLO's data.yaml stands for the text files among the images.
    implied = [file for file in found.others if label_format is yolo and file.path.suffix.lower() == '.txt']
    found.report(diagnostics, [file.path for file in (*candidates, *implied)])

    imagery = options.find_scenes(images, options.images, diagnostics)
    grids, description = _check_images(imagery, diagnostics)
    request = LabelRequest(imagery, grids, class_file_entries, ignored, options, diagnostics)
    labels = _read_labels(label_format, label_files, request, min_classes=1 if are_corrections else 2)
    legend, made_up = labels.legend, list(labels.legend.classes)
    # A file of corrections may have any name, and its class is the model's.
    _name_single_class(legend, None if are_corrections else name_from_files(label_files, imagery), request)
    objects = _select_objects(legend, made_up, options.objects)
    note_touching_shapes(labels, grids, objects, diagnostics)

    labelled = [file for file in imagery if file in labels.sources]
    whole_scenes = []
    for scene_id, file in zip(scene_ids(labelled), labelled, strict=True):
        imagery[file].report(diagnostics)
        imagery[file].report_bands(diagnostics)
        split = file.split or labels.splits.get(file, 'train')
        scene_labels = {'full': labels.sources[file]}
        whole_scenes.append(
            SceneSource(scene_id, split, imagery[file], scene_labels, nodata_flag=options.nodata, objects=objects)
        )
    legend.complete_codes()
    split_diagnostics = Diagnostics()
    scenes = split_scenes(
        whole_scenes, [grids[file] for file in labelled], len(legend.classes), options, split_diagnostics
    )
    manifest = Manifest('folder', legend.classes, [list(colour) for colour in legend.palette], description.names)
    manifest.imagery = replace(description, stack=options.stack).to_dict()
    manifest.codes, manifest.ignored_codes, manifest.objects = legend.codes, legend.ignored_codes, objects
    random_split = split_randomly(whole_scenes, options)
    return PreparePlan(manifest, scenes, diagnostics, split_diagnostics, random_split, labels.used_classes, made_up)


def plan_folder(options: FolderOptions, are_corrections: bool = False) -> PreparePlan:
    """Find and check the images and labels, and split them. Nothing is written. Corrections may have one class."""
    with limit_gdal_cache():
        return _build_plan(options, are_corrections)
