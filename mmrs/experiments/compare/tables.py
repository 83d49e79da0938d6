"""Tables of results as plain text, CSV, Markdown and LaTeX. Names are escaped, so they cannot act as markup."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from ...evaluation.report import format_table
from .significance import Interval, MeanStd

Cell = str | int | float | MeanStd | Interval | None

# The CSV's titles are a stable format that users' scripts read, so some differ from the displayed titles.
_CSV_TITLES = {
    'difference': 'lead',
    'difference by scene': 'lead by scene',
    'images/s': 'images a second',
    'images/s, quoted': 'images a second, quoted',
}
_LATEX_ESCAPES = {
    **{character: '\\' + character for character in '&%$#_{}'},
    '\\': r'\textbackslash{}',
    '~': r'\textasciitilde{}',
    '^': r'\textasciicircum{}',
    '<': r'\textless{}',
    '>': r'\textgreater{}',
    '|': r'\textbar{}',
    '±': r'$\pm$',
    '[': '{[}',  # at the start of a row, [ and * would be parsed as options of the \\ before it
    '*': '{*}',
}
# An underscore inside a word is not markup, so it is not escaped.
_MARKDOWN_SPECIAL = re.compile(r'[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])')


@dataclass
class Column:
    """A titled column, with one cell for each row of its document."""

    title: str
    cells: Sequence[Cell]
    format_spec: str = '.2f'

    def format_cell(self, cell: Cell) -> str:
        if cell is None:
            return '-'
        if isinstance(cell, Interval):
            return f'{cell.low:{self.format_spec}} to {cell.high:{self.format_spec}}'
        if isinstance(cell, MeanStd):
            return f'{cell.mean:{self.format_spec}}' + ('' if cell.sd is None else f' ± {cell.sd:{self.format_spec}}')
        return f'{cell:{self.format_spec}}' if isinstance(cell, float) else str(cell)


@dataclass
class Sheet:
    """A titled table of results, whose row names are those of its :class:`Document`."""

    title: str
    columns: list[Column]
    csv_prefix: str = ''  # prepended to the column titles in the CSV, which joins all the sheets side by side


@dataclass
class Document:
    """Tables that share their rows, with caveats and notes."""

    title: str
    row_names: list[str]
    sheets: list[Sheet]
    caveats: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def rows(self, sheet: Sheet) -> list[list[str]]:
        """Return a sheet's rows as text, with the header first."""
        header = ['name', *(column.title for column in sheet.columns)]
        body = [
            [name, *(column.format_cell(column.cells[index]) for column in sheet.columns)]
            for index, name in enumerate(self.row_names)
        ]
        return [header, *body]


def _one_line(text: str) -> str:
    return ''.join(character if character.isprintable() else ' ' for character in text)


def as_text(document: Document) -> str:
    """Format the first sheet and the notes for a terminal."""
    table = format_table([list(map(_one_line, row)) for row in document.rows(document.sheets[0])])
    return '\n'.join([document.title, table, *document.notes, *document.caveats])


def _numeric_columns(title: str, cells: Sequence[Cell]) -> list[list[Cell]]:
    """Return a column as CSV columns, title first. A mean ± sd or an interval is split into two."""
    for pair_type, titles in ((MeanStd, (title, f'{title} sd')), (Interval, (f'{title} low', f'{title} high'))):
        if any(isinstance(cell, pair_type) for cell in cells):
            pairs = [cell if isinstance(cell, tuple) else (cell, None) for cell in cells]
            return [[titles[part], *(pair[part] for pair in pairs)] for part in (0, 1)]
    return [[title, *cells]]


def csv_rows(document: Document) -> list[tuple[Cell, ...]]:
    """Return all sheets side by side, with a column for each number."""
    columns: list[list[Cell]] = [['name', *document.row_names]]
    for sheet in document.sheets:
        for column in sheet.columns:
            title = sheet.csv_prefix + column.title
            columns += _numeric_columns(_CSV_TITLES.get(title, title), column.cells)
    return list(zip(*columns, strict=True))


def _escape_markdown(text: str) -> str:
    escaped = _MARKDOWN_SPECIAL.sub(r'\\\g<0>', _one_line(text))
    return escaped.replace('&', '&amp;').replace('<', '&lt;').replace('>', '&gt;')


def as_markdown(document: Document) -> str:
    blocks = [f'# {_escape_markdown(document.title)}', *(f'> {_escape_markdown(note)}' for note in document.caveats)]
    for sheet in document.sheets:
        header, *rows = ('| ' + ' | '.join(map(_escape_markdown, row)) + ' |' for row in document.rows(sheet))
        rule = '|---|' + '--:|' * len(sheet.columns)
        blocks += [f'## {_escape_markdown(sheet.title)}', '\n'.join([header, rule, *rows])]
    return '\n\n'.join([*blocks, *map(_escape_markdown, document.notes)]) + '\n'


def _escape_latex(text: str) -> str:
    return ''.join(_LATEX_ESCAPES.get(character, character) for character in _one_line(text))


def as_latex(document: Document) -> str:
    """Format each sheet as a ``tabular``, which needs no package. The notes are comments, for the caption."""
    lines = [f'% {_escape_latex(note)}' for note in (document.title, *document.caveats, *document.notes)]
    for sheet in document.sheets:
        header, *rows = (' & '.join(map(_escape_latex, row)) + r' \\' for row in document.rows(sheet))
        begin = r'\begin{tabular}{l' + 'r' * len(sheet.columns) + '}'
        lines += [
            '',
            f'% {_escape_latex(sheet.title)}',
            begin,
            r'\hline',
            header,
            r'\hline',
            *rows,
            r'\hline',
            r'\end{tabular}',
        ]
    return '\n'.join(lines) + '\n'
