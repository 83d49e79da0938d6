"""Working out what a user's masks mean, from all of them together."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...common.errors import InputError, listing
from ...common.limits import IGNORE, MAX_CLASSES
from ...datasets.facts import Colour
from ...geo.pictures import distinct_colours
from ...geo.raster import open_raster, palette_of, reading, strips
from ..class_file import ClassEntry
from .masks import has_colours, pack, read_keys, unpack

_MOST_KEYS = MAX_CLASSES + 1


@dataclass
class MaskSurvey:
    """What one mask holds. A grey or palette mask can be read by value or by colour."""

    path: Path
    values: set[int] | None
    colours: set[int]
    palette: dict[int, int]  # value to colour, for a palette mask
    nodata: float | None


@dataclass
class Legend:
    """The classes, and how labels map to them."""

    classes: list[str]
    palette: list[Colour]
    table: dict[int, int]
    by_colour: bool = False


def survey_mask(path: Path) -> MaskSurvey:
    with open_raster(path) as raster, reading(path):
        is_colour, keys = has_colours(raster), set()
        for window in strips(*raster.shape):
            found = read_keys(raster, window, is_colour).ravel()
            # Labels come in long runs, so only the changes need sorting.
            keys.update(np.unique(found[np.r_[True, found[1:] != found[:-1]]])[: _MOST_KEYS + 1].tolist())
            if len(keys) > _MOST_KEYS:
                raise InputError(
                    f'{path} has more than {MAX_CLASSES} different values or colours, the limit for classes. '
                    'Save masks as PNG or TIFF without smoothing: JPEG and resizing invent colours.'
                )
        palette, nodata = palette_of(raster), raster.nodata
    if is_colour:
        is_grey = all(key == (key & 255) * 0x010101 for key in keys)
        return MaskSurvey(path, {key & 255 for key in keys} if is_grey else None, keys, {}, None)
    if fractions := [key for key in keys - {nodata} if key % 1 != 0]:
        raise InputError(f'{path} has values such as {fractions[0]}, but labels are whole numbers. Round them first.')
    values = {int(key) for key in keys}
    if palette is None:
        return MaskSurvey(path, values, {value * 0x010101 for value in values}, {}, nodata)
    used = {value: pack(palette[value].tolist()) for value in values}
    return MaskSurvey(path, values, set(used.values()), used, nodata)


def _needs_colours(surveys: Sequence[MaskSurvey], listed: Sequence[ClassEntry]) -> bool:
    if any(survey.values is None for survey in surveys):
        return True
    known = {pack(entry.colour) for entry in listed if entry.colour}
    in_colour = [survey for survey in surveys if survey.palette or any(entry.value is None for entry in listed)]
    if known and len(in_colour) == len(surveys) and all(survey.colours <= known for survey in surveys):
        return True
    # Editors order each file's palette as they like, so that only the colours agree.
    pairs = {pair for survey in surveys for pair in survey.palette.items()}
    return len(pairs) > len({value for value, _ in pairs})


def _found_classes(
    surveys: Sequence[MaskSurvey], keys: list[int], by_colour: bool, notes: list[str]
) -> list[ClassEntry]:
    if by_colour:
        return [ClassEntry(f'colour_{key:06x}', None, unpack(key)) for key in keys]
    if keys == [0, IGNORE]:
        notes.append('The masks hold only 0 and 255, so they were read as two classes: background and foreground.')
        return [ClassEntry('background', 0, (0, 0, 0)), ClassEntry('foreground', IGNORE, (255, 200, 0))]
    colours = {value: unpack(colour) for survey in surveys for value, colour in survey.palette.items()}
    return [ClassEntry(f'class_{key}', key, colours.get(key)) for key in keys]


def palette_for(entries: Sequence[ClassEntry]) -> list[Colour]:
    return [entry.colour or spare for entry, spare in zip(entries, distinct_colours(len(entries)), strict=True)]


def mask_legend(
    surveys: Sequence[MaskSurvey],
    listed: Sequence[ClassEntry],
    ignored: Sequence[ClassEntry],
    notes: list[str],
    problems: list[str],
) -> Legend:
    """From the class file's entries, or else from what the masks hold. ``ignored`` are the --ignore flags."""
    by_colour = _needs_colours(surveys, [*listed, *ignored] if listed else [])

    def key_of(entry: ClassEntry) -> int | None:
        return (pack(entry.colour) if entry.colour else None) if by_colour else entry.value

    def keys_in(survey: MaskSurvey) -> set[int]:
        return survey.colours if by_colour else survey.values or set()

    if not by_colour and all(entry.value is None for entry in listed):
        is_binary = len(listed) == 2 and set().union(*map(keys_in, surveys)) == {0, IGNORE}
        listed = [
            ClassEntry(entry.name, place * (IGNORE if is_binary else 1), entry.colour)
            for place, entry in enumerate(listed)
        ]
    entries = [entry for entry in listed if not entry.is_ignored]
    if any(key_of(entry) is None for entry in entries):
        raise InputError('The masks are in colour, but the class file gives no colours. Add a colour column to it.')
    if any(key_of(entry) is None for entry in ignored):
        raise InputError(f'The masks are read by {"colour" if by_colour else "value"}, so give --ignore in that form.')
    ignored_keys = {key for entry in (*listed, *ignored) if entry.is_ignored and (key := key_of(entry)) is not None}
    entries = [entry for entry in entries if key_of(entry) not in ignored_keys]

    present = set().union(*map(keys_in, surveys)) - ignored_keys
    # By custom, 255 and a mask's nodata value are ignored; but not if they are a class, or one of only two values.
    customary = (
        set()
        if by_colour
        else {IGNORE} | {int(s.nodata) for s in surveys if s.nodata is not None and s.nodata % 1 == 0}
    )
    if entries:
        ignored_keys |= customary - {key_of(entry) for entry in entries}
    else:
        if len(present - customary) > 1 or len(present) > 2:
            ignored_keys |= customary
        entries = _found_classes(surveys, sorted(present - ignored_keys), by_colour, notes)
        notes.append('The classes were found from the masks. To name them or ignore one, use --classes or --ignore.')

    table = dict.fromkeys(ignored_keys, IGNORE) | {key_of(entry) or 0: number for number, entry in enumerate(entries)}
    for survey in surveys:
        if unknown := sorted(keys_in(survey) - set(table)):
            kind = (
                f'colour {listing(f"#{key:06X} {unpack(key)}" for key in unknown)}'
                if by_colour
                else f'value {listing(unknown)}'
            )
            problems.append(
                f'{survey.path} has the {kind}, which is no class. Add it to the class file, or pass --ignore.'
            )
    return Legend([entry.name for entry in entries], palette_for(entries), table, by_colour)
