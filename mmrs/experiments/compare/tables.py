"""Tables of results as plain text, CSV, Markdown, HTML and LaTeX. Names are escaped, so they cannot act as markup."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from ...evaluation.report import format_table
from ...visualization import html, latex
from .significance import Interval, MeanStd

Cell = str | int | float | MeanStd | Interval | None
Best = Callable[[Iterable[float]], float]  # max for a score, and min for a cost

# The CSV's titles are a stable format that users' scripts read, so some differ from the displayed titles.
_CSV_TITLES = {
    'difference': 'lead',
    'difference by scene': 'lead by scene',
    'images/s': 'images a second',
    'images/s, quoted': 'images a second, quoted',
}
_BOLD_NOTE = (
    'Bold marks the best measured figure of a column, and any that are printed the same: the highest score, or the '
    'lowest cost. It does not mean that a difference is significant.'
)
# An underscore inside a word is not markup, so it is not escaped.
_MARKDOWN_SPECIAL = re.compile(r'[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])|^#')


@dataclass
class Column:
    """A titled column, with one cell for each row of its document."""

    title: str
    cells: Sequence[Cell]
    format_spec: str = '.2f'
    best: Best | None = None  # chooses the value to print in bold

    def format_cell(self, cell: Cell) -> str:
        if cell is None:
            return '-'
        if isinstance(cell, Interval):
            return f'{cell.low:{self.format_spec}} to {cell.high:{self.format_spec}}'
        if isinstance(cell, MeanStd):
            return f'{cell.mean:{self.format_spec}}' + ('' if cell.sd is None else f' ± {cell.sd:{self.format_spec}}')
        return f'{cell:{self.format_spec}}' if isinstance(cell, float) else str(cell)

    def find_best(self) -> list[int]:
        """Return the rows with the best value as it is printed, or none if fewer than two rows compete.

        A mean competes without its spread. Text, such as a quoted figure, does not compete.
        """
        numbers = (cell.mean if isinstance(cell, MeanStd) else cell for cell in self.cells)
        printed = {
            row: float(f'{number:{self.format_spec}}')
            for row, number in enumerate(numbers)
            if isinstance(number, float) and math.isfinite(number)
        }
        if self.best is None or len(printed) < 2:
            return []
        best = self.best(printed.values())
        return [row for row, number in printed.items() if number == best]


@dataclass
class Sheet:
    """A titled table of results, whose row names are those of its :class:`Document`."""

    title: str
    columns: list[Column]
    csv_prefix: str = ''  # prepended to the column titles in the CSV, which joins all the sheets side by side
    csv_only: bool = False  # the other formats have its numbers in the main table
    is_printed: bool = False  # in a terminal, after the first sheet

    def bold_cells(self) -> set[tuple[int, int]]:
        """Return each column's best cells, as (row, column) indices into :meth:`Document.rows`."""
        return {(row + 1, index + 1) for index, column in enumerate(self.columns) for row in column.find_best()}


@dataclass(kw_only=True)
class MainTable(Sheet):
    """The usual table of a paper: a row for each method, with the classes' scores and then the means."""

    row_names: list[str]  # the measured rows, and then any quoted ones
    class_metric: str  # 'IoU' or 'F1'
    num_classes: int
    first_quoted: int | None = None  # an index into ``row_names``


@dataclass
class Document:
    """Tables that share their rows, with caveats and notes."""

    title: str
    row_names: list[str]
    sheets: list[Sheet]
    caveats: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    main_table: MainTable | None = None  # it only rearranges the sheets' numbers, so the CSV leaves it out

    @property
    def shown_sheets(self) -> list[Sheet]:
        """The tables of the page, the Markdown and the LaTeX."""
        sheets = [sheet for sheet in self.sheets if not sheet.csv_only]
        return [self.main_table, *sheets] if self.main_table else sheets

    @property
    def shown_notes(self) -> list[str]:
        """The notes, with one on the bold figures if there are any."""
        has_bold = any(sheet.bold_cells() for sheet in self.shown_sheets)
        return [*self.notes, _BOLD_NOTE] if has_bold else self.notes

    def rows(self, sheet: Sheet) -> list[list[str]]:
        """Return a sheet's rows as text, with the header first."""
        corner, names = ('Method', sheet.row_names) if isinstance(sheet, MainTable) else ('name', self.row_names)
        header = [corner, *(column.title for column in sheet.columns)]
        body = [
            [name, *(column.format_cell(column.cells[index]) for column in sheet.columns)]
            for index, name in enumerate(names)
        ]
        return [header, *body]


def _one_line(text: str) -> str:
    return ''.join(character if character.isprintable() else ' ' for character in text)


def as_text(document: Document) -> str:
    """Format the main sheets and the notes for a terminal."""
    first, *others = document.sheets
    lines = []
    for title, sheet in ((document.title, first), *((sheet.title, sheet) for sheet in others if sheet.is_printed)):
        lines += [title, format_table([list(map(_one_line, row)) for row in document.rows(sheet)])]
    return '\n'.join([*lines, *document.notes, *document.caveats])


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
    for sheet in document.shown_sheets:
        cells = [list(map(_escape_markdown, row)) for row in document.rows(sheet)]
        for row, column in sheet.bold_cells():
            cells[row][column] = f'**{cells[row][column]}**'
        header, *rows = (f'| {" | ".join(row)} |' for row in cells)
        rule = '|---|' + '--:|' * len(sheet.columns)
        blocks += [f'## {_escape_markdown(sheet.title)}', '\n'.join([header, rule, *rows])]
    return '\n\n'.join([*blocks, *map(_escape_markdown, document.shown_notes)]) + '\n'


def as_html(document: Document, pictures: Sequence[str] = ()) -> str:
    """Format the tables as a page. ``pictures`` are HTML, and follow them."""
    parts = [*map(html.caveat, document.caveats)]
    for sheet in document.shown_sheets:
        parts += [html.heading(sheet.title), html.table(document.rows(sheet), sheet.bold_cells())]
    return html.page(document.title, [*parts, *map(html.remark, document.shown_notes), *pictures])


def as_latex(document: Document, first_only: bool = False) -> str:
    """Format the tables, or only the first, as a file that compiles alone and can be input."""
    parts = [latex.note(document.title, is_title=True), *map(latex.note, document.caveats)]
    for sheet in document.shown_sheets[: 1 if first_only else None]:
        rule_before, span = None, ('', 0)
        if isinstance(sheet, MainTable):
            rule_before = None if sheet.first_quoted is None else sheet.first_quoted + 1
            span = f'{sheet.class_metric} (%)', sheet.num_classes
        table = latex.table(document.rows(sheet), sheet.bold_cells(), rule_before, span)
        parts += ['', latex.note(sheet.title, is_title=True), table]
    return latex.document([*parts, '', *map(latex.note, document.shown_notes)])
