"""Working out what a user's masks mean, from all of them together."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ...common.errors import InputError, format_list
from ...common.limits import IGNORE, MAX_CLASSES
from ...datasets.facts import Colour
from ...geo.raster import read_errors, read_palette, window_strips
from ...sources.archives import ArchivePath
from ...sources.diagnostics import Diagnostics
from .class_file import ClassEntry
from .interface import LabelRequest, Legend
from .jpeg_masks import JpegSurvey, drawn_colours, is_lossy, read_picture
from .masks import GREY, has_colours, open_mask, pack, read_keys, unpack

_MAX_KEYS = 4096  # a class file may merge many values into few classes


@dataclass
class MaskSurvey:
    """What one mask holds. A grey or palette mask can be read by value or by colour."""

    path: Path
    values: set[int] | None
    colours: set[int]
    palette: dict[int, int] = field(default_factory=dict)  # value to colour, for a palette mask
    nodata: float | None = None
    jpeg: JpegSurvey | None = None

    def take_colours(self, colours: set[int]) -> None:
        self.colours = colours
        self.values = {key & 255 for key in colours} if all(key == (key & 255) * GREY for key in colours) else None


@dataclass
class Decoding:
    """The classes, and how the masks' values or packed colours map to them."""

    legend: Legend
    table: dict[int, int]
    by_colour: bool
    drawn: dict[Path, tuple[Colour, ...]]  # for each JPEG, the colours that it may have been drawn in


def _survey_jpeg(raster: DatasetReader, path: Path, strips: Sequence[Window]) -> MaskSurvey:
    jpeg = JpegSurvey()
    for strip in strips:
        jpeg.add(read_picture(raster, strip))
    if jpeg.is_photo:
        raise InputError(
            f'{path} is not made of a few even colours: it looks like a photo, not a mask. Check --labels.'
        )
    return MaskSurvey(path, None, set(), jpeg=jpeg)


def survey_mask(path: Path, windows: Sequence[Window], exif: bool) -> MaskSurvey:
    strips = [strip for window in windows for strip in window_strips(window)]
    with open_mask(ArchivePath(path, ()), exif) as raster, read_errors(path):
        if is_lossy(raster):
            return _survey_jpeg(raster, path, strips)
        is_colour, keys = has_colours(raster), set()
        for strip in strips:
            found = read_keys(raster, strip, is_colour).ravel()
            # Labels come in long runs, so only the changes need sorting.
            keys.update(np.unique(found[np.r_[True, found[1:] != found[:-1]]])[: _MAX_KEYS + 1].tolist())
            if len(keys) > _MAX_KEYS:
                raise InputError(_too_many(str(path)))
        palette, nodata = read_palette(raster), raster.nodata
    if is_colour:
        survey = MaskSurvey(path, None, set())
        survey.take_colours(keys)
        return survey
    if fractions := [key for key in keys - {nodata} if key % 1 != 0]:
        raise InputError(f'{path} has values such as {fractions[0]}, but labels are whole numbers. Round them first.')
    values = {int(key) for key in keys}
    if palette is None:
        return MaskSurvey(path, values, {value * GREY for value in values}, {}, nodata)
    used = {value: pack(palette[value].tolist()) for value in values}
    return MaskSurvey(path, values, set(used.values()), used, nodata)


def _too_many(name: str) -> str:
    return (
        f'{name} has more than {MAX_CLASSES} different values or colours, the limit for classes. Save masks without '
        'smoothing, since resizing invents colours; or merge values in a file for --classes.'
    )


def _mend_jpegs(surveys: Sequence[MaskSurvey], request: LabelRequest) -> dict[Path, tuple[Colour, ...]]:
    """Give each JPEG's survey the colours that it was drawn in."""
    jpegs = [survey for survey in surveys if survey.jpeg]
    if not jpegs:
        return {}
    seen = [survey.jpeg for survey in jpegs if survey.jpeg]
    entries = [*request.listed, *request.ignored]
    known = [unpack(colour) for survey in surveys for colour in survey.colours]
    levels = [entry.value for entry in entries if entry.value is not None and 0 <= entry.value <= 255]
    if levels and all(max(colour) - min(colour) <= 2 for jpeg in seen for colour in jpeg.flat):
        known += [(level, level, level) for level in levels]
    else:
        known += [entry.colour for entry in entries if entry.colour]
    drawn = drawn_colours(seen, list(set(known)), is_listed=bool(request.listed and known))
    for survey, colours in zip(jpegs, drawn, strict=True):
        survey.take_colours(set(map(pack, colours)))
    request.diagnostics.notes.add(
        '{files} is a JPEG, which smears edges, so each pixel was mended to the nearest class. '
        'A file for --classes gives the true values or colours.',
        *(survey.path for survey in jpegs),
    )
    return dict.fromkeys((survey.path for survey in jpegs), tuple(sorted(set(known).union(*drawn))))


def _needs_colours(surveys: Sequence[MaskSurvey], listed: Sequence[ClassEntry]) -> bool:
    if any(survey.values is None for survey in surveys):
        return True
    known = {pack(entry.colour) for entry in listed if entry.colour}
    has_colours_to_go_by = any(entry.value is None for entry in listed) or all(survey.palette for survey in surveys)
    if known and has_colours_to_go_by and all(survey.colours <= known for survey in surveys):
        return True
    # Editors order each file's palette as they like, so that only the colours agree.
    pairs = {pair for survey in surveys for pair in survey.palette.items()}
    return len(pairs) > len({value for value, _ in pairs})


