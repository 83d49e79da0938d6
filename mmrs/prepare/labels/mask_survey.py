"""Inferring the classes of a user's masks, from the values and colours of all of them together."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ...common.errors import InputError, format_list
from ...common.limits import IGNORE, MAX_CLASSES
from ...datasets.facts import Colour
from ...geo.raster import read_palette, window_strips, wrap_read_errors
from ...sources.archives import ArchivePath
from ...sources.diagnostics import Diagnostics, format_message
from .class_file import ClassEntry
from .interface import LabelRequest, Legend
from .jpeg_masks import JpegSurvey, find_class_colours, is_jpeg, read_picture
from .masks import GREY, has_colours, open_mask, pack_colour, read_keys, unpack_colour

_MAX_KEYS = 4096  # the most values or colours in a mask; above MAX_CLASSES, since a class file may merge them
_TOO_MANY_KEYS = (
    f'{{files}} [has|have] more than {MAX_CLASSES} different values or colours, the limit for classes. Save masks '
    'without smoothing, which creates new colours, or merge values in a file for --classes.'
)


@dataclass
class MaskSurvey:
    """The values and colours in one mask. A grey or palette mask can be read by either."""

    path: Path
    values: set[int] | None  # None if the mask can be read only by colour
    colours: set[int]  # packed
    palette: dict[int, int] = field(default_factory=dict)  # value to colour, for a palette mask
    nodata: float | None = None
    jpeg: JpegSurvey | None = None

    def set_colours(self, colours: set[int]) -> None:
        self.colours = colours
        self.values = {key & 255 for key in colours} if all(key == (key & 255) * GREY for key in colours) else None


@dataclass
class MaskDecoding:
    """The classes, and how the masks' values or packed colours map to them."""

    legend: Legend
    table: dict[int, int]
    by_colour: bool
    used_classes: set[int]
    jpeg_colours: dict[Path, tuple[Colour, ...]]  # for each JPEG, the colours that its pixels are snapped to


def _survey_jpeg(raster: DatasetReader, path: Path, strips: Sequence[Window]) -> MaskSurvey:
    jpeg = JpegSurvey()
    for strip in strips:
        jpeg.add(read_picture(raster, strip))
    if jpeg.is_photo:
        raise InputError(
            f'{path} is not made of a few uniform colours: it looks like a photo, not a mask. Check --labels.'
        )
    return MaskSurvey(path, None, set(), jpeg=jpeg)


def survey_mask(path: Path, windows: Sequence[Window], exif: bool) -> MaskSurvey:
    """Collect the values and colours in these windows of a mask."""
    strips = [strip for window in windows for strip in window_strips(window)]
    with open_mask(ArchivePath(path, ()), exif) as raster, wrap_read_errors(path):
        if is_jpeg(raster):
            return _survey_jpeg(raster, path, strips)
        is_colour, keys = has_colours(raster), set()
        for strip in strips:
            found = read_keys(raster, strip, is_colour).ravel()
            # Labels come in long runs, so only the changes need sorting.
            keys.update(np.unique(found[np.r_[True, found[1:] != found[:-1]]])[: _MAX_KEYS + 1].tolist())
            if len(keys) > _MAX_KEYS:
                raise InputError(format_message(_TOO_MANY_KEYS, [path]))
        palette, nodata = read_palette(raster), raster.nodata
    if is_colour:
        survey = MaskSurvey(path, None, set())
        survey.set_colours(keys)
        return survey
    if fractions := [key for key in keys - {nodata} if key % 1 != 0]:
        raise InputError(f'{path} has values such as {fractions[0]}, but labels are whole numbers. Round them first.')
    values = {int(key) for key in keys}
    if palette is None:
        return MaskSurvey(path, values, {value * GREY for value in values}, {}, nodata)
    used = {value: pack_colour(palette[value].tolist()) for value in values}
    return MaskSurvey(path, values, set(used.values()), used, nodata)


def _resolve_jpeg_colours(surveys: Sequence[MaskSurvey], request: LabelRequest) -> dict[Path, tuple[Colour, ...]]:
    """Set the colours of each JPEG's survey. Return, for each JPEG, the colours to snap its pixels to."""
    jpegs = [survey for survey in surveys if survey.jpeg]
    if not jpegs:
        return {}
    jpeg_surveys = [survey.jpeg for survey in jpegs if survey.jpeg]
    entries = [*request.class_file_entries, *request.ignored]
    known = [unpack_colour(colour) for survey in surveys for colour in survey.colours]
    levels = [entry.value for entry in entries if entry.value is not None and 0 <= entry.value <= 255]
    if levels and all(max(colour) - min(colour) <= 2 for jpeg in jpeg_surveys for colour in jpeg.flat):
        known += [(level, level, level) for level in levels]
    else:
        known += [entry.colour for entry in entries if entry.colour]
    per_mask = find_class_colours(
        jpeg_surveys, list(set(known)), is_complete=bool(request.class_file_entries and known)
    )
    for survey, colours in zip(jpegs, per_mask, strict=True):
        survey.set_colours(set(map(pack_colour, colours)))
    request.diagnostics.notes.add(
        '{files} [is|are] in JPEG format, which smears edges, so each pixel was snapped to the nearest class. '
        'To give the true values or colours, list them in a file for --classes.',
        *(survey.path for survey in jpegs),
    )
    return dict.fromkeys((survey.path for survey in jpegs), tuple(sorted(set(known).union(*per_mask))))


