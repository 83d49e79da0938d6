"""CSV files that open safely in a spreadsheet."""

import csv
from collections.abc import Iterable
from typing import Any

from .files import PathLike, atomic_path


def as_cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(('=', '+', '-', '@', '\t', '\r')) else value


def write_csv(path: PathLike, rows: Iterable[Iterable[Any]]) -> None:
    cells = [[as_cell(value) for value in row] for row in rows]
    # Without the byte-order mark, Excel garbles names in other scripts.
    encoding = 'utf-8' if all(str(cell).isascii() for row in cells for cell in row) else 'utf-8-sig'
    with atomic_path(path) as scratch, scratch.open('w', newline='', encoding=encoding) as file:
        csv.writer(file).writerows(cells)
