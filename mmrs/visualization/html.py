"""Building blocks of the self-contained HTML pages. All but ``page`` escape the text that they are given."""

import base64
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from html import escape

import cv2
import numpy as np

from .pictures import Palette

_MAX_COLUMNS = 6
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.2rem } h3 { margin-bottom: .3rem } img { max-width: 100% }
.scroll { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .6rem; border-bottom: 1px solid #d8dde4; text-align: right } td { white-space: nowrap }
th { vertical-align: bottom } th:first-child, td:first-child { text-align: left }
td:first-child { white-space: normal; overflow-wrap: anywhere; min-width: 12rem }
.headline { display: flex; flex-wrap: wrap; gap: .5rem 2.5rem }
.headline b { display: block; font-size: 2rem; line-height: 1.1 }
.caveat { background: #fff4d6; border-left: 4px solid #e0a100; padding: .4rem .8rem }
.scene { display: grid; grid-template-columns: repeat(var(--across), 1fr); gap: .5rem }
figure { margin: 0 } figure img { width: 100%; border: 1px solid #d8dde4 } figcaption, .quiet { color: #5a6575 }
figcaption { overflow-wrap: anywhere; line-height: 1.25 }
.legend span { margin-right: 1rem; display: inline-block }
.legend i { display: inline-block; width: .8em; height: .8em; margin-right: .3em; border: 1px solid #888 }
summary { cursor: pointer; margin: .4rem 0 } h1, p { overflow-wrap: anywhere }
@page { margin: 16mm }
@media print {
  body { font-size: 10pt; margin: 0; padding: 0; max-width: none; print-color-adjust: exact }
  h2 { margin-top: 1.3rem } h2, h3, h2 + p, .legend { break-after: avoid } tr, .scene, .caveat { break-inside: avoid }
  .scroll { overflow: visible } table { font-size: min(9pt, calc(88pt / var(--columns))) }
  th, td { padding: .25em .55em } td:first-child { min-width: 8em }
}
"""


def page(title: str, parts: Iterable[str]) -> str:
    """Return a whole page. ``parts`` are HTML, and are not escaped."""
    head = (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style><h1>{escape(title)}</h1>',
    )
    return '\n'.join([*head, *parts, '</html>\n'])


def heading(text: str) -> str:
    return f'<h2>{escape(text)}</h2>'


def subheading(text: str, detail: str) -> str:
    return f'<h3>{escape(text)} <span class="quiet">{escape(detail)}</span></h3>'


def paragraph(text: str) -> str:
    return f'<p>{escape(text)}</p>'


def headline(figures: Mapping[str, str]) -> str:
    """Return large figures side by side, each above its title."""
    cells = (f'<div><b>{escape(figure)}</b>{escape(title)}</div>' for title, figure in figures.items())
    return f'<div class="headline">{"".join(cells)}</div>'


def remark(text: str) -> str:
    return f'<p class="quiet">{escape(text)}</p>'


def caveat(text: str) -> str:
    return f'<p class="caveat">{escape(text)}</p>'


def code(text: str) -> str:
    return f'<p><code>{escape(text)}</code></p>'


def image(png: bytes, alt_text: str, width: int | None = None) -> str:
    """Return an embedded picture. ``width`` is in the page's pixels, and by default is the picture's own."""
    size = f' width="{width}"' if width else ''
    return f'<img alt="{escape(alt_text)}"{size} src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def table(rows: Sequence[Sequence[str]], bold: Collection[tuple[int, int]] = ()) -> str:
    """Return a table whose first row is the header. ``bold`` holds (row, column) indices into ``rows``."""
    cells = [list(map(escape, row)) for row in rows]
    for row, column in bold:
        cells[row][column] = f'<b>{cells[row][column]}</b>'
    lines = []
    for index, texts in enumerate(cells):
        tag = 'td' if index else 'th'
        lines.append('<tr>' + ''.join(f'<{tag}>{text}</{tag}>' for text in texts) + '</tr>')
    return f'<div class="scroll" style="--columns:{len(rows[0])}"><table>{"".join(lines)}</table></div>'


def definitions(rows: Iterable[tuple[str, str]]) -> str:
    """Return a table of titles and texts, which needs no page's style."""
    left = 'style="text-align:left"'
    lines = (f'<tr><th {left}>{escape(title)}</th><td {left}>{escape(text)}</td></tr>' for title, text in rows)
    return f'<table>{"".join(lines)}</table>'


def legend(classes: Sequence[str], palette: Palette) -> str:
    swatches = (
        f'<span><i style="background:#{bytes(colour).hex()}"></i>{escape(name)}</span>'
        for name, colour in zip(classes, palette, strict=True)
    )
    return f'<p class="legend">{"".join(swatches)}</p>'


def panels(pictures: Iterable[tuple[str, np.ndarray]], min_columns: int = 4) -> str:
    """Return titled RGB pictures side by side. Many pictures wrap, in rows of about equal length."""
    figures = []
    for title, picture in pictures:
        png = cv2.imencode('.png', picture[..., ::-1])[1].tobytes()
        figures.append(f'<figure>{image(png, title)}<figcaption>{escape(title)}</figcaption></figure>')
    rows = math.ceil(len(figures) / _MAX_COLUMNS)
    columns = max(min_columns, math.ceil(len(figures) / rows))
    return f'<div class="scene" style="--across:{columns}">{"".join(figures)}</div>'
