"""Reading a user's list of classes from CSV, JSON, YOLO's data.yaml or CVAT's label map."""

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

# The titles that each column may have, as `simplify_name` gives them, the preferred first.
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
_FORMAT_ADVICE = 'Write a header such as name,value,colour and one row per class, such as road,1,#6EC1E4.'
Row = tuple[str, dict[str, Any]]  # a location for messages, such as 'line 3', and the cells by column


@dataclass(frozen=True)
class ClassEntry:
    """A class as a class file or an annotation gives it: a name, and perhaps a value and a colour."""

    name: str
    value: int | None = None
    colour: Colour | None = None

    @property
    def is_ignored(self) -> bool:
        return simplify_name(self.name) in _IGNORED_NAMES

    @property
    def is_background(self) -> bool:
        return simplify_name(self.name) == 'background'


def clean_text(text: object) -> str:
    """Return NFC-normalised text, with control and zero-width characters removed and whitespace collapsed."""
    visible = re.sub(r'\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\ufeff\u200b\u200e\u200f]', '', str(text))
    return ' '.join(unicodedata.normalize('NFC', visible).split())


def simplify_name(text: object) -> str:
    """Return only the letters and digits of a text, case-folded and NFKC-normalised, for loose comparison."""
    return re.sub(r'[\W_]', '', unicodedata.normalize('NFKC', clean_text(text)).casefold())


def parse_integer(text: object) -> int | None:
    """Parse a whole number, or return None.

    Spreadsheets also write 1 as 1.0, 1,00 or 1E+00. 1.000 and 1,000 are refused, since they may mean a thousand.
    """
    text = unicodedata.normalize('NFKC', clean_text(text)).replace('\u2212', '-').removeprefix("'")
    if not re.fullmatch(r'[+-]?\d{1,18}([.,]0{1,2}|([.,]\d+)?E[+-]\d\d)?', text):
        return None
    number = Decimal(text.replace(',', '.'))
    return int(number) if number == int(number) else None


def parse_colour(text: object) -> Colour | None:
    """Parse #RRGGBB, or three numbers separated by commas, semicolons or spaces. Return None for anything else."""
    text = clean_text(text)
    if match := re.fullmatch(r'(?:#|0x)?([0-9a-f]{6})|#([0-9a-f]{6})ff', text, re.IGNORECASE):
        numbers = list(bytes.fromhex(match[1] or match[2]))
    elif match := re.fullmatch(r'(?:rgb)?[(\[]? ?(\d+)[,; ]+(\d+)[,; ]+(\d+) ?[)\]]?', text, re.IGNORECASE):
        numbers = [int(number) for number in match.groups()]
    else:
        return None
    return (numbers[0], numbers[1], numbers[2]) if max(numbers) < 256 else None


def _read_text(path: Path, encoding: str | None) -> str:
    if not path.is_file():
        raise InputError(
            f'{path}: no such class file. Check the path, or remove --classes to infer the classes from the labels.'
        )
    if path.stat().st_size > MAX_CLASS_FILE_BYTES:
        raise InputError(
            f'{path} is past the limit of {MAX_CLASS_FILE_BYTES:,} bytes for a class file. {_FORMAT_ADVICE}'
        )
    data = path.read_bytes()
    if data.startswith((b'PK\x03\x04', b'\xd0\xcf\x11\xe0')):  # .xlsx or .ods, and .xls
        raise InputError(f'{path} is a spreadsheet workbook. Save it as "CSV UTF-8".')
    return decode(data, path, encoding)


def _key_by_title(cells: Mapping[Any, Any]) -> dict[str, Any]:
    return {simplify_name(title): cell for title, cell in cells.items()}


def _key_by_column(cells: Mapping[Any, Any]) -> dict[str, Any]:
    """Key a row's cells by the columns of ``_COLUMNS`` that their titles stand for."""
    known = _key_by_title(cells)
    row = {
        column: known[title]
        for column, titles in _COLUMNS.items()
        if (title := next((title for title in titles if title in known), None))
    }
    # In "class,name" the class column holds the value.
    class_cells = [known[title] for title in ('class', 'label') if title in known and 'name' in known]
    return {'value': class_cells[0], **row} if class_cells and parse_integer(class_cells[0]) is not None else row