def _found_classes(
    surveys: Sequence[MaskSurvey], keys: list[int], by_colour: bool, diagnostics: Diagnostics
) -> list[ClassEntry]:
    diagnostics.notes.add(
        'The classes were found from the masks. To name them or ignore one, use --classes or --ignore.'
    )
    if by_colour:
        return [ClassEntry(f'colour_{key:06x}', None, unpack(key)) for key in keys]
    if keys == [0, IGNORE]:
        diagnostics.notes.add(
            'The masks hold only 0 and 255, so they were read as two classes: background and foreground.'
        )
        return [ClassEntry('background', 0, (0, 0, 0)), ClassEntry('foreground', IGNORE, (255, 200, 0))]
    colours = {value: unpack(colour) for survey in surveys for value, colour in survey.palette.items()}
    return [ClassEntry(f'class_{key}', key, colours.get(key)) for key in keys]


def _customary_ignores(surveys: Sequence[MaskSurvey], present: set[int]) -> set[int]:
    declared = {int(survey.nodata) for survey in surveys if survey.nodata is not None and survey.nodata % 1 == 0}
    if not any(survey.jpeg for survey in surveys):  # a JPEG is made to be looked at, and its white is a class
        declared.add(IGNORE)
    return declared | {value for value in present if value < 0}


def _report_unknown(keys: dict[Path, set[int]], known: set[int], by_colour: bool, diagnostics: Diagnostics) -> None:
    unknown = {path: found - known for path, found in keys.items() if found - known}
    if everything := sorted(set().union(*unknown.values())):
        colours = (f'#{key:06X} {unpack(key)}' for key in everything)
        kind = f'colour {format_list(colours)}' if by_colour else f'value {format_list(everything)}'
        diagnostics.problems.add(
            f'{{files}} has the {kind}, which is no class. Add it to the class file, or pass --ignore.', *unknown
        )


def mask_legend(surveys: Sequence[MaskSurvey], request: LabelRequest) -> Decoding:
    """From the class file's entries, or else from what the masks hold."""
    listed, diagnostics = request.listed, request.diagnostics
    drawn = _mend_jpegs(surveys, request)
    by_colour = _needs_colours(surveys, [*listed, *request.ignored] if listed else [])
    keys = {survey.path: survey.colours if by_colour else survey.values or set() for survey in surveys}
    present: set[int] = set().union(*keys.values())
    if not listed and (crowded := [path for path, found in keys.items() if len(found) > MAX_CLASSES + 1]):
        diagnostics.problems.add(_too_many('{files}'), *crowded)

    def key_of(entry: ClassEntry) -> int | None:
        if by_colour:
            return pack(entry.colour) if entry.colour else None
        return entry.value

    if not by_colour and all(entry.value is None for entry in listed):
        values = (0, IGNORE) if len(listed) == 2 and present == {0, IGNORE} else range(len(listed))
        listed = [replace(entry, value=value) for entry, value in zip(listed, values, strict=True)]
    if listed and all(key_of(entry) is None for entry in listed if not entry.is_ignored):
        raise InputError('The masks are in colour, but the class file gives no colours. Add a colour column to it.')
    ignored = {key_of(entry) for entry in listed if entry.is_ignored}
    for flag in request.ignored:
        named = [entry for entry in listed if entry.name.casefold() == flag.name.casefold() and not flag.is_ignored]
        if not named and key_of(flag) is None:
            raise InputError(
                f'The masks are read by {"colour" if by_colour else "value"}, so give --ignore in that form.'
            )
        ignored.update(map(key_of, named or [flag]))
    entries = [entry for entry in listed if not entry.is_ignored and key_of(entry) not in ignored - {None}]
    ignored_keys = {key for key in ignored if key is not None}

    # By custom, some values are ignored; but not if they are listed as a class, or are one of only two values.
    present -= ignored_keys
    customary = set() if by_colour else _customary_ignores(surveys, present)
    if entries:
        customary -= {key_of(entry) for entry in entries}
    elif len(present - customary) < 2 and len(present) <= 2:
        customary = set()
    if met := sorted(customary & present):
        diagnostics.notes.add(
            f'The value {format_list(f"{value:g}" for value in met)} in the masks is taken as unlabelled. '
            'To make it a class, list it for --classes.'
        )
    ignored_keys |= customary
    entries = entries or _found_classes(surveys, sorted(present - ignored_keys), by_colour, diagnostics)

    legend = Legend.of(entries)
    if not by_colour:
        legend.ignored_codes = sorted(ignored_keys)
    numbers = {name.casefold(): number for number, name in enumerate(legend.classes)}
    table = dict.fromkeys(ignored_keys, IGNORE)
    table |= {key: numbers[entry.name.casefold()] for entry in entries if (key := key_of(entry)) is not None}
    _report_unknown(keys, set(table), by_colour, diagnostics)
    return Decoding(legend, table, by_colour, drawn)
