"""``--area``: the polygons inside which labels are complete.

MERGED: Planning a dataset from a user's own images and labels. All faults are reported together, before any writing.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rasterio.windows import Window

from ..common.errors import InputError, format_list, raise_problems
from ..common.limits import IGNORE, MAX_CLASSES
from ..datasets.manifest import IMAGES, LABELS, MANIFEST, Manifest
from ..geo.footprints import Footprints
from ..geo.pixel_grid import PixelGrid
from ..geo.raster import RASTER_SUFFIXES, limit_gdal_cache
from ..geo.vectors import VectorIndex
from ..sources.area import Area, read_area
from ..sources.band_files import without_extra_bands
from ..sources.cache_key import file_key
from ..sources.diagnostics import Diagnostics
from ..sources.discovery import InputFile, list_files, list_images, scene_ids, separate_masks
from ..sources.imagery import ImagerySource
from .labels import FORMATS
from .labels.class_file import ClassEntry, clean, parse_colour, parse_integer, read_class_file, simplified
from .labels.interface import LabelFormat, LabelReader, LabelRequest, Labels, LabelSource
from .options import FolderOptions
from .plan import PreparePlan, SceneSource
from .splits.scenes import split_plainly, split_scenes

_HEADING = 'The folder cannot be prepared:'


@dataclass(frozen=True)
class WithinArea:
    labels: LabelSource
    shapes: VectorIndex
    shapes_key: str

    @property
    def cache_key(self) -> str:
        return f'{self.labels.cache_key} within {self.shapes_key}'

    @contextmanager
    def open(self, grid: PixelGrid, name: str) -> Iterator[LabelReader]:
        area = Area(self.shapes, grid, name)
        with self.labels.open(grid, name) as read_labels:

            def read(window: Window, tally: Counter[str]) -> np.ndarray:
                outside = ~area.mask(window)
                if outside.all():
                    return np.full(outside.shape, IGNORE, np.uint8)
                labels = read_labels(window, tally)
                labels[outside] = IGNORE
                return labels

            yield read


def within_area(
    path: Path, sources: dict[InputFile, LabelSource], request: LabelRequest
) -> dict[InputFile, LabelSource]:
    shapes = read_area(path, request.options.encoding, request.options.layer)
    grids = {image: request.grids[image] for image in sources if image in request.grids}
    if unplaced := [image for image, grid in grids.items() if not grid.is_georeferenced]:
        request.diagnostics.problems.add(
            '{files} has no CRS, so --area cannot be placed on it. Georeference it.', *unplaced
        )
    elif grids and not any(shapes.intersects(grid) for grid in grids.values()):
        request.diagnostics.problems.add(f'No polygon of --area {path} lies on any image. Check the CRS of both.')
    return {image: WithinArea(labels, shapes, file_key(path)) for image, labels in sources.items()}


def _ignored_entry(text: str) -> ClassEntry:
    value, colour = parse_integer(text), parse_colour(text)
    if value is None and colour is None:
        return ClassEntry(clean(text))
    return ClassEntry('ignore', value, colour)


def _without_others(files: Sequence[InputFile], roots: Sequence[Path], options: FolderOptions) -> list[InputFile]:
    """Without what other flags name, and what an earlier run wrote, unless that is all that the roots are."""
    written = [options.out / name for name in (IMAGES, LABELS, MANIFEST)] if options.out else []
    others = [path.resolve() for path in (options.classes, options.area, *written) if path]
    others = [other for other in others if not all(root.resolve().is_relative_to(other) for root in roots)]
    files = without_extra_bands(files, options.extra_bands)
    return [file for file in files if not any(map(file.path.resolve().is_relative_to, others))]


def _find_files(options: FolderOptions) -> tuple[list[InputFile], list[InputFile]]:
    """The images, and whatever may be labels. They may share a folder with each other and with the rest."""
    found = _without_others(list_files(options.labels, None, '--labels'), options.labels, options)
    rasters = [file for file in found if file.path.suffix.lower() in RASTER_SUFFIXES]
    images, masks = separate_masks(_without_others(list_images(options.images), options.images, options), rasters)
    if not images:
        raise InputError(f'{format_list(options.images)} holds only labels and extra bands. Check --images.')
    return images, masks + [file for file in found if file.path.suffix.lower() not in RASTER_SUFFIXES]


def _choose_format(
    files: Sequence[InputFile], options: FolderOptions, diagnostics: Diagnostics
) -> tuple[LabelFormat, list[InputFile]]:
    found: list[tuple[LabelFormat, list[InputFile]]] = []
    for candidate in FORMATS:
        try:
            own = candidate.select(files)
        except InputError:
            if not found:  # else it is only something that lies beside the labels
                raise
        else:
            if own:
                found.append((candidate, own))
                files = sorted(set(files) - set(own), key=lambda file: file.path)
    if not found:
        raise InputError(
            f'No labels in {format_list(options.labels)}. Expected: {format_list(kind.TITLE for kind in FORMATS)}. '
            f'Found: {format_list(file.path.name for file in files) or "no other files"}.'
        )
    diagnostics.notes.add(f'The labels were read as {found[0][0].TITLE}.')
    for other, own in found[1:]:
        diagnostics.warnings.add(
            f'{{files}} looks like {other.TITLE}, and was left out. To read it, give only that as --labels.', *own
        )
    return found[0]


def _check_images(
    sources: dict[InputFile, ImagerySource], diagnostics: Diagnostics
) -> tuple[dict[InputFile, PixelGrid], list[str]]:
    """The grids of the readable ones, and the bands' names. The commonest bands and type are taken as right."""

    def inspect(file: InputFile) -> tuple[PixelGrid, list[str], str]:
        with sources[file].open() as imagery:
            names = imagery.band_names()
            bands = f'the bands {format_list(names, 20)}' if file.band_files else f'{len(names)} bands'
            return imagery.grid, names, f'{bands} of {imagery.dtype}'

    found = diagnostics.check_each(inspect, list(sources), 'Checking images', lambda file: [file, *sources[file].files])
    if not found:
        return {}, []
    grids = {file: grid for file, (grid, _, _) in found}
    usual = Counter(kind for _, (_, _, kind) in found).most_common(1)[0][0]
    bands = next(names for _, (_, names, kind) in found if kind == usual)
    may_be_bands = len(bands) == 1 and len(Footprints(list(grids.values())).overlapping(found[0][1][0], 0.99)) > 1
    remedy = 'If these files are the bands of one scene, pass --stack.'
    for file, (_, _, kind) in found:
        if kind != usual:
            advice = remedy if may_be_bands else 'Convert it, or choose bands with --bands.'
            diagnostics.problems.add(f'{{files}} has {kind}, but most images have {usual}. {advice}', file)
    if may_be_bands:
        diagnostics.warnings.add(f'Several images of one band lie on the same ground, and each is a scene. {remedy}')
    return grids, bands


