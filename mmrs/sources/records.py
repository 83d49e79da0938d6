"""Records of what a result was made from: every file that GDAL or OGR reads for an input, in order.

A record holds no path, so a project may move. Results store their records, so the form must not change.
"""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, parse

from ..common.files import PathLike
from ..geo.gdal_paths import real_path
from ..geo.georeference import find_sidecar, find_web_tile
from ..geo.raster import open_raster
from ..geo.remote import is_remote
from .cache_key import cache_key, file_key

_BLOCK, _BLOCKS = 1 << 16, 16  # of a larger file, only this many blocks are hashed
_PAM = '.aux.xml'
_OVERVIEW_SUFFIXES = ('.ovr', '.rrd', f'.ovr{_PAM}')  # they change no pixel at full resolution
_VECTOR_SIDECARS = {'.shp': ('.shx', '.dbf', '.prj', '.cpg'), '.csv': ('.prj',), '.tsv': ('.prj',), '.wkt': ('.prj',)}
# What GDAL adds to an .aux.xml when a GIS merely shows the raster.
_DERIVED_DOMAINS = ('IMAGE_STRUCTURE', 'DERIVED_SUBDATASETS', 'COLOR_PROFILE')
_DERIVED_KEYS = ('STATISTICS_', 'EXIF_')


def content_key(path: PathLike) -> str:
    """Return a file's size, and a hash of its first MiB's worth of bytes, spread evenly from its start to its end."""
    size, digest = os.path.getsize(path), hashlib.sha256()
    with open(path, 'rb') as file:
        for block in range(_BLOCKS):
            if size > _BLOCK * _BLOCKS:
                file.seek((size - _BLOCK) * block // (_BLOCKS - 1))
            digest.update(file.read(_BLOCK))
    return f'{size}:{digest.hexdigest()[:16]}'


def record_file(path: PathLike) -> str:
    """Return a string that differs for another file, even one of the same size and modification time."""
    if is_remote(path) or os.path.isdir(path):
        return file_key(path) if is_remote(path) else f'{Path(path).resolve().name}:{file_key(path)}'
    if os.path.getsize(path) <= _BLOCK * _BLOCKS:
        return content_key(path)
    return f'{Path(path).resolve().name}:{file_key(path)}:{content_key(path)}'


def is_overview(name: str) -> bool:
    return name.lower().endswith(_OVERVIEW_SUFFIXES)


def _record_element(element: Element) -> list[object]:
    """Return an element of an .aux.xml without what is derived from the pixels, or [] if nothing is left."""
    if element.tag == 'Histograms' or element.get('domain') in _DERIVED_DOMAINS:
        return []
    if element.get('key', '').startswith(_DERIVED_KEYS):
        return []
    text, children = (element.text or '').strip(), list(filter(None, map(_record_element, element)))
    is_empty = not text and not children and element.tag in ('PAMDataset', 'PAMRasterBand', 'Metadata')
    return [] if is_empty else [element.tag, sorted(element.attrib.items()), text, children]


def _record_sidecars(paths: Iterable[PathLike | None]) -> Iterator[object]:
    for path in filter(None, paths):
        if not os.path.isfile(path) or not os.path.getsize(path) or is_overview(str(path)):
            continue
        if not str(path).lower().endswith(_PAM):
            yield record_file(path)
            continue
        with suppress(ParseError):  # which GDAL passes over too
            yield from _record_element(parse(path).getroot())


def _find_local_file(name: str, folder: Path) -> Path | None:
    """Return the file behind a VRT's source, which may be a subdataset or lie in an archive."""
    name = quoted[1] if (quoted := re.search(r'"(.+)"', name)) else name
    name = re.sub(r'^(/vsi(zip|tar|gzip|7z)/\{?|vrt://)+|\?.*|\}', '', name) if not (folder / name).exists() else name
    path = folder / name
    return path if path.exists() else next((parent for parent in path.parents if parent.is_file()), None)


def _is_vrt(path: Path) -> bool:
    if path.suffix.lower() in ('.tif', '.tiff', '.png', '.jpg', '.jp2') or not path.is_file():
        return False
    with path.open('rb') as file:
        return b'<VRTDataset' in file.read(1024)


def _record_vrt_sources(path: Path, seen: set[Path]) -> Iterator[object]:
    """Yield a record of each file under a VRT, at any depth. There may be thousands, so none is opened."""
    with suppress(ParseError):
        for element in parse(path).iter():
            if element.tag not in ('SourceFilename', 'SourceDataset') or not element.text:
                continue
            folder = path.resolve().parent if element.get('relativeToVRT') == '1' else Path()
            if (source := _find_local_file(element.text, folder)) and (source := source.resolve()) not in seen:
                seen.add(source)
                yield file_key(source)
                yield from _record_sidecars((f'{source}{_PAM}', f'{source}.msk', source.with_suffix('.hdr')))
                if _is_vrt(source):
                    yield from _record_vrt_sources(source, seen)


def record_raster(path: Path) -> str:
    """Return a hash of a raster, its sidecars and any rasters under it. A remote one must have been opened."""
    parts: list[object] = [record_file(path)]
    if is_remote(path):
        return cache_key(parts)
    with open_raster(path) as raster:
        names = [name for name in map(real_path, raster.files) if os.path.realpath(name) != os.path.realpath(path)]
        prj, tile = None if raster.crs else find_sidecar(path, '.prj'), find_web_tile(raster)
    if _is_vrt(path):
        parts += _record_vrt_sources(path, set())
        names = [f'{path}.msk']
    parts += _record_sidecars([*names, prj, f'{path}-wal'])
    return cache_key([*parts, tile and astuple(tile)])


def record_vectors(path: Path) -> str:
    """Return a hash of a vector file and its sidecars. The -wal holds the edits to a GeoPackage that is open."""
    sidecars = [find_sidecar(path, suffix) for suffix in _VECTOR_SIDECARS.get(path.suffix.lower(), ())]
    return cache_key([record_file(path), *_record_sidecars([*sidecars, f'{path}-wal'])])
