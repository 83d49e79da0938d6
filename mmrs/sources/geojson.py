"""Rewriting a variant of GeoJSON as the standard, since GDAL drops in silence whatever it does not recognise."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any

from ..common.errors import InputError

# How many lists lie around a position in each geometry's coordinates.
_DEPTHS = {'Point': 0, 'MultiPoint': 1, 'LineString': 1, 'MultiLineString': 2, 'Polygon': 2, 'MultiPolygon': 3}
_TYPES = {name.lower(): name for name in (*_DEPTHS, 'GeometryCollection', 'Feature', 'FeatureCollection')}
_MEMBERS = {'type', 'features', 'geometry', 'geometries', 'coordinates', 'properties', 'crs'}
_OTHER_FORMATS = {'arcs', 'geometryType', 'spatialReference', 'fieldAliases', 'conformsTo'}  # TopoJSON, Esri, JSON-FG
_SEPARATORS = re.compile(r'[\s\x1e,]*')  # between the texts of a sequence
# A string, which is kept, or else a comment or a trailing comma, both of which GDAL allows.
_LAX_SYNTAX = re.compile(r'("[^"\\]*(?:\\.[^"\\]*)*")|/\*.*?\*/|//[^\n]*|,(?=\s*[\]}])', re.DOTALL)

Json = dict[str, Any]
ObjectHook = Callable[[Json], Json] | None


def _parse_texts(text: str, hook: ObjectHook) -> list[Any]:
    """Parse one JSON text, or a sequence of them such as one feature per line."""
    decoder, values, end = json.JSONDecoder(object_hook=hook, strict=False), [], 0
    while (start := _SEPARATORS.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        value, end = decoder.raw_decode(text, start)
        values.append(value)
    return values


def _parse(text: str, hook: ObjectHook) -> list[Any]:
    try:
        return _parse_texts(text, hook)
    except ValueError:
        return _parse_texts(_LAX_SYNTAX.sub(r'\1', text), hook)


def _standardise_names(value: Any) -> Json:
    """Return an object with the standard's spelling of its members and its type, or {} for anything else."""
    if not isinstance(value, dict):
        return {}
    members = {key.lower() if key.lower() in _MEMBERS - value.keys() else key: item for key, item in value.items()}
    if isinstance(kind := members.get('type'), str):
        members['type'] = _TYPES.get(re.sub(r'[\W_]', '', kind.lower()), kind)
    return members


def _read_coordinates(value: Any, depth: int) -> list[Any]:
    """Return coordinates as numbers, copied only if some were text. Raise an error unless they have this depth."""
    if not isinstance(value, list) or (depth == 0 and len(value) < 2):
        raise ValueError(value)
    if depth == 0:
        return [float(number) for number in value[:2]] if {*map(type, value)} - {int, float} else value
    parts = [_read_coordinates(part, depth - 1) for part in value]
    return value if parts == value else parts


def _standardise_geometry(value: Any) -> Json | None:
    """Return a standard geometry, or None if any part is damaged, so that the feature is reported as such."""
    geometry = _standardise_names(value)
    try:
        if geometry['type'] == 'GeometryCollection':
            parts = [_standardise_geometry(part) for part in geometry['geometries']]
            return None if None in parts else {**geometry, 'geometries': parts}
        return {**geometry, 'coordinates': _read_coordinates(geometry['coordinates'], _DEPTHS[geometry['type']])}
    except (KeyError, TypeError, ValueError):
        return None


def _list_features(value: Any, systems: list[Any]) -> Iterator[Json]:
    """Yield a standard feature for each entry, however it is nested. Add each collection's CRS to ``systems``."""
    members = _standardise_names(value)
    if isinstance(value, list) or isinstance(members.get('features'), list):
        systems += [members['crs']] if members.get('crs') else []
        for item in members.get('features', value):
            yield from _list_features(item, systems)
    elif 'geometry' not in members and members.keys() & {'coordinates', 'geometries'}:  # a bare geometry
        yield {'type': 'Feature', 'properties': members.get('properties'), 'geometry': _standardise_geometry(value)}
    else:
        yield {**members, 'type': 'Feature', 'geometry': _standardise_geometry(members.get('geometry'))}


def _drop_standard_coordinates(value: Json) -> Json:
    is_standard = 'coordinates' in value and _standardise_geometry(value) == value
    return {**value, 'type': 'MultiPoint', 'coordinates': []} if is_standard else value


def _rewrite(text: str, name: object, hook: ObjectHook) -> Json | None:
    systems: list[Any] = []
    try:
        texts = _parse(text, hook)
        features = list(_list_features(texts, systems))
    except (ValueError, RecursionError):
        return None
    top = _standardise_names(texts[0]) if len(texts) == 1 else {}
    if top.keys() & _OTHER_FORMATS or not any(feature['geometry'] for feature in features):
        return None
    systems += [top['crs']] if top.get('crs') else []
    if any(system != systems[0] for system in systems):
        raise InputError(f'{name} holds collections with different CRSs. Save each as a file of its own.')
    header = top if 'features' in top else {}
    collection = {
        **header,
        'type': 'FeatureCollection',
        **({'crs': systems[0]} if systems else {}),
        'features': features,
    }
    return None if texts in ([collection], features[:1]) else collection


def standardise_geojson(text: str, name: object) -> bytes | None:
    """Return a standard FeatureCollection with one feature for each entry of ``text``.

    Return None if GDAL can be given the file as it is: it is standard already, of another format, or not JSON.
    """
    # Coordinates take many times the file's size in Python, so they are kept only if the file must be rewritten.
    if _rewrite(text, name, _drop_standard_coordinates) is None:
        return None
    return json.dumps(_rewrite(text, name, None)).encode()
