"""Reading a user's list of classes from CSV, JSON, YOLO's data.yaml or CVAT's label map, however it was saved."""

import csv
import io
import json
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import yaml

from ...common.errors import InputError, first_line, format_list
from ...common.limits import MAX_CLASS_FILE_BYTES, MAX_CLASSES
from ...datasets.facts import Colour
from ...sources.text_files import decode

_COLUMNS = {
    'name': ('name', 'classname', 'title', 'class', 'label', 'category', 'classes'),
    'value': ('value', 'pixelvalue', 'id', 'classid', 'index', 'code'),
    'colour': ('colour', 'color', 'rgb', 'hex', 'hexcolor', 'hexcolour'),
    'red': ('r', 'red'),
    'green': ('g', 'green'),
    'blue': ('b', 'blue'),
}
_IGNORED_NAMES = ('ignore', 'ignored', 'unlabeled', 'unlabelled', 'nodata', 'void')
_LABEL_MAP_ROW = re.compile(r'(?P<name>.+?) ?: ?(?P<colour>\d+ ?, ?\d+ ?, ?\d+) ?:[^:]*(:[^:]*)?')
_EXAMPLE = 'Write a header such as name,value,colour and a row a class, such as road,1,#6EC1E4.'
Row = tuple[str, dict[str, Any]]  # where it stands, and its cells by column


@dataclass(frozen=True)
class ClassEntry:
    name: str
    value: int | None = None
    colour: Colour | None = None

    @property
    def is_ignored(self) -> bool:
        return simplified(self.name) in _IGNORED_NAMES

    @property
    def is_background(self) -> bool:
        return simplified(self.name) == 'background'


def clean(text: object) -> str:
    """Text without the invisible differences that editors and keyboards bring in."""
    visible = re.sub(r'\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\ufeff\u200b\u200e\u200f]', '', str(text))
    return ' '.join(unicodedata.normalize('NFC', visible).split())


def simplified(text: object) -> str:
    """Only its letters and digits, in one case and width."""
    return re.sub(r'[\W_]', '', unicodedata.normalize('NFKC', clean(text)).casefold())


def parse_integer(text: object) -> int | None:
    """Spreadsheets also write 1 as 1.0, 1,00 or 1E+00. Three decimals could be thousands, and are refused."""
    text = unicodedata.normalize('NFKC', clean(text)).replace('\u2212', '-').removeprefix("'")
    if not re.fullmatch(r'[+-]?\d{1,18}([.,]0{1,2}|([.,]\d+)?E[+-]\d\d)?', text):
        return None
    number = Decimal(text.replace(',', '.'))
    return int(number) if number == int(number) else None


def parse_colour(text: object) -> Colour | None:
    """From #RRGGBB, or three numbers with any separator."""
    text = clean(text)
    if match := re.fullmatch(r'(?:#|0x)?([0-9a-f]{6})|#([0-9a-f]{6})ff', text, re.IGNORECASE):
        numbers = list(bytes.fromhex(match[1] or match[2]))
    elif match := re.fullmatch(r'(?:rgb)?[(\[]? ?(\d+)[,; ]+(\d+)[,; ]+(\d+) ?[)\]]?', text, re.IGNORECASE):
        numbers = [int(number) for number in match.groups()]
    else:
        return None
    return (numbers[0], numbers[1], numbers[2]) if max(numbers) < 256 else None


def _decode(path: Path, encoding: str | None) -> str:
    if not path.is_file():
        raise InputError(
            f'{path}: no such class file. Check the path, or leave --classes out to find them from the labels.'
        )
    if path.stat().st_size > MAX_CLASS_FILE_BYTES:
        raise InputError(f'{path} is larger than the {MAX_CLASS_FILE_BYTES:,} bytes of a class file. {_EXAMPLE}')
    data = path.read_bytes()
    if data.startswith((b'PK\x03\x04', b'\xd0\xcf\x11\xe0')):
        raise InputError(f'{path} is a spreadsheet workbook. Save it as "CSV UTF-8".')
    return decode(data, path, encoding)


def _by_title(cells: Mapping[Any, Any]) -> dict[str, Any]:
    return {simplified(title): cell for title, cell in cells.items()}


