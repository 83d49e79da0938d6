"""Tables of results, and their forms: plain text, CSV, Markdown and LaTeX. In each, a name stays text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from prettytable import PrettyTable

from .significance import Interval, Spread

Cell = str | int | float | Spread | Interval | None

_LATEX = {
    **{character: '\\' + character for character in '&%$#_{}'},
    '\\': r'\textbackslash{}',
    '~': r'\textasciitilde{}',
    '^': r'\textasciicircum{}',
    '<': r'\textless{}',
    '>': r'\textgreater{}',
    '|': r'\textbar{}',
    '±': r'$\pm$',
    '[': '{[}',  # after a line's end, these two would be read as its options
    '*': '{*}',
}
# An underscore within a word means nothing to Markdown.
_MARKDOWN_SPECIAL = re.compile(r'[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])')


@dataclass
class Column:
    title: str
    cells: Sequence[Cell]
    form: str = '.2f'

    def text(self, cell: Cell) -> str:
        if cell is None:
            return '-'
        if isinstance(cell, Interval):
            return f'{cell.low:{self.form}} to {cell.high:{self.form}}'
        if isinstance(cell, Spread):
            return f'{cell.mean:{self.form}}' + ('' if cell.sd is None else f' ± {cell.sd:{self.form}}')
        return f'{cell:{self.form}}' if isinstance(cell, float) else str(cell)


@dataclass
class Sheet:
    title: str
    columns: list[Column]
    prefix: str = ''  # of its columns' titles in the CSV, where all sheets stand side by side


@dataclass
class Document:
    """Sheets that share their rows."""

    title: str
    names: list[str]
    sheets: list[Sheet]
    caveats: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def rows(self, sheet: Sheet) -> list[list[str]]:
        """As text, the header first."""
        header = ['name', *(column.title for column in sheet.columns)]
        body = [
            [name, *(column.text(column.cells[number]) for column in sheet.columns)]
            for number, name in enumerate(self.names)
        ]
        return [header, *body]


def _one_line(text: str) -> str:
    return ''.join(character if character.isprintable() else ' ' for character in text)


def as_text(document: Document) -> str:
    """The first sheet, for a terminal."""
    header, *rows = document.rows(document.sheets[0])
    table = PrettyTable(header, align='r')
    table.align[header[0]] = 'l'
    table.add_rows([list(map(_one_line, row)) for row in rows])
    return '\n'.join([document.title, table.get_string(), *document.notes, *document.caveats])


def _numeric_columns(title: str, cells: Sequence[Cell]) -> list[list[Cell]]:
    """One for each number in a cell, each with its title first."""
    for kind, titles in ((Spread, (title, f'{title} sd')), (Interval, (f'{title} low', f'{title} high'))):
        if any(isinstance(cell, kind) for cell in cells):
            pairs = [cell if isinstance(cell, tuple) else (cell, None) for cell in cells]
            return [[titles[part], *(pair[part] for pair in pairs)] for part in (0, 1)]
    return [[title, *cells]]


def csv_rows(document: Document) -> list[tuple[Cell, ...]]:
    """All sheets side by side, with a column for each number."""
    columns: list[list[Cell]] = [['name', *document.names]]
    for sheet in document.sheets:
        for column in sheet.columns:
            columns += _numeric_columns(sheet.prefix + column.title, column.cells)
    return list(zip(*columns, strict=True))


def _markdown(text: str) -> str:
    escaped = _MARKDOWN_SPECIAL.sub(r'\\\g<0>', _one_line(text))
    return escaped.replace('&', '&amp;').replace('<', '&lt;').replace('>', '&gt;')


def as_markdown(document: Document) -> str:
    blocks = [f'# {_markdown(document.title)}', *(f'> {_markdown(note)}' for note in document.caveats)]
    for sheet in document.sheets:
        header, *rows = ('| ' + ' | '.join(map(_markdown, row)) + ' |' for row in document.rows(sheet))
        rule = '|---|' + '--:|' * len(sheet.columns)
        blocks += [f'## {_markdown(sheet.title)}', '\n'.join([header, rule, *rows])]
    return '\n\n'.join([*blocks, *map(_markdown, document.notes)]) + '\n'


def _latex(text: str) -> str:
    return ''.join(_LATEX.get(character, character) for character in _one_line(text))


def as_latex(document: Document) -> str:
    """A ``tabular`` for each sheet, which needs no package. The notes are comments, for the caption."""
    lines = [f'% {_latex(note)}' for note in (document.title, *document.caveats, *document.notes)]
    for sheet in document.sheets:
        header, *rows = (' & '.join(map(_latex, row)) + r' \\' for row in document.rows(sheet))
        begin = r'\begin{tabular}{l' + 'r' * len(sheet.columns) + '}'
        lines += [
            '',
            f'% {_latex(sheet.title)}',
            begin,
            r'\hline',
            header,
            r'\hline',
            *rows,
            r'\hline',
            r'\end{tabular}',
        ]
    return '\n'.join(lines) + '\n'