def _needs_colours(surveys: Sequence[MaskSurvey], file_entries: Sequence[ClassEntry]) -> bool:
    """Return whether the masks must be read by colour, not by value."""
    if any(survey.values is None for survey in surveys):
        return True
    known = {pack_colour(entry.colour) for entry in file_entries if entry.colour}
    prefers_colours = any(entry.value is None for entry in file_entries) or all(survey.palette for survey in surveys)
    if known and prefers_colours and all(survey.colours <= known for survey in surveys):
        return True
    # Editors may reorder each file's palette. If one value has several colours, only the colours are reliable.
    pairs = {pair for survey in surveys for pair in survey.palette.items()}
    return len(pairs) > len({value for value, _ in pairs})


def _infer_classes(
    surveys: Sequence[MaskSurvey], keys: list[int], by_colour: bool, diagnostics: Diagnostics
) -> list[ClassEntry]:
    """Return a class for each value or colour, when there is no class file."""
    diagnostics.notes.add(
        'The classes were inferred from the masks. To name them or ignore one, use --classes or --ignore.'
    )
    if by_colour:
        return [ClassEntry(f'colour_{key:06x}', None, unpack_colour(key)) for key in keys]
    if keys == [0, IGNORE]:
        diagnostics.notes.add(
            'The masks hold only 0 and 255, so they were read as two classes: background and foreground.'
        )
        return [ClassEntry('background', 0, (0, 0, 0)), ClassEntry('foreground', IGNORE, (255, 200, 0))]
    colours = {value: unpack_colour(colour) for survey in surveys for value, colour in survey.palette.items()}
    return [ClassEntry(f'class_{key}', key, colours.get(key)) for key in keys]


def _conventional_ignores(surveys: Sequence[MaskSurvey], present: set[int]) -> set[int]:
    """Return the values that mean unlabelled by convention: declared nodata, 255 and negative ones."""
    declared = {int(survey.nodata) for survey in surveys if survey.nodata is not None and survey.nodata % 1 == 0}
    if not any(survey.jpeg for survey in surveys):  # in a JPEG, 255 is a white class
        declared.add(IGNORE)
    return declared | {value for value in present if value < 0}


def _report_unknown(keys: dict[Path, set[int]], known: set[int], by_colour: bool, diagnostics: Diagnostics) -> None:
    unknown = {path: found - known for path, found in keys.items() if found - known}
    if unknown_keys := sorted(set().union(*unknown.values())):
        colours = (f'#{key:06X} {unpack_colour(key)}' for key in unknown_keys)
        kind, examples = ('colours', format_list(colours)) if by_colour else ('values', format_list(unknown_keys))
        diagnostics.problems.add(
            f'{{files}} [has|have] {kind} that belong to no class: {examples}. '
            'Add them to the class file, or pass --ignore.',
            *unknown,
        )


def infer_decoding(surveys: Sequence[MaskSurvey], request: LabelRequest) -> MaskDecoding:
    """Work out the classes and their lookup table, from the class file or else from what the masks hold."""
    file_entries, diagnostics = request.class_file_entries, request.diagnostics
    jpeg_colours = _resolve_jpeg_colours(surveys, request)
    by_colour = _needs_colours(surveys, [*file_entries, *request.ignored] if file_entries else [])
    keys = {survey.path: survey.colours if by_colour else survey.values or set() for survey in surveys}
    present: set[int] = set().union(*keys.values())
    if not file_entries and (over_limit := [path for path, found in keys.items() if len(found) > MAX_CLASSES + 1]):
        diagnostics.problems.add(_TOO_MANY_KEYS, *over_limit)

    def get_key(entry: ClassEntry) -> int | None:
        if by_colour:
            return pack_colour(entry.colour) if entry.colour else None
        return entry.value

    if not by_colour and all(entry.value is None for entry in file_entries):  # number the classes in the file's order
        values = (0, IGNORE) if len(file_entries) == 2 and present == {0, IGNORE} else range(len(file_entries))
        file_entries = [replace(entry, value=value) for entry, value in zip(file_entries, values, strict=True)]
    if file_entries and all(get_key(entry) is None for entry in file_entries if not entry.is_ignored):
        raise InputError('The masks are in colour, but the class file gives no colours. Add a colour column to it.')
    ignored = {get_key(entry) for entry in file_entries if entry.is_ignored}
    for flag in request.ignored:
        named = [
            entry for entry in file_entries if entry.name.casefold() == flag.name.casefold() and not flag.is_ignored
        ]
        if not named and get_key(flag) is None:
            form = 'colour' if by_colour else 'value'
            raise InputError(f'The masks are read by {form}, so give --ignore a {form}.')
        ignored.update(map(get_key, named or [flag]))
    entries = [entry for entry in file_entries if not entry.is_ignored and get_key(entry) not in ignored - {None}]
    ignored_keys = {key for key in ignored if key is not None}

    # Ignore the conventional values too, unless the class file makes them a class or the masks have only two values.
    present -= ignored_keys
    conventional = set() if by_colour else _conventional_ignores(surveys, present)
    if entries:
        conventional -= {get_key(entry) for entry in entries}
    elif len(present - conventional) < 2 and len(present) <= 2:
        conventional = set()
    if ignored_by_convention := sorted(conventional & present):
        diagnostics.notes.add(
            'The [value|values] {files} in the masks [is|are] taken as unlabelled. '
            'To make a value a class, list it in a file for --classes.',
            *(f'{value:g}' for value in ignored_by_convention),
        )
    ignored_keys |= conventional
    entries = entries or _infer_classes(surveys, sorted(present - ignored_keys), by_colour, diagnostics)

    legend = Legend.from_entries(entries)
    if not by_colour:
        legend.ignored_codes = sorted(ignored_keys)
    table = dict.fromkeys(ignored_keys, IGNORE)
    table |= {key: legend.class_index(entry) for entry in entries if (key := get_key(entry)) is not None}
    _report_unknown(keys, set(table), by_colour, diagnostics)
    return MaskDecoding(legend, table, by_colour, {table[key] for key in present if key in table}, jpeg_colours)
