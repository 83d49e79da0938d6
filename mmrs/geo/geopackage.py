"""Writing polygons to a GeoPackage.

GDAL makes the empty file, and sqlite3 fills it. GDAL would hide a full disk, and hold a large polygon in memory several
times over.
"""

import io
import json
import os
import re
import shutil
import sqlite3
import struct
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import IO
from xml.etree import ElementTree

import numpy as np
import pyogrio.raw
import shapely

from .write_errors import diagnose_failed_write

LAYER = 'classes'
FIELDS = ('value', 'class', 'area_m2', 'confidence')
OBJECT_FIELDS = (*FIELDS, 'id')
_TYPES = {  # in numpy and in SQLite
    'value': (np.int32, 'MEDIUMINT'),
    'class': (object, 'TEXT'),
    'area_m2': (float, 'REAL'),
    'confidence': (float, 'REAL'),
    'id': (np.int32, 'MEDIUMINT'),
}
_METADATA_ITEM = 'MMRS'
_INDEX = f'rtree_{LAYER}_geom'
# The geometry comes last, since only there does SQLite reserve a blob without building it in memory.
_CREATE_TABLE = f'CREATE TABLE "{LAYER}" ("fid" INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, {{}}, "geom" POLYGON)'
_HEADER = struct.Struct('<2sBBi4d')  # of a geometry: 'GP', the version, flags, the CRS's id, and the envelope
_LITTLE_ENDIAN_WITH_ENVELOPE = 0b11
_POLYGON_WKB = struct.pack('<BII', 1, 3, 0)  # little-endian, the type, and the number of rings
_MAX_GEOMETRY_BYTES = 999_000_000  # SQLite's limit on a row is 1 GB


class PolygonTooLargeError(Exception):
    """A polygon has more vertices than a GeoPackage can hold."""


def _connect(path: Path, options: str) -> 'closing[sqlite3.Connection]':
    uri = re.sub('^file://(?!/)', 'file:////', path.absolute().as_uri())  # SQLite's form of a Windows share
    return closing(sqlite3.connect(f'{uri}?{options}', uri=True))


def _make_empty_file(crs: str | None, metadata: Mapping[str, str], fields: Sequence[str]) -> bytes:
    file, columns = io.BytesIO(), [np.empty(0, _TYPES[name][0]) for name in fields]
    # It goes with the layer, since GDAL copies a file's own metadata to an .aux.xml whenever it reads it.
    items = {_METADATA_ITEM: json.dumps(dict(metadata))} if metadata else None
    options = {'layer': LAYER, 'driver': 'GPKG', 'geometry_type': 'Polygon', 'crs': crs, 'layer_metadata': items}
    with warnings.catch_warnings():
        warnings.filterwarnings('ignore', "'crs' was not provided|.*(filename|file) extension")
        pyogrio.raw.write(file, np.empty(0, object), columns, fields, **options)
    return file.getvalue()


def _write_wkb(file: IO[bytes], rings: Iterable[Iterable[np.ndarray]], holes: Iterable[np.ndarray]) -> np.ndarray:
    """Write a polygon's WKB to an empty file, and return its bounds."""

    def write_count(offset: int, count: int) -> None:
        file.seek(offset)
        file.write(struct.pack('<I', count))
        file.seek(0, os.SEEK_END)

    file.write(_POLYGON_WKB)
    num_rings, low, high = 0, np.full(2, np.inf), np.full(2, -np.inf)
    for ring in rings:
        offset, count = file.tell(), 0
        file.write(bytes(4))
        for run in ring:
            points = run[1:] if count else run
            file.write(points.astype('<f8').tobytes())
            count, low, high = count + len(points), np.minimum(low, run.min(0)), np.maximum(high, run.max(0))
        write_count(offset, count)
        num_rings += 1
    for batch in holes:
        file.writelines(wkb[len(_POLYGON_WKB) :] for wkb in shapely.to_wkb(shapely.polygons(batch), byte_order=1))
        num_rings += len(batch)
    write_count(len(_POLYGON_WKB) - 4, num_rings)
    return np.concatenate((low, high))


