"""Planning a dataset from a user's own images and labels. All faults are reported together, before any writing."""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ..common.errors import InputError, listing, raise_together
from ..common.limits import MAX_CLASSES
from ..datasets.manifest import IMAGES, LABELS, MANIFEST, Manifest
from ..geo.pixel_grid import PixelGrid
from ..geo.raster import RASTER_SUFFIXES, bounded_cache
from .band_files import gather_bands
from .class_file import ClassEntry, clean, parse_colour, parse_integer, read_class_file, simplified
from .extra_bands import find_extra_bands, without_extra_bands
from .findings import Findings
from .ground import Footprints
from .imagery import ImagerySource
from .labels import FORMATS
from .labels.area import within_area
from .labels.interface import LabelFormat, LabelRequest, Labels
from .options import FolderOptions
from .pairing import UserFile, list_files, list_images, scene_ids, separate
from .plan import Plan, SceneSource
from .splits import split_plainly, split_scenes, wanted_fractions

_HEADING = 'The folder cannot be prepared:'


def _ignored_entry(text: str) -> ClassEntry:
    value, colour = parse_integer(text), parse_colour(text)
    if value is None and colour is None:
        return ClassEntry(clean(text))
    return ClassEntry('ignore', value, colour)


def _without_others(files: Sequence[UserFile], roots: Sequence[Path], options: FolderOptions) -> list[UserFile]:
    """Without what other flags name, and what an earlier run wrote, unless that is all that the roots are."""
    written = [options.out / name for name in (IMAGES, LABELS, MANIFEST)] if options.out else []
    others = [path.resolve() for path in (options.classes, options.area, *written) if path]
    others = [other for other in others if not all(root.resolve().is_relative_to(other) for root in roots)]
    files = without_extra_bands(files, options.extra_bands)
    return [file for file in files if not any(map(file.path.resolve().is_relative_to, others))]


def _find_files(options: FolderOptions) -> tuple[list[UserFile], list[UserFile]]:
    """The images, and whatever may be labels. They may share a folder with each other and with the rest."""
    found = _without_others(list_files(options.labels, None, '--labels'), options.labels, options)
    rasters = [file for file in found if file.path.suffix.lower() in RASTER_SUFFIXES]
    images, masks = separate(_without_others(list_images(options.images), options.images, options), rasters)
    if not images:
        raise InputError(f'{listing(options.images)} holds only labels and extra bands. Check --images.')
    return images, masks + [file for file in found if file.path.suffix.lower() not in RASTER_SUFFIXES]


def _choose_format(
    files: Sequence[UserFile], options: FolderOptions, findings: Findings
) -> tuple[LabelFormat, list[UserFile]]:
    found: list[tuple[LabelFormat, list[UserFile]]] = []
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
            f'No labels in {listing(options.labels)}. Expected: {listing(kind.TITLE for kind in FORMATS)}. '
            f'Found: {listing(file.path.name for file in files) or "no other files"}.'
        )
    findings.notes.add(f'The labels were read as {found[0][0].TITLE}.')
    for other, own in found[1:]:
        findings.warnings.add(
            f'{{files}} looks like {other.TITLE}, and was left out. To read it, give only that as --labels.', *own
        )
    return found[0]


def _check_images(
    sources: dict[UserFile, ImagerySource], findings: Findings
) -> tuple[dict[UserFile, PixelGrid], list[str]]:
    """The grids of the readable ones, and the bands' names. The commonest bands and type are taken as right."""

    def inspect(file: UserFile) -> tuple[PixelGrid, list[str], str]:
        with sources[file].open() as imagery:
            names = imagery.band_names()
            bands = f'the bands {listing(names, 20)}' if file.band_files else f'{len(names)} bands'
            return imagery.grid, names, f'{bands} of {imagery.dtype}'

    found = findings.check_each(inspect, list(sources), 'Checking images', lambda file: [file, *sources[file].files])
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
            findings.problems.add(f'{{files}} has {kind}, but most images have {usual}. {advice}', file)
    if may_be_bands:
        findings.warnings.add(f'Several images of one band lie on the same ground, and each is a scene. {remedy}')
    return grids, bands


def _read_labels(label_format: LabelFormat, files: Sequence[UserFile], request: LabelRequest) -> Labels:
    options, problems = request.options, request.findings.problems
    labels = None
    try:
        labels = label_format.read(files, request) if request.grids else None
        if labels and options.area:
            labels.sources = within_area(options.area, labels.sources, request)
    except InputError as error:
        if not problems.texts():
            raise
        problems.add(str(error))
    raise_together(_HEADING, problems.texts())
    if labels is None:
        raise InputError(f'None of {listing(options.labels)} belongs to any image. Check --images and --labels.')
    classes = labels.legend.classes
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise InputError(
            f'{listing(options.labels)} gives {len(classes)} classes ({listing(classes, 4)}); '
            f'mmrs takes 2 to {MAX_CLASSES}. List them, with the background, in a file for --classes.'
        )
    spellings = Counter(simplified(name) for name in classes)
    if alike := [name for name in classes if spellings[simplified(name)] > 1]:
        request.findings.warnings.add(
            'The classes {files} are kept apart, though spelt nearly alike. To merge them, give them one name.', *alike
        )
    return labels


def _plan(options: FolderOptions) -> Plan:
    findings = Findings()
    wanted_fractions([], options)
    if options.line_width is not None and not 0 < options.line_width < math.inf:
        raise InputError(f'--line-width {options.line_width:g} must be a width above 0, in metres.')
    listed = read_class_file(options.classes, options.encoding) if options.classes else []
    ignored = [_ignored_entry(text) for text in options.ignore]
    images, candidates = _find_files(options)
    label_format, label_files = _choose_format(candidates, options, findings)

    images = gather_bands(images, options.stack, options.images, findings)
    extras = find_extra_bands(options.extra_bands, images)
    imagery = {file: ImagerySource.of(file, options.bands, extras, options.nodata, options.exif) for file in images}
    grids, bands = _check_images(imagery, findings)
    labels = _read_labels(label_format, label_files, LabelRequest(imagery, grids, listed, ignored, options, findings))

    labelled = [file for file in images if file in labels.sources]
    whole = []
    for scene_id, file in zip(scene_ids(labelled), labelled, strict=True):
        imagery[file].report(findings)
        split = file.split or labels.splits.get(file, 'train')
        own_labels = {'full': labels.sources[file]}
        whole.append(SceneSource(scene_id, split, imagery[file], own_labels, nodata_flag=options.nodata))
    legend = labels.legend
    legend.complete_codes()
    of_split = Findings()
    scenes = split_scenes(whole, [grids[file] for file in labelled], len(legend.classes), options, of_split)
    about = Manifest('folder', legend.classes, [list(colour) for colour in legend.palette], bands)
    about.codes, about.ignored_codes = legend.codes, legend.ignored_codes
    return Plan(about, scenes, findings, of_split, split_plainly(whole, options))


def plan_folder(options: FolderOptions) -> Plan:
    with bounded_cache():
        return _plan(options)
