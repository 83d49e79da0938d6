r"""Building blocks of LaTeX files that both compile alone and can be ``\input``. All but ``document`` escape text."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence

from ..common.errors import format_list, logger

_LINE_CHARACTERS = 125  # about as many as fit across a page in small print; a wider table is made more compact
_MAX_COLUMNS = 20  # with more, a table that is shrunk to the page cannot be read, so it is split
_SPREAD = ' ± '

_ESCAPES = {
    **{character: '\\' + character for character in '&%$#_{}'},
    '\\': r'\textbackslash{}',
    '~': r'\textasciitilde{}',
    '^': r'\textasciicircum{}',
    '<': r'\textless{}',
    '>': r'\textgreater{}',
    '|': r'\textbar{}',
    '`': r'\textasciigrave{}',
    '"': r'\texttt{\symbol{34}}',  # the default text font has only curly double quotes
    '±': r'$\pm$',
    '[': '{[}',  # at the start of a row, [ and * would be parsed as options of the \\ before it
    '*': '{*}',
}
_LIGATURE = re.compile(r"([-',])(?=\1)")  # a pair would become a dash or a quotation mark

# pdflatex draws Latin-1, Latin Extended-A and some punctuation. A few of those need the T1 font encoding.
_PRINTABLE = re.compile(r'(?![ĦħĸĿŀŉŦŧſ])[ -ſȘ-ț–—‘’“”‚„†‡•…‰‹›€™←→]')  # noqa: RUF001
_NEEDS_T1 = re.compile('[ÐðÞþĐđŊŋĄąĘęĮįŲųǪǫ˛«»‹›‚„]')  # noqa: RUF001
_GREEK = 'alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi chi psi omega'
_GREEK_CAPITALS = 'Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega'
_MATH_SYMBOLS = {
    **dict(zip('αβγδεζηθικλμνξπρστφχψω', _GREEK.split(), strict=True)),
    **dict(zip('ΓΔΘΛΞΠΣΦΨΩ', _GREEK_CAPITALS.split(), strict=True)),
    **{'≤': 'leq', '≥': 'geq', '≈': 'approx', '≠': 'neq', '∞': 'infty'},
}

# \@nodocument is \relax only after \begin{document}. Inside a document, the group keeps our definitions out of it.
_HEAD = r"""% Compile this file with pdflatex to see the tables with their notes, or \input it for the tables alone.
% It needs no package, but load graphicx to fit wide tables to the line, and booktabs for the usual rules.
\expandafter\ifx\csname @nodocument\endcsname\relax
  \begingroup
  \def\mmrsnote#1{}\def\mmrsend{\endgroup}
  \providecommand\resizebox[3]{#3}\providecommand\rotatebox[2]{#2}\providecommand\cmidrule{\cline}
  \providecommand\toprule{\hline}\providecommand\midrule{\hline}\providecommand\bottomrule{\hline}
\else
  \documentclass{article}
  \usepackage[a4paper,margin=2cm]{geometry}\usepackage{booktabs,graphicx}
  \begin{document}\raggedright
  \def\mmrsnote#1{\par\medbreak#1\par\nobreak\smallskip}\def\mmrsend{\end{document}}
\fi"""


def escape(text: str) -> str:
    """Return LaTeX that prints ``text`` on one line."""
    # Compose accents, which macOS stores as separate characters in file names.
    characters = (each if each.isprintable() else ' ' for each in unicodedata.normalize('NFC', text))
    return _LIGATURE.sub(r'\1\\/', ''.join(_ESCAPES.get(each, each) for each in characters))


def note(text: str, is_title: bool = False) -> str:
    """Return a paragraph that is printed only when the file is compiled alone."""
    return rf'\mmrsnote{{\textbf{{{escape(text)}}}}}' if is_title else rf'\mmrsnote{{{escape(text)}}}'


def _format_number(cell: str) -> str:
    return '--' if cell == '-' else re.sub(r'(?<!\S)-(?=\d)', '$-$', escape(cell))


def _format_row(name: str, cells: Sequence[str], bold: Collection[int], is_stacked: bool) -> list[str]:
    """Return a row's lines. If ``is_stacked``, the standard deviations go on a second line."""

    def join(first: str, texts: Iterable[str]) -> str:
        marked = (rf'\textbf{{{text}}}' if text and index in bold else text for index, text in enumerate(texts))
        return ' & '.join([first, *marked]) + r' \\'

    if not is_stacked or not any(_SPREAD in cell for cell in cells):
        return [join(escape(name), map(_format_number, cells))]
    parts = [cell.partition(_SPREAD) for cell in cells]
    return [
        join(escape(name), (_format_number(mean) for mean, _, _ in parts)) + '[-2pt]',
        join('', (spread and rf'{{\scriptsize$\pm${escape(spread)}}}' for _, _, spread in parts)),
    ]


def _count_characters(rows: Sequence[Sequence[str]]) -> int:
    return sum(max(map(len, column)) + 2 for column in zip(*rows, strict=True))


def _tabular(
    rows: Sequence[Sequence[str]], bold: Collection[tuple[int, int]], rule_before: int | None, span: tuple[str, int]
) -> str:
    header, *body = rows
    is_stacked = _count_characters(body) > _LINE_CHARACTERS
    means = [[name, *(cell.partition(_SPREAD)[0] for cell in cells)] for name, *cells in body]
    is_wide = _count_characters([header, *(means if is_stacked else body)]) > _LINE_CHARACTERS
    titles = list(map(escape, header[1:]))
    if is_wide:
        upright = span[1] or len(titles)
        titles[:upright] = [rf'\rotatebox{{90}}{{{title}}}' for title in titles[:upright]]
    lines = [
        r'\noindent\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%',
        *([r'\setlength{\tabcolsep}{3pt}%'] if is_wide else []),
        rf'\begin{{tabular}}{{l{"r" * len(titles)}}}',
        r'\toprule',
    ]
    if span[1]:
        lines.append(rf' & \multicolumn{{{span[1]}}}{{c}}{{{escape(span[0])}}} \\ \cmidrule{{2-{span[1] + 1}}}')
    lines.append(' & '.join([escape(header[0]), *titles]) + r' \\')
    for index, (name, *cells) in enumerate(body, 1):
        if index in (1, rule_before):
            lines.append(r'\midrule')
        lines += _format_row(name, cells, {column - 1 for row, column in bold if row == index}, is_stacked)
    return '\n'.join([*lines, r'\bottomrule', r'\end{tabular}}\par\smallskip'])


def table(
    rows: Sequence[Sequence[str]],
    bold: Collection[tuple[int, int]] = (),
    rule_before: int | None = None,
    span: tuple[str, int] = ('', 0),
) -> str:
    """Return a table that fits the line. A wide one has upright titles, and a very wide one is split by columns.

    Args:
        rows: The header, and then each row's name and numbers.
        bold: The cells to print in bold, as (row, column) indices into ``rows``.
        rule_before: The index of a row that starts a new group.
        span: A heading over the first columns of numbers, and how many it covers.
    """
    count = len(rows[0]) - 1
    step = math.ceil(count / math.ceil(count / _MAX_COLUMNS))
    parts = []
    for start in range(0, count, step):
        part = [[name, *cells[start : start + step]] for name, *cells in rows]
        shifted = {(row, column - start) for row, column in bold}
        parts.append(_tabular(part, shifted, rule_before, (span[0], min(max(span[1] - start, 0), step))))
    return '\n'.join(parts)


def _foreign_characters(text: str) -> list[str]:
    return sorted(each for each in set(text) if each.isprintable() and not _PRINTABLE.match(each))


def warn_of_missing_characters(text: str, name: object) -> None:
    """Warn if pdflatex has no font for some characters of the file ``name``, whose content is ``text``."""
    if missing := [each for each in _foreign_characters(text) if each not in _MATH_SYMBOLS]:
        logger.warning(
            f'pdflatex has no font for {format_list(missing)} in {name}, and prints their Unicode numbers instead. '
            'To print the characters, input the file in a document that has a font for them, and run LuaLaTeX.'
        )


def document(parts: Iterable[str]) -> str:
    """Return a whole file. ``parts`` are LaTeX, and are not escaped."""
    body, lines = '\n'.join(parts), [_HEAD]
    if _NEEDS_T1.search(body):
        lines.append(r'\ifdefined\Umathchar\else\fontencoding{T1}\selectfont\fi')  # XeLaTeX and LuaLaTeX have Unicode
    # pdflatex stops at a character that no package has declared, so declare a stand-in. A package's own is kept.
    for character in _foreign_characters(body):
        symbol = _MATH_SYMBOLS.get(character)
        stand_in = rf'\ensuremath{{\{symbol}}}' if symbol else f'{{[U+{ord(character):04X}]}}'
        lines.append(rf'\expandafter\providecommand\csname u8:\detokenize{{{character}}}\endcsname{{{stand_in}}}')
    return '\n'.join([*lines, body, r'\mmrsend', ''])