def _by_column(cells: Mapping[Any, Any]) -> dict[str, Any]:
    known = _by_title(cells)
    row = {
        column: known[title]
        for column, titles in _COLUMNS.items()
        if (title := next((title for title in titles if title in known), None))
    }
    # In "class,name" the class column holds the value.
    spare = [known[title] for title in ('class', 'label') if title in known and 'name' in known]
    return {'value': spare[0], **row} if spare and parse_integer(spare[0]) is not None else row


def _by_look(cells: list[Any]) -> dict[str, Any]:
    """Cells without titles: a name, and a value or a colour or both."""
    row: dict[str, Any] = {}
    numbers = []
    for cell in (cell for cell in cells if cell is not None and clean(cell)):
        if parse_integer(cell) is not None:
            numbers.append(cell)
        else:
            row['colour' if 'name' in row or (parse_colour(cell) and not clean(cell).isalpha()) else 'name'] = cell
    if len(numbers) in (3, 4):
        row['colour'], numbers = ' '.join(str(parse_integer(number)) for number in numbers[-3:]), numbers[:-3]
    return {**row, 'value': ' '.join(map(str, numbers))} if numbers else row


def _json_rows(path: Path, text: str) -> list[Row]:
    try:
        content = json.loads(text)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f'{path} is not valid JSON: {error}. Correct it, or save the classes as CSV.') from None
    if isinstance(content, dict):
        content = next(
            (value for key, value in content.items() if simplified(key) in ('classes', 'categories')), content
        )
    if isinstance(content, dict):
        cells = [
            {**_by_look([key]), **_by_column(item)} if isinstance(item, dict) else _by_look([key, item])
            for key, item in content.items()
        ]
    else:
        items = content if isinstance(content, list) else []
        cells = [
            _by_column(item) if isinstance(item, dict) else _by_look(item if isinstance(item, list) else [item])
            for item in items
        ]
    return [(f'entry {number}', row) for number, row in enumerate(cells, 1)]


def _yaml_rows(path: Path, text: str) -> list[Row]:
    """YOLO's ``names``: a list, or a mapping from numbers. All is read as text, so that a class may be called "no"."""
    try:
        content = yaml.load(re.sub(r'[\x00-\x08\x0e-\x1f]', '', text.expandtabs(2)), yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, 'problem_mark', None)
        where = f'{path}, line {mark.line + 1}' if mark else path
        raise InputError(f'{where} is not valid YAML ({first_line(error)}). Correct it.') from None
    names = _by_title(content).get('names') if isinstance(content, dict) else None
    if isinstance(names, list):
        names = dict(enumerate(names))
    if not isinstance(names, dict) or not all(isinstance(name, str) for name in names.values()):
        raise InputError(f"{path} has no list of class names. Add one, such as names: ['roof', 'road'].")
    return [(f'class {value}', {'name': name, 'value': value}) for value, name in names.items()]


def _label_map_rows(path: Path, text: str) -> list[Row] | None:
    """CVAT's rows of name:red,green,blue:parts:actions, or None for any other text."""
    lines = [(number, clean(line)) for number, line in enumerate(text.splitlines(), 1)]
    matches = {number: _LABEL_MAP_ROW.fullmatch(line) for number, line in lines if line and not line.startswith('#')}
    if not any(matches.values()):
        return None
    if wrong := [number for number, match in matches.items() if not match]:
        raise InputError(
            f'{path}, line {wrong[0]} is not a row of a label map, such as road:110,193,228::. Correct it.'
        )
    return [(f'line {number}', match.groupdict()) for number, match in matches.items() if match]


