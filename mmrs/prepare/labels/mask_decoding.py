"""Inferring the classes of a user's masks, from the values and colours of all of them together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...common.errors import InputError, format_list
from ...common.limits import IGNORE, MAX_CLASSES
from ...datasets.facts import Colour
from ...matching.classes import Classes, match_classes, pair_names
from ...sources.diagnostics import Diagnostics, escape_message
from .class_file import ClassEntry
from .interface import LabelRequest, Legend
from .jpeg_masks import find_class_colours
from .mask_survey import TOO_MANY_KEYS, MaskSurvey
from .masks import CLEAR, GREY, pack_colour, unpack_colour

_CLEAR_NAMES = ('clear', 'transparent', 'background')


@dataclass
class MaskDecoding:
    """The classes, and how the masks' values or packed colours map to them."""

    legend: Legend
    tables: dict[Path, dict[int, int]]
    by_colour: bool
    used_classes: set[int]
    jpeg_colours: dict[Path, tuple[Colour, ...]]  # for a JPEG or smoothed mask, the colours to snap to
    smoothed: set[Path]
    min_alphas: dict[Path, float]  # for the masks whose transparent pixels are a class


def _resolve_alpha(surveys: Sequence[MaskSurvey], request: LabelRequest) -> dict[Path, float]:
    """Give transparent pixels a key of their own, unless a colour that no paint has marks them already."""
    hidden = set[int]().union(*(survey.hidden for survey in surveys))
    painted = set[int]().union(*(survey.opaque if survey.min_alpha else survey.colours for survey in surveys))
    is_asked_for = any(flag.name.casefold() in _CLEAR_NAMES[:2] for flag in request.ignored)
    if not hidden or (len(hidden) == 1 and not hidden & painted and not is_asked_for):
        return {}
    with_alpha = [survey for survey in surveys if survey.min_alpha]
    for survey in with_alpha:
        survey.set_colours({*survey.opaque, CLEAR})
        survey.smoothed = [colour for colour in survey.smoothed or () if pack_colour(colour) in survey.opaque] or None
    return {survey.path: survey.min_alpha for survey in with_alpha}


def _resolve_smoothing(surveys: Sequence[MaskSurvey], request: LabelRequest) -> dict[Path, tuple[Colour, ...]]:
    """Set the colours of each smoothed mask's survey. Return, for each, the colours to snap its pixels to."""
    entries = [*request.class_file_entries, *request.ignored]
    palette = {pack_colour(entry.colour) for entry in entries if entry.colour}
    listed = palette | {entry.value * GREY for entry in entries if entry.value is not None}
    smoothed = [survey for survey in surveys if survey.smoothed and not survey.colours <= listed | {CLEAR}]
    found = {pack_colour(colour) for survey in smoothed for colour in survey.smoothed or ()}
    thin = palette if len(found) == 1 and found < palette else set()  # no other class fills an area to show its colour
    for survey in smoothed:
        survey.set_colours(set(map(pack_colour, survey.smoothed or ())) | thin | (survey.colours & {CLEAR}))
        request.diagnostics.warnings.add(
            '{files} [seems|seem] to have been resized with smoothing, which blends edges, so each pixel was snapped '
            'to the nearest class. If every value is a class, list them in a file for --classes.',
            survey.path,
        )
    colours = set[int]().union(*(survey.colours for survey in smoothed)) - {CLEAR}
    return dict.fromkeys((survey.path for survey in smoothed), tuple(map(unpack_colour, sorted(colours))))


