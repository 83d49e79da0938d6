"""Writing polygons to a GeoJSON file.

GDAL formats a batch of features at a time, in memory. It would hide a full disk if it wrote the file itself.
"""

import io
import json
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyogrio.raw
import shapely

from .geopackage import LAYER

_DIGITS = 9  # of a degree
_START = f'{{\n"type": "FeatureCollection",\n"name": "{LAYER}",\n'.encode()
_METADATA_MEMBER, _FEATURES_MEMBER, _END = b'"mmrs": ', b'"features": [', b'\n]\n}\n'


def _format_points(points: np.ndarray) -> str:
    return ', '.join([f'[{x:.{_DIGITS}f}, {y:.{_DIGITS}f}]' for x, y in points.tolist()])


class GeoJsonWriter:
    """A writer of features, one on each line. With a CRS, they are turned into longitude and latitude."""

    def __init__(self, file: BinaryIO, crs: str | None, fields: Sequence[str]) -> None:
        self._file, self._crs, self._fields, self._separator = file, crs, fields, b'\n'

    def _start_feature(self) -> None:
        self._file.write(self._separator)
        self._separator = b',\n'

    def append(self, polygons: np.ndarray, columns: Sequence[np.ndarray]) -> None:
        """Add polygons in world coordinates, with a column of values for each field."""
        options = {'RFC7946': 'YES', 'COORDINATE_PRECISION': str(_DIGITS)} if self._crs else None
        layer = {'layer': LAYER, 'driver': 'GeoJSON', 'geometry_type': 'Polygon', 'crs': self._crs}
        formatted = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings('ignore', "'crs' was not provided")
            pyogrio.raw.write(
                formatted, shapely.to_wkb(polygons), columns, self._fields, layer_options=options, **layer
            )
        text = formatted.getvalue()
        self._start_feature()
        self._file.write(text[text.index(_FEATURES_MEMBER) + len(_FEATURES_MEMBER) : text.rindex(b']')].strip())

    def append_in_parts(
        self, rings: Iterable[Iterable[np.ndarray]], holes: Iterable[np.ndarray], fields: Sequence[object]
    ) -> None:
        """Add one polygon that is too large to hold, from the parts that ``SpooledOutline`` gives, in degrees."""
        known = {name: None if value != value else value for name, value in zip(self._fields, fields, strict=True)}
        self._start_feature()
        self._write(f'{{ "type": "Feature", "properties": {json.dumps(known)}, ')
        self._write('"geometry": { "type": "Polygon", "coordinates": [')
        for number, ring in enumerate(rings):
            self._write(', [' if number else '[')
            for index, run in enumerate(ring):
                self._write(f', {_format_points(run[1:])}' if index else _format_points(run))
            self._write(']')
        for batch in holes:
            points = np.split(shapely.get_coordinates(batch), np.cumsum(shapely.get_num_coordinates(batch))[:-1])
            self._write(''.join(f', [{_format_points(each)}]' for each in points))
        self._write('] } }')

    def _write(self, text: str) -> None:
        self._file.write(text.encode())


@contextmanager
def geojson_writer(
    path: Path, crs: str | None, metadata: Mapping[str, str], fields: Sequence[str]
) -> Iterator[GeoJsonWriter]:
    """Create a GeoJSON file. ``crs`` is that of the polygons that will be added."""
    with path.open('wb') as file:
        file.write(_START)
        if metadata:
            file.write(_METADATA_MEMBER + json.dumps(dict(metadata)).encode() + b',\n')
        file.write(_FEATURES_MEMBER)
        yield GeoJsonWriter(file, crs, fields)
        file.write(_END)


def read_geojson_metadata(path: Path) -> object:
    """Return what was stored as the metadata of a GeoJSON file, or None if it has none or is truncated."""
    with path.open('rb') as file:
        if file.read(len(_START + _METADATA_MEMBER)) != _START + _METADATA_MEMBER:
            return None
        line = file.readline()
        file.seek(-len(_END), os.SEEK_END)
        return json.loads(line.rstrip(b',\n')) if file.read() == _END else None
