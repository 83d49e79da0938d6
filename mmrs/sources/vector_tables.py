"""Reading shapes from text: a CSV with columns of coordinates or of WKT, or a file with one WKT shape a line."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import shapely
from rasterio.crs import CRS
from rasterio.errors import CRSError

from ..common import limits
from ..common.errors import InputError, first_line, format_list
from ..geo.georeference import find_sidecar, read_prj
from ..geo.pixel_grid import DEGREES
from .text_files import detect_unicode, read_text

TABLE_SUFFIXES = ('.csv', '.tsv', '.wkt')
# Column titles, without case or punctuation. The first of each kind that a table has is read.
_SHAPE_TITLES = ('wkt', 'geometry', 'geom', 'thegeom', 'wktgeom', 'wktgeometry', 'polygonwktgeo', 'geo', 'shape')
_DEGREE_TITLES = (
    ('longitude', 'lon', 'lng', 'long', 'decimallongitude', 'longitudedeg', 'londd'),
    ('latitude', 'lat', 'decimallatitude', 'latitudedeg', 'latdd'),
)
_PLANE_TITLES = (('x', 'easting', 'xcoord', 'pointx'), ('y', 'northing', 'ycoord', 'pointy'))
_MAX_HEADER_LINE = 10
_SNIFF_BYTES = 1 << 16
_EWKT = re.compile(r'SRID=(\d+);(.*)', re.IGNORECASE | re.DOTALL)
Row = tuple[int, list[str]]  # a line number, and the cells


@dataclass(frozen=True)
class _Header:
    """A table's column titles, and which of them hold the shapes."""

    separator: str
    line: int
    titles: list[str]
    columns: tuple[int, ...]  # one of shapes, or x and y
    is_in_degrees: bool


@dataclass
class Table:
    """The shapes of a table, their other columns, and their CRS if the table or its .prj gives one."""

    shapes: np.ndarray
    fields: dict[str, np.ndarray]
    crs: CRS | None