def _resolve_names(surveys: Sequence[MaskSurvey], request: LabelRequest) -> Sequence[ClassEntry]:
    """Renumber the masks that name their own classes, so that a name has one value. Return those values' entries."""
    named, entries = [survey for survey in surveys if survey.names], list(request.class_file_entries)
    if not named or any(survey.values is None for survey in surveys) or (not entries and len(named) < len(surveys)):
        return entries
    has_values = any(entry.value is not None for entry in entries)
    listed = entries if has_values else [replace(entry, value=index) for index, entry in enumerate(entries)]
    for survey in named:
        own = Classes(str(survey.path), list(survey.names.values()))
        pairs = pair_names(own.names, list(dict.fromkeys(entry.name for entry in listed)))
        if not entries:
            for value, name in survey.names.items():
                if not pair_names([name], [entry.name for entry in listed]):
                    taken = [entry.value or 0 for entry in listed]
                    colour = unpack_colour(survey.palette[value]) if value in survey.palette else None
                    listed.append(ClassEntry(name, max(taken) + 1 if value in taken else value, colour))
        elif has_values and len(pairs) < len(own.names):
            continue  # the class file renames or merges them by value
        values = {entry.name: entry.value for entry in reversed(listed) if entry.value is not None}
        names = list(dict.fromkeys(entry.name for entry in listed if entry.name in values))
        match = match_classes(own, Classes('the class file', names), 'To rename them, give each row its value.')
        if not match:
            continue
        if entries and match.message:
            request.diagnostics.warnings.add(escape_message(match.message))
        found = zip(survey.names, match.indices, strict=True)
        renumbering = {value: values[names[index]] for value, index in found if index is not None}
        survey.renumbering = {value: new for value, new in renumbering.items() if value != new}
        survey.values, survey.palette = {renumbering.get(value, value) for value in survey.values or ()}, {}
    if not entries:
        request.diagnostics.notes.add("The classes were read from the masks' own tags. Use --classes to change them.")
    return listed


def _resolve_jpeg_colours(surveys: Sequence[MaskSurvey], request: LabelRequest) -> dict[Path, tuple[Colour, ...]]:
    """Set the colours of each JPEG's survey. Return, for each JPEG, the colours to snap its pixels to."""
    jpegs = [survey for survey in surveys if survey.jpeg]
    if not jpegs:
        return {}
    jpeg_surveys = [survey.jpeg for survey in jpegs if survey.jpeg]
    entries = [*request.class_file_entries, *request.ignored]
    known = [unpack_colour(colour) for survey in surveys for colour in survey.colours - {CLEAR}]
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
    if known and prefers_colours and all(survey.colours - {CLEAR} <= known for survey in surveys):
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
    if CLEAR in keys:
        diagnostics.notes.add(
            "Transparent pixels get the class 'background'. To ignore them, pass --ignore transparent."
        )
        keys = [key for key in keys if key != CLEAR]
        unused = next(grey for grey in range(0, 256, 15) if grey * GREY not in keys)
        return [ClassEntry('background', None, (unused,) * 3), *_infer_classes(surveys, keys, True, diagnostics)]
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
    if not any(survey.jpeg or survey.smoothed or CLEAR in survey.colours for survey in surveys):  # there, it is white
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
    diagnostics, min_alphas = request.diagnostics, _resolve_alpha(surveys, request)
    smoothed = _resolve_smoothing(surveys, request)
    jpeg_colours = smoothed | _resolve_jpeg_colours(surveys, request)
    file_entries = _resolve_names(surveys, request)
    by_colour = _needs_colours(surveys, [*file_entries, *request.ignored] if file_entries else [])
    by_colour = by_colour and not all(survey.names and survey.values is not None for survey in surveys)
    by_colour = by_colour or bool(min_alphas and not file_entries)
    keys = {survey.path: survey.colours if by_colour else survey.values or set() for survey in surveys}
    present: set[int] = set().union(*keys.values())
    if not file_entries and (over_limit := [path for path, found in keys.items() if len(found) > MAX_CLASSES + 1]):
        diagnostics.problems.add(TOO_MANY_KEYS, *over_limit)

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
        if min_alphas and flag.name.casefold() in _CLEAR_NAMES[:2]:
            ignored.add(CLEAR)
            continue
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
    if min_alphas and CLEAR not in table:
        clear = next((entry for name in _CLEAR_NAMES for entry in entries if entry.name.casefold() == name), None)
        table[CLEAR] = legend.class_index(clear) if clear else IGNORE
        if not clear:
            diagnostics.notes.add(
                "Transparent pixels are unlabelled. To make them a class, list one named 'background'."
            )
    _report_unknown(keys, set(table), by_colour, diagnostics)
    tables = {
        survey.path: table | {own: table[shared] for own, shared in survey.renumbering.items() if shared in table}
        for survey in surveys
    }
    used = {table[key] for key in present if key in table}
    return MaskDecoding(legend, tables, by_colour, used, jpeg_colours, set(smoothed), min_alphas)