def _guess_columns(cells: list[Any]) -> dict[str, Any]:
    """Key untitled cells by what each looks like: a name, a value or a colour."""
    row: dict[str, Any] = {}
    numbers = []
    for cell in (cell for cell in cells if cell is not None and clean_text(cell)):
        if parse_integer(cell) is not None:
            numbers.append(cell)
        else:
            row['colour' if 'name' in row or (parse_colour(cell) and not clean_text(cell).isalpha()) else 'name'] = cell
    if len(numbers) in (3, 4):  # red, green and blue, perhaps after a value
        row['colour'], numbers = ' '.join(str(parse_integer(number)) for number in numbers[-3:]), numbers[:-3]
    return {**row, 'value': ' '.join(map(str, numbers))} if numbers else row


def _parse_json(path: Path, text: str) -> list[Row]:
    try:
        content = json.loads(text)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f'{path} is not valid JSON: {error}. Correct it, or save the classes as CSV.') from None
    if isinstance(content, dict):
        content = next(
            (value for key, value in content.items() if simplify_name(key) in ('classes', 'categories')), content
        )
    if isinstance(content, dict):
        cells = [
            {**_guess_columns([key]), **_key_by_column(item)} if isinstance(item, dict) else _guess_columns([key, item])
            for key, item in content.items()
        ]
    else:
        items = content if isinstance(content, list) else []
        cells = [
            _key_by_column(item)
            if isinstance(item, dict)
            else _guess_columns(item if isinstance(item, list) else [item])
            for item in items
        ]
    return [(f'entry {number}', row) for number, row in enumerate(cells, 1)]


def _parse_yaml(path: Path, text: str) -> list[Row]:
    """Parse YOLO's ``names``, a list or a mapping. Scalars are read as strings, so that "no" is not False."""
    try:
        content = yaml.load(re.sub(r'[\x00-\x08\x0e-\x1f]', '', text.expandtabs(2)), yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, 'problem_mark', None)
        location = f'{path}, line {mark.line + 1}' if mark else path
        raise InputError(f'{location} is not valid YAML ({first_line(error)}). Correct it.') from None
    names = _key_by_title(content).get('names') if isinstance(content, dict) else None
    if isinstance(names, list):
        names = dict(enumerate(names))
    if not isinstance(names, dict) or not all(isinstance(name, str) for name in names.values()):
        raise InputError(f"{path} has no list of class names. Add one, such as names: ['roof', 'road'].")
    return [(f'class {value}', {'name': name, 'value': value}) for value, name in names.items()]


def _parse_label_map(path: Path, text: str) -> list[Row] | None:
    """Parse CVAT's rows of name:red,green,blue:parts:actions, or return None for any other text."""
    lines = [(number, clean_text(line)) for number, line in enumerate(text.splitlines(), 1)]
    matches = {number: _LABEL_MAP_ROW.fullmatch(line) for number, line in lines if line and not line.startswith('#')}
    if not any(matches.values()):
        return None
    if wrong := [number for number, match in matches.items() if not match]:
        raise InputError(
            f'{path}, line {wrong[0]} is not a row of a label map, such as road:110,193,228::. Correct it.'
        )
    return [(f'line {number}', match.groupdict()) for number, match in matches.items() if match]


def _split_csv(text: str, separator: str) -> list[tuple[int, list[str]]]:
    """Return the line number and cells of each CSV row that is not blank or a comment."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows = [(reader.line_num, [clean_text(cell) for cell in cells]) for cells in reader]
    return [
        (line, cells) for line, cells in rows if any(cells) and not re.match(r'sep=|#(?![0-9a-fA-F]{6}$)', cells[0])
    ]


def _find_header(table: list[tuple[int, list[str]]]) -> int | None:
    """Return the index of the header, the early row with the most known column titles, or None."""
    titles = [_key_by_column(dict.fromkeys(cells, '')) for _, cells in table[:10]]
    candidates = [
        index for index, columns in enumerate(titles) if 'name' in columns and (len(columns) > 1 or index < 2)
    ]
    return max(candidates, key=lambda index: (len(titles[index]), index), default=None)


def _parse_csv(path: Path, text: str) -> list[Row]:
    def score(table: list[tuple[int, list[str]]]) -> tuple[int, int]:
        """Rank a parse by its header's known columns, and then by its number of rows with several cells."""
        header_index = _find_header(table)
        named = 0 if header_index is None else len(_key_by_column(dict.fromkeys(table[header_index][1], '')))
        return named, sum(len(cells) > 1 for _, cells in table)

    try:
        # The comma is last so that it loses ties, since it also occurs inside colours.
        table = max((_split_csv(text, separator) for separator in '\t;|,'), key=score)
    except csv.Error as error:
        raise InputError(f'{path} cannot be read as CSV ({error}). {_FORMAT_ADVICE}') from None
    header_index = _find_header(table)
    if header_index is None and table and len(_key_by_column(dict.fromkeys(table[0][1], ''))) > 1:
        raise InputError(f'{path} has no column of class names. {_FORMAT_ADVICE}')
    if header_index is None:
        return [(f'line {line}', _guess_columns(cells)) for line, cells in table]
    header, rows = table[header_index][1], []
    for line, cells in table[header_index + 1 :]:
        if any(cells[len(header) :]):
            raise InputError(
                f'{path}, line {line} has more cells than the header. Put quotes around a cell with a separator in it.'
            )
        if cells != header:
            rows.append((f'line {line}', _key_by_column(dict(zip(header, cells, strict=False)))))
    return rows


