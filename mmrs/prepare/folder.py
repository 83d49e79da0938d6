"""Planning a dataset from a user's own images and labels. All faults are reported together, before any writing."""

from collections import Counter

from ..common.errors import InputError, listing, raise_together
from ..common.limits import MAX_CLASSES
from ..common.workers import map_in_threads
from ..datasets.manifest import Manifest
from ..geo.pixel_grid import PixelGrid
from ..geo.raster import RASTER_SUFFIXES
from ..geo.vectors import VECTOR_SUFFIXES
from .class_file import ClassEntry, parse_colour, parse_integer, read_class_file
from .findings import Findings
from .imagery import ImagerySource
from .labels import FORMATS
from .labels.interface import LabelRequest
from .members import Member
from .options import FolderOptions
from .pairing import UserFile, assign_splits, list_files, list_images, scene_ids, separate
from .plan import Plan, SceneSource


def _ignored_entry(text: str) -> ClassEntry:
    colour = parse_colour(text)
    if colour is None and parse_integer(text) is None:
        raise InputError(f"--ignore {text} is neither a value such as 0 nor a colour such as '#9B9B9B' or 155,155,155.")
    return ClassEntry('ignore', parse_integer(text), colour)


def _check_images(
    sources: dict[UserFile, ImagerySource], findings: Findings
) -> tuple[dict[UserFile, PixelGrid], list[str]]:
    """The grids of the readable ones, and the bands' names. The commonest band count and type are taken as right."""

    def inspect(file: UserFile) -> tuple[UserFile, PixelGrid, list[str], str]:
        with sources[file].open() as imagery:
            names = imagery.band_names()
            return file, imagery.grid, names, f'{len(names)} bands of {imagery.dtype}'

    found, problems = map_in_threads(inspect, list(sources), 'Checking images')
    findings.problems += problems
    if not found:
        return {}, []
    usual = Counter(kind for *_, kind in found).most_common(1)[0][0]
    findings.problems += [
        f'{file.path} has {kind}, but most images have {usual}. Convert it, or choose bands with --bands.'
        for file, *_, kind in found
        if kind != usual
    ]
    return {file: grid for file, grid, *_ in found}, next(names for *_, names, kind in found if kind == usual)


def plan_folder(options: FolderOptions) -> Plan:
    listed = read_class_file(options.classes, options.encoding) if options.classes else []
    ignored = [_ignored_entry(text) for text in options.ignore]
    images, masks = separate(list_images(options.images), list_files(options.labels, RASTER_SUFFIXES, '--labels'))
    class_file = options.classes and options.classes.resolve()
    others = list_files(options.labels, VECTOR_SUFFIXES, '--labels')
    files = masks + [file for file in others if file.path.resolve() != class_file]
    label_format = next((candidate for candidate in FORMATS if candidate.select(files)), None)
    if label_format is None:
        raise InputError(
            f'No labels in {listing(options.labels)}. Expected: mask images, or a GeoJSON, GeoPackage or Shapefile.'
        )

    findings = Findings()
    imagery = {file: ImagerySource(Member(file.path, ()), options.bands) for file in images}
    grids, bands = _check_images(imagery, findings)
    labels = label_format.read(
        label_format.select(files), LabelRequest(images, grids, listed, ignored, options, findings)
    )
    raise_together('The folder cannot be prepared:', findings.problems)
    if not 2 <= len(labels.classes) <= MAX_CLASSES:
        raise InputError(
            f'{listing(options.labels)} gives {len(labels.classes)} classes ({listing(labels.classes, 4)}); '
            f'mmrs takes 2 to {MAX_CLASSES}. List them, with the background, in a file for --classes.'
        )

    labelled = list(labels.sources)
    ids = scene_ids(labelled)
    splits = assign_splits(labelled, ids, options.val_fraction, options.test_fraction, options.seed)
    if 'val' not in splits:
        findings.notes.append(
            'No scene is left for val, since scenes are never cut. Scores will be on the training data.'
        )
    scenes = [
        SceneSource(scene_id, split, imagery[file], {'full': labels.sources[file]})
        for scene_id, split, file in zip(ids, splits, labelled, strict=True)
    ]
    about = Manifest('folder', labels.classes, [list(colour) for colour in labels.palette], bands)
    return Plan(about, scenes, findings.notes)