def _read_labels(label_format: LabelFormat, files: Sequence[InputFile], request: LabelRequest) -> Labels:
    options, problems = request.options, request.diagnostics.problems
    labels = None
    try:
        labels = label_format.read(files, request) if request.grids else None
        if labels and options.area:
            labels.sources = within_area(options.area, labels.sources, request)
    except InputError as error:
        if not problems.texts():
            raise
        problems.add(str(error))
    raise_problems(_HEADING, problems.texts())
    if labels is None:
        raise InputError(f'None of {format_list(options.labels)} belongs to any image. Check --images and --labels.')
    classes = labels.legend.classes
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise InputError(
            f'{format_list(options.labels)} gives {len(classes)} classes ({format_list(classes, 4)}); '
            f'mmrs takes 2 to {MAX_CLASSES}. List them, with the background, in a file for --classes.'
        )
    spellings = Counter(simplified(name) for name in classes)
    if alike := [name for name in classes if spellings[simplified(name)] > 1]:
        request.diagnostics.warnings.add(
            'The classes {files} are kept apart, though spelt nearly alike. To merge them, give them one name.', *alike
        )
    return labels


def _plan(options: FolderOptions) -> PreparePlan:
    diagnostics = Diagnostics()
    listed = read_class_file(options.classes, options.encoding) if options.classes else []
    ignored = [_ignored_entry(text) for text in options.ignore]
    images, candidates = _find_files(options)
    label_format, label_files = _choose_format(candidates, options, diagnostics)

    imagery = options.find_scenes(images, options.images, diagnostics)
    grids, bands = _check_images(imagery, diagnostics)
    labels = _read_labels(
        label_format, label_files, LabelRequest(imagery, grids, listed, ignored, options, diagnostics)
    )

    labelled = [file for file in imagery if file in labels.sources]
    whole = []
    for scene_id, file in zip(scene_ids(labelled), labelled, strict=True):
        imagery[file].report(diagnostics)
        split = file.split or labels.splits.get(file, 'train')
        own_labels = {'full': labels.sources[file]}
        whole.append(SceneSource(scene_id, split, imagery[file], own_labels, nodata_flag=options.nodata))
    legend = labels.legend
    legend.complete_codes()
    of_split = Diagnostics()
    scenes = split_scenes(whole, [grids[file] for file in labelled], len(legend.classes), options, of_split)
    manifest = Manifest('folder', legend.classes, [list(colour) for colour in legend.palette], bands)
    manifest.codes, manifest.ignored_codes = legend.codes, legend.ignored_codes
    return PreparePlan(manifest, scenes, diagnostics, of_split, split_plainly(whole, options))


def plan_folder(options: FolderOptions) -> PreparePlan:
    with limit_gdal_cache():
        return _plan(options)