def _table(text: str, separator: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows = [(reader.line_num, [clean(cell) for cell in cells]) for cells in reader]
    return [
        (line, cells) for line, cells in rows if any(cells) and not re.match(r'sep=|#(?![0-9a-fA-F]{6}$)', cells[0])
    ]


def _header_place(table: list[tuple[int, list[str]]]) -> int | None:
    """The row that names the most columns. A title may stand above it."""
    titles = [_by_column(dict.fromkeys(cells, '')) for _, cells in table[:10]]
    places = [place for place, columns in enumerate(titles) if 'name' in columns and (len(columns) > 1 or place < 2)]
    return max(places, key=lambda place: (len(titles[place]), place), default=None)


def _csv_rows(path: Path, text: str) -> list[Row]:
    def fit(table: list[tuple[int, list[str]]]) -> tuple[int, int]:
        place = _header_place(table)
        named = 0 if place is None else len(_by_column(dict.fromkeys(table[place][1], '')))
        return named, sum(len(cells) > 1 for _, cells in table)

    try:
        # On a tie the comma comes last, since it also stands inside colours.
        table = max((_table(text, separator) for separator in '\t;|,'), key=fit)
    except csv.Error as error:
        raise InputError(f'{path} cannot be read as CSV ({error}). {_EXAMPLE}') from None
    place = _header_place(table)
    if place is None and table and len(_by_column(dict.fromkeys(table[0][1], ''))) > 1:
        raise InputError(f'{path} has no column of class names. {_EXAMPLE}')
    if place is None:
        return [(f'line {line}', _by_look(cells)) for line, cells in table]
    header, rows = table[place][1], []
    for line, cells in table[place + 1 :]:
        if any(cells[len(header) :]):
            raise InputError(
                f'{path}, line {line} has more cells than the header. Put quotes around a cell with a separator in it.'
            )
        if cells != header:
            rows.append((f'line {line}', _by_column(dict(zip(header, cells, strict=False)))))
    return rows


def _entry(where: str, row: dict[str, Any]) -> ClassEntry:
    cells = {column: clean(cell) for column, cell in row.items() if cell is not None and clean(cell)}
    if channels := [cells[channel] for channel in ('red', 'green', 'blue') if channel in cells]:
        cells['colour'] = ' '.join(
            cell if parse_integer(cell) is None else str(parse_integer(cell)) for cell in channels
        )
    if 'name' not in cells:
        raise InputError(f'{where} has no class name. {_EXAMPLE}')
    entry = ClassEntry(cells['name'], parse_integer(cells.get('value')), parse_colour(cells.get('colour')))
    if 'value' in cells and entry.value is None:
        raise InputError(f'{where}: the value {cells["value"]!r} is not a whole number. {_EXAMPLE}')
    if 'colour' in cells and entry.colour is None:
        raise InputError(f'{where}: {cells["colour"]!r} is not a colour such as #6EC1E4 or "110 193 228". {_EXAMPLE}')
    return entry


def _rows(path: Path, text: str) -> list[Row]:
    if path.suffix.lower() in ('.yaml', '.yml'):
        return _yaml_rows(path, text)
    if path.suffix.lower() == '.json' or text.lstrip().startswith(('{', '[')):
        return _json_rows(path, text)
    return _label_map_rows(path, text) or _csv_rows(path, text)


def _check_column(path: Path, classes: Sequence[tuple[str, ClassEntry]], column: str) -> None:
    """If one class has a value or a colour, all do, and no two have the same."""
    owners: dict[object, set[str]] = defaultdict(set)
    for _, entry in classes:
        if (cell := getattr(entry, column)) is not None:
            owners[cell].add(entry.name.casefold())
    filled = set().union(*owners.values())
    for where, entry in classes:
        has_one_above = column == 'colour' and entry.name.casefold() in filled  # merged rows need it once
        if owners and getattr(entry, column) is None and not has_one_above:
            raise InputError(
                f'{path}, {where} has no {column}, though other classes have one. Fill it in, or remove the line.'
            )
    if repeated := [cell for cell, names in owners.items() if len(names) > 1]:
        raise InputError(f'{path} gives the {column} {format_list(repeated)} to several classes. Make each one unique.')


def read_class_file(path: Path, encoding: str | None = None) -> list[ClassEntry]:
    """One entry a row. Rows that share a name are one class."""
    entries = [(where, _entry(f'{path}, {where}', row)) for where, row in _rows(path, _decode(path, encoding))]
    classes = [(where, entry) for where, entry in entries if not entry.is_ignored]
    count = len({entry.name.casefold() for _, entry in classes})
    if not 0 < count <= MAX_CLASSES:
        raise InputError(f'{path} lists {count} classes; mmrs takes 1 to {MAX_CLASSES}. {_EXAMPLE}')
    for column in ('value', 'colour'):
        _check_column(path, classes, column)
    return [entry for _, entry in entries]
