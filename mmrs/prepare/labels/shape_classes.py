"""Matching the classes that shapes carry, by name or by number, to those that the user listed."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from ...common.errors import InputError, listing
from ...common.limits import IGNORE, MAX_CLASSES
from ..class_file import ClassEntry, clean, parse_integer
from .interface import LabelRequest
from .legend import Legend

NAMELESS = ClassEntry('foreground')  # of shapes that carry no class


@dataclass
class ShapeClasses:
    legend: Legend
    numbers: dict[ClassEntry, int]  # for each class that is drawn
    fill: int  # for the ground outside the shapes


def numbered(value: int) -> ClassEntry:
    return ClassEntry(f'class_{value}', value)


def class_called(text: object) -> ClassEntry:
    """From a cell that holds a name or a number."""
    value = parse_integer(text)
    return ClassEntry(clean(text)) if value is None else numbered(value)


def _in_order(drawn: Collection[ClassEntry], declared: Sequence[ClassEntry]) -> list[ClassEntry]:
    others = set(drawn) - set(declared)
    return [*declared, *sorted(others, key=lambda entry: (entry.value is None, entry.value or 0, entry.name))]


def _matches(drawn: Collection[ClassEntry], entries: Sequence[ClassEntry]) -> dict[ClassEntry, ClassEntry]:
    """By name where that places every class; else by value where that does; else by either."""
    names = {entry.name.casefold(): entry for entry in entries}
    values = {entry.value: entry for entry in entries if entry.value is not None}
    by_name = {entry: names[entry.name.casefold()] for entry in drawn if entry.name.casefold() in names}
    by_value = {entry: values[entry.value] for entry in drawn if entry.value in values}
    matches = by_value if len(by_name) < len(by_value) == len(drawn) else by_value | by_name
    objects = {entry.name.casefold(): entry for entry in entries if not entry.is_ignored and not entry.is_background}
    if len(objects) == 1:
        (only,) = objects.values()
        matches.setdefault(NAMELESS, only)
    return matches


def classify_shapes(
    drawn: Collection[ClassEntry], declared: Sequence[ClassEntry], files: str, request: LabelRequest
) -> ShapeClasses:
    options, notes = request.options, request.findings.notes
    ignored_values = {entry.value for entry in request.ignored if entry.value is not None}
    ignored_names = {entry.name.casefold() for entry in request.ignored}

    def is_ignored(entry: ClassEntry) -> bool:
        return entry.is_ignored or entry.value in ignored_values or entry.name.casefold() in ignored_names

    found = _in_order(drawn, declared)
    entries = list(request.listed or found)
    known = {entry.name.casefold() for entry in (*found, *entries)}
    if absent := [flag.name for flag in request.ignored if not flag.is_ignored and flag.name.casefold() not in known]:
        raise InputError(
            f'--ignore {listing(absent)} is no value, colour or class. The classes: {listing(sorted(known), 20)}.'
        )
    classes = [entry for entry in entries if not is_ignored(entry)]
    background = next((entry for entry in classes if entry.is_background), None)
    has_background = options.uncovered == 'background' or options.area is not None
    if has_background and background is None:
        background = ClassEntry('background', None, (0, 0, 0))
        classes.insert(0, background)
    if options.area:
        notes.add("Within --area, ground outside the shapes is the class 'background'. The rest is unlabelled.")
    elif has_background:
        notes.add("Ground outside the shapes is the class 'background'. To leave it out, pass --uncovered ignore.")

    matches = _matches(drawn, [*classes, *filter(is_ignored, entries)])
    matches |= {entry: background for entry in drawn if background and entry.is_background and entry not in matches}
    if unknown := [entry for entry in found if entry in drawn and entry not in matches and not is_ignored(entry)]:
        names = ('no class' if entry == NAMELESS else entry.name.removeprefix('class_') for entry in unknown)
        raise InputError(
            f'{files} has shapes of {listing(names)}, which is not among the classes '
            f'{listing(dict.fromkeys(entry.name for entry in classes))}. Add it to the class file, pass --ignore, '
            'or choose another --label-field.'
        )
    if all(entry.value is None for entry in classes):  # names alone take over the labels' own numbers
        classes += [replace(matches[entry], value=entry.value) for entry in found if matches.get(entry) in classes]
    legend = Legend.of(classes)
    if len(legend.classes) > MAX_CLASSES:
        raise InputError(
            f'{files}: {len(legend.classes)} classes are past the limit of {MAX_CLASSES}. '
            'Choose another --label-field, or merge some in a file for --classes.'
        )
    legend.ignored_codes = sorted({entry.value for entry in entries if is_ignored(entry) and entry.value is not None})
    numbers = dict.fromkeys(drawn, IGNORE)
    for entry, match in matches.items():
        if not is_ignored(match) and entry.value not in ignored_values:
            numbers[entry] = legend.number_of(match)
    fill = legend.number_of(background) if has_background and background else IGNORE
    return ShapeClasses(legend, numbers, fill)