def _read_rows(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        if any(stripped := [cell.strip(' \t\xa0\u200b\ufeff\x1a') for cell in cells]):
            yield reader.line_num, stripped


def _find_columns(titles: Sequence[str], kinds: Sequence[Sequence[str]]) -> tuple[int, ...] | None:
    simple = [re.sub(r'[\W_]', '', title.casefold()) for title in titles]
    found = tuple(next((simple.index(name) for name in names if name in simple), -1) for names in kinds)
    return found if min(found) >= 0 else None


def _find_header(text: str) -> _Header | None:
    headers = []
    for separator in ',;\t|':
        with suppress(csv.Error):
            for line, titles in islice(_read_rows(text[:_SNIFF_BYTES], separator), _MAX_HEADER_LINE):
                for kinds in ([_SHAPE_TITLES[:-1]], _DEGREE_TITLES, _PLANE_TITLES, [_SHAPE_TITLES[-1:]]):
                    if columns := _find_columns(titles, kinds):
                        headers.append(_Header(separator, line, titles, columns, kinds is _DEGREE_TITLES))
    return min(headers, key=lambda header: (-len(header.titles), header.line), default=None)


def is_vector_table(path: Path) -> bool:
    """Tell whether a file is WKT, or a table with columns of shapes or coordinates."""
    if path.suffix.lower() not in TABLE_SUFFIXES:
        return False
    with path.open('rb') as file:
        start = file.read(_SNIFF_BYTES)
    return path.suffix.lower() == '.wkt' or bool(
        _find_header(start.decode(detect_unicode(start) or 'latin-1', 'ignore'))
    )


def _parse_number(text: str) -> float:
    number = float(text.removeprefix("'").replace('\u2212', '-').replace(',', '.').rstrip('°'))
    if not np.isfinite(number):
        raise ValueError(text)
    return number


def _parse_shape(cells: Sequence[str], srids: set[int]) -> shapely.Geometry | None:
    """Return the shape that a row's cells give, or None if they are empty."""
    if not any(cells):
        return None
    if len(cells) == 2:
        return shapely.Point(*map(_parse_number, cells))
    if re.fullmatch(r'(?:[0-9A-Fa-f]{2}){9,}', cells[0]):  # PostGIS's hexadecimal EWKB
        shape = shapely.from_wkb(cells[0])
        srids.update({int(shapely.get_srid(shape))} - {0})
        return shapely.force_2d(shape)
    if extended := _EWKT.fullmatch(cells[0]):
        srids.add(int(extended[1]))
    text = extended[2] if extended else cells[0]
    return shapely.force_2d(shapely.from_geojson(text) if text.startswith('{') else shapely.from_wkt(text))


def _split_table(path: Path, text: str) -> tuple[_Header, list[Row]]:
    header = _find_header(text)
    if header is None and path.suffix.lower() == '.wkt':
        starts = [match.start() for match in re.finditer(r'^\s*(?:SRID=\d+;)?[A-Za-z]', text, re.MULTILINE)] or [0]
        shapes = zip(starts, [*starts[1:], len(text)], strict=True)  # a shape may span lines
        lines = np.cumsum([text.count('\n', a, b) for a, b in zip([0, *starts], starts, strict=False)]) + 1
        return _Header('', 0, ['wkt'], (0,), False), [
            (line, [text[start:end].strip()]) for line, (start, end) in zip(lines.tolist(), shapes, strict=True)
        ]
    if header is None:
        raise InputError(f'{path} has no columns of shapes. Title them longitude and latitude, x and y, or WKT.')
    limit = csv.field_size_limit(min(len(text) + 1, 2**31 - 1))  # a polygon is one long cell
    try:
        rows = _read_rows(text, header.separator)
        return header, [(line, cells) for line, cells in rows if line > header.line and cells != header.titles]
    except csv.Error as error:
        raise InputError(f'{path} cannot be read as CSV ({first_line(error)}). Export it again.') from None
    finally:
        csv.field_size_limit(limit)


def _find_crs(path: Path, header: _Header, srids: set[int]) -> CRS | None:
    if len(srids) > 1:
        raise InputError(f'{path} has shapes in several CRSs: {format_list(sorted(srids))}. Save a file for each.')
    try:
        if srids:
            return CRS.from_epsg(srids.pop())
    except CRSError as error:
        raise InputError(f'{path} has an SRID that is not known ({first_line(error)}). Correct it.') from None
    crs = read_prj(prj) if (prj := find_sidecar(path, '.prj')) else None
    return DEGREES if header.is_in_degrees and not (crs and crs.is_geographic) else crs


def read_table(path: Path, encoding: str | None) -> Table:
    """Read a table's shapes. A row without one has None."""
    header, rows = _split_table(path, read_text(path, encoding, limits.MAX_TEXT_LABEL_BYTES))
    width, shapes, srids = len(header.titles), [], set[int]()
    for line, cells in rows:
        if any(cells[width:]):
            raise InputError(
                f'{path}, line {line} has more cells than the header. Put quotes around a cell with a separator in it.'
            )
        cells += [''] * (width - len(cells))
        own = [cells[column] for column in header.columns]
        try:
            shapes.append(_parse_shape(own, srids))
        except (ValueError, NotImplementedError, shapely.errors.GEOSException):
            expected = (
                'a pair of numbers such as 15.0012, 45.1' if len(own) == 2 else 'WKT such as POINT (15.0012 45.1)'
            )
            raise InputError(f'{path}, line {line}: {", ".join(own)[:60]!r} is not {expected}. Correct it.') from None
    others = {title: index for index, title in enumerate(header.titles) if title and index not in header.columns}
    fields = {title: np.array([cells[index] for _, cells in rows], object) for title, index in others.items()}
    return Table(np.array(shapes, object), fields, _find_crs(path, header, srids))