def _parse_entry(location: str, row: dict[str, Any]) -> ClassEntry:
    cells = {column: clean_text(cell) for column, cell in row.items() if cell is not None and clean_text(cell)}
    if channels := [cells[channel] for channel in ('red', 'green', 'blue') if channel in cells]:
        cells['colour'] = ' '.join(
            cell if parse_integer(cell) is None else str(parse_integer(cell)) for cell in channels
        )
    if 'name' not in cells:
        raise InputError(f'{location} has no class name. {_FORMAT_ADVICE}')
    entry = ClassEntry(cells['name'], parse_integer(cells.get('value')), parse_colour(cells.get('colour')))
    if 'value' in cells and entry.value is None:
        raise InputError(f'{location}: the value {cells["value"]!r} is not a whole number. {_FORMAT_ADVICE}')
    if 'colour' in cells and entry.colour is None:
        raise InputError(
            f'{location}: {cells["colour"]!r} is not a colour such as #6EC1E4 or "110 193 228". {_FORMAT_ADVICE}'
        )
    return entry


def _parse_rows(path: Path, text: str) -> list[Row]:
    if path.suffix.lower() in ('.yaml', '.yml'):
        return _parse_yaml(path, text)
    if path.suffix.lower() == '.json' or text.lstrip().startswith(('{', '[')):
        return _parse_json(path, text)
    return _parse_label_map(path, text) or _parse_csv(path, text)


def _check_column(path: Path, classes: Sequence[tuple[str, ClassEntry]], column: str) -> None:
    """Check that ``column``, 'value' or 'colour', is given for all the classes or for none, and is unique."""
    names_by_cell: dict[object, set[str]] = defaultdict(set)
    for _, entry in classes:
        if (cell := getattr(entry, column)) is not None:
            names_by_cell[cell].add(entry.name.casefold())
    filled = set().union(*names_by_cell.values())
    for location, entry in classes:
        is_in_other_row = column == 'colour' and entry.name.casefold() in filled  # rows of one name share a colour
        if names_by_cell and getattr(entry, column) is None and not is_in_other_row:
            raise InputError(
                f'{path}, {location} has no {column}, though other classes have one. Fill it in, or remove the line.'
            )
    if repeated := [cell for cell, names in names_by_cell.items() if len(names) > 1]:
        raise InputError(
            f'{path} gives the same {column} to several classes: {format_list(repeated)}. Make each one unique.'
        )


def read_class_file(path: Path, encoding: str | None = None) -> list[ClassEntry]:
    """Return one entry per row of a class file. Rows that share a name are one class."""
    entries = [
        (location, _parse_entry(f'{path}, {location}', row))
        for location, row in _parse_rows(path, _read_text(path, encoding))
    ]
    classes = [(location, entry) for location, entry in entries if not entry.is_ignored]
    count = len({entry.name.casefold() for _, entry in classes})
    if not 0 < count <= MAX_CLASSES:
        raise InputError(f'{path} lists {count} classes; mmrs takes 1 to {MAX_CLASSES}. {_FORMAT_ADVICE}')
    for column in ('value', 'colour'):
        _check_column(path, classes, column)
    return [entry for _, entry in entries]


def parse_ignore_flag(text: str) -> ClassEntry:
    """Parse a value of ``--ignore``: a label value, a colour or a class's name."""
    value, colour = parse_integer(text), parse_colour(text)
    if value is None and colour is None:
        return ClassEntry(clean_text(text))
    return ClassEntry('ignore', value, colour)