class GeoPackageWriter:
    """A writer of features to the empty layer of a GeoPackage, which keeps its spatial index up to date."""

    def __init__(self, database: sqlite3.Connection, folder: Path, fields: Sequence[str]) -> None:
        self._database, self._folder, self._count = database, folder, 0
        self._insert = f'INSERT INTO "{LAYER}" VALUES (?, {"?, " * len(fields)}{{}})'
        self._low, self._high = np.full(2, np.inf), np.full(2, -np.inf)
        (self._srs_id,) = database.execute('SELECT srs_id FROM gpkg_geometry_columns').fetchone()
        # The triggers call functions that only GDAL defines, so they are put back at the end.
        query = "SELECT sql FROM sqlite_master WHERE type = 'trigger' AND tbl_name = ?"
        self._triggers = [sql for (sql,) in database.execute(query, (LAYER,))]
        database.execute(f'DROP TABLE "{LAYER}"')
        database.execute(_CREATE_TABLE.format(', '.join(f'"{name}" {_TYPES[name][1]}' for name in fields)))

    def _index(self, bounds: np.ndarray) -> tuple[range, list[bytes]]:
        """Add the (N, 4) bounds of the next features to the index. Return their ids, and their geometries' headers."""
        ids, envelopes = range(self._count + 1, self._count + len(bounds) + 1), bounds[:, [0, 2, 1, 3]].tolist()
        rows = ((fid, *envelope) for fid, envelope in zip(ids, envelopes, strict=True))
        self._database.executemany(f'INSERT INTO "{_INDEX}" VALUES (?, ?, ?, ?, ?)', rows)
        self._count += len(bounds)
        self._low, self._high = (
            np.minimum(self._low, bounds[:, :2].min(0)),
            np.maximum(self._high, bounds[:, 2:].max(0)),
        )
        return ids, [_HEADER.pack(b'GP', 0, _LITTLE_ENDIAN_WITH_ENVELOPE, self._srs_id, *each) for each in envelopes]

    def append(self, polygons: np.ndarray, columns: Sequence[np.ndarray]) -> None:
        """Add polygons in world coordinates, with a column of values for each field."""
        ids, headers = self._index(shapely.bounds(polygons))
        blobs = map(bytes.__add__, headers, shapely.to_wkb(polygons, byte_order=1))
        rows = zip(ids, *(column.tolist() for column in columns), blobs, strict=True)
        self._database.executemany(self._insert.format('?'), rows)

    def append_in_parts(
        self, rings: Iterable[Iterable[np.ndarray]], holes: Iterable[np.ndarray], fields: Sequence[object]
    ) -> None:
        """Add one polygon that is too large to hold, from the parts that ``SpooledOutline`` gives."""
        with tempfile.TemporaryFile(dir=self._folder) as wkb:
            (fid,), (header,) = self._index(_write_wkb(wkb, rings, holes)[None])
            size = len(header) + wkb.seek(0, os.SEEK_END)
            if size > _MAX_GEOMETRY_BYTES:
                raise PolygonTooLargeError
            wkb.seek(0)
            if not hasattr(self._database, 'blobopen'):  # Python 3.10
                self._database.execute(self._insert.format('?'), (fid, *fields, header + wkb.read()))
                return
            self._database.execute(self._insert.format('zeroblob(?)'), (fid, *fields, size))
            with self._database.blobopen(LAYER, 'geom', fid) as blob:
                blob.write(header)
                shutil.copyfileobj(wkb, blob)

    def finish(self) -> None:
        if self._count:
            extent = [*self._low.tolist(), *self._high.tolist()]
            self._database.execute('UPDATE gpkg_contents SET min_x = ?, min_y = ?, max_x = ?, max_y = ?', extent)
        self._database.execute('UPDATE gpkg_ogr_contents SET feature_count = ?', (self._count,))
        for trigger in self._triggers:
            self._database.execute(trigger)
        self._database.commit()


@contextmanager
def geopackage_writer(
    path: Path, crs: str | None, metadata: Mapping[str, str], fields: Sequence[str]
) -> Iterator[GeoPackageWriter]:
    """Create a GeoPackage with one layer. After an error, the file is of no use."""
    path.write_bytes(_make_empty_file(crs, metadata, fields))
    try:
        # No other process opens the file, and some network file systems cannot lock one.
        with _connect(path, 'nolock=1') as database:
            database.executescript('PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; BEGIN')
            writer = GeoPackageWriter(database, path.parent, fields)
            yield writer
            writer.finish()
    except sqlite3.OperationalError as error:
        raise diagnose_failed_write(path, str(error)) from error


def read_geopackage_metadata(path: Path) -> object:
    """Return what was stored as the metadata of a GeoPackage, or None if it has none or is truncated."""
    try:
        with _connect(path, 'mode=ro&immutable=1') as database:
            pages, page_size = (
                database.execute(f'PRAGMA {name}').fetchone()[0] for name in ('page_count', 'page_size')
            )
            if path.stat().st_size < pages * page_size:
                return None
            for (text,) in database.execute(
                "SELECT metadata FROM gpkg_metadata WHERE md_standard_uri LIKE '%gdal.org'"
            ):
                if item := ElementTree.fromstring(text).findtext(f"Metadata/MDI[@key='{_METADATA_ITEM}']"):
                    return json.loads(item)
    except (sqlite3.Error, ElementTree.ParseError):
        pass
    return None
