"""Opening vector files: every layer, in any code page, zipped or not."""

import re
import tempfile
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from rasterio.crs import CRS

from ..common import limits
from ..common.advice import advise
from ..common.errors import InputError, first_line, format_list
from ..geo.gdal_paths import gdal_path
from .archives import ArchivePath, list_archive_paths
from .geojson import standardise_geojson
from .text_files import check_encoding_name, check_label_file_size, detect_unicode, read_text
from .vector_tables import TABLE_SUFFIXES, read_table

TEXT_SUFFIXES = ('.geojson', '.json', '.kml')
ARCHIVE_SUFFIXES = ('.zip', '.kmz')
VECTOR_SUFFIXES = (*TEXT_SUFFIXES, '.gpkg', '.shp', '.fgb')
_SHAPEFILE_SUFFIXES = ('.shp', '.shx', '.dbf', '.prj', '.cpg')
_LATIN_1 = 'ISO-8859-1'  # maps each byte to one character, so it can be undone
_UNSPECIFIC_LDIDS = (0, 0x57)  # language driver IDs in a .dbf header: unset, and the writer's system code page
_MAX_DEGREES = (400, 100, 400, 100)  # for the west, south, east and north bounds: 360 and 90, with some slack


@dataclass
class VectorLayer:
    """One layer of a vector file: its shapes, their attribute fields and their CRS."""

    path: Path  # for a file in an archive, such as labels.zip/roads.shp
    name: str
    crs: CRS | None
    shapes: np.ndarray
    fields: dict[str, np.ndarray] = field(default_factory=dict)
    is_undecoded: bool = False  # its strings were read as Latin-1, and must be decoded again with the real encoding
    encoding: str | None = None  # --encoding
    invalid_count: int = 0  # features whose geometry is missing or damaged

    def _try_decode(self, texts: Collection[str]) -> dict[str, str] | None:
        for encoding in filter(None, (self.encoding, 'utf-8')):
            try:
                return {text: text.encode(_LATIN_1).decode(encoding) for text in texts}
            except UnicodeDecodeError:
                continue
        return None

    def keep(self, is_kept: np.ndarray) -> None:
        """Drop the other features, in place."""
        self.shapes, self.fields = self.shapes[is_kept], {name: cells[is_kept] for name, cells in self.fields.items()}

    def find_field(self, names: Iterable[str]) -> str | None:
        """Return the first field that has one of these names, in any letter case, or None."""
        known = {name.casefold(): name for name in self.fields}
        if self.is_undecoded:
            known |= {text.casefold(): name for name, text in (self._try_decode(self.fields) or {}).items()}
        return next((known[name.casefold()] for name in names if name.casefold() in known), None)

    def read_field(self, name: str) -> tuple[list[object], bool]:
        """Return a field's values, and whether their code page was guessed."""
        values = self.fields[name].tolist()
        if not self.is_undecoded:
            return values, False
        texts = {value for value in values if isinstance(value, str)}
        decoded = self._try_decode(texts)
        is_guess = decoded is None
        if decoded is None:
            # Guess cp1252 only if the non-ASCII bytes look like isolated accented letters. Runs suggest another script.
            if self.encoding or any(
                re.search(r'[\x80-\xff]{3}|[\x80-\x9b\xa1-\xbf]|^[\x80-\xff]+$', text) for text in texts
            ):
                raise InputError(
                    f'{self.path}: the field {name!r} is not valid {self.encoding or "UTF-8"}. '
                    + advise(
                        "Give the file's encoding, for example --encoding gbk, cp1251 or cp1252.", 'Save it as UTF-8.'
                    )
                )
            decoded = {text: text.encode(_LATIN_1).decode('cp1252', 'replace') for text in texts}
        return [decoded.get(value, value) for value in values], is_guess


def _find_sidecar(path: Path, suffix: str) -> Path | None:
    return next((file for file in (path.with_suffix(suffix), path.with_suffix(suffix.upper())) if file.is_file()), None)


def _trusts_code_page(path: Path, encoding: str | None) -> bool:
    """Return whether to trust the code page that a shapefile declares. --encoding overrules all but UTF-8."""
    if (declaration := _find_sidecar(path, '.cpg')) and declaration.stat().st_size < 100:
        declared = declaration.read_bytes().strip().upper()
        return declared.startswith(b'UTF') or (bool(declared) and not encoding)
    if encoding or not (table := _find_sidecar(path, '.dbf')):
        return False
    with table.open('rb') as file:
        header = file.read(30)
    return len(header) == 30 and header[29] not in _UNSPECIFIC_LDIDS


def _read_layer(
    source: Path | bytes, path: Path, name: str, encoding: str | None, undecoded: bool, is_only: bool = False
) -> VectorLayer:
    """Read one layer of ``source``, a file or its content. ``path`` is the file's name in messages."""
    meta, _, geometries, columns = pyogrio.raw.read(
        source,
        layer=0 if is_only else name,  # unnamed GeoJSON in memory gets a new name each time it is opened
        force_2d=True,
        encoding=_LATIN_1 if undecoded else None,
        max_features=limits.MAX_FEATURES + 1,
        datetime_as_string=True,
    )
    crs = CRS.from_user_input(meta['crs']) if meta['crs'] else None
    fields = dict(zip(meta['fields'], columns, strict=True))
    layer = _check_layer(VectorLayer(path, name, crs, shapely.from_wkb(geometries), fields, undecoded, encoding))
    if len(layer.shapes) and not crs:
        raise InputError(f'{path} has no CRS. Assign one in a GIS; a Shapefile needs its .prj beside it.')
    return layer


def fits_degrees(shapes: np.ndarray) -> bool:
    return not any(abs(shapely.total_bounds(shapes)) > _MAX_DEGREES)


def _check_layer(layer: VectorLayer) -> VectorLayer:
    """Check a layer's size and coordinates, and return it without the features that have no shape."""
    path, crs, shapes = layer.path, layer.crs, layer.shapes
    if len(shapes) > limits.MAX_FEATURES:
        raise InputError(
            f'{path} has more than {limits.MAX_FEATURES:,} features, the limit. Keep only those that lie on the images.'
        )
    kept = ~shapely.is_missing(shapes) & ~shapely.is_empty(shapes)
    if kept.any() and crs and crs.is_geographic and not fits_degrees(shapes[kept]):
        raise InputError(
            f'{path}: its coordinates do not fit its CRS, {crs}, which is in degrees. '
            'Assign the right CRS in a GIS, and save it again.'
        )
    fields = {name: column[kept] for name, column in layer.fields.items()}
    return replace(layer, shapes=shapes[kept], fields=fields, invalid_count=int(np.sum(~kept)))


def _read_as_utf8(path: Path, encoding: str | None) -> bytes:
    text = read_text(path, encoding, limits.MAX_TEXT_LABEL_BYTES)
    return re.sub(r'^<\?xml[^>]*\?>', '<?xml version="1.0" encoding="UTF-8"?>', text.strip()).encode()


def _read_variant_geojson(file: Path, display_path: Path, encoding: str | None) -> bytes | None:
    """Return a JSON file as standard GeoJSON, or None if GDAL can read the file itself."""
    try:
        text = read_text(file, encoding, limits.MAX_TEXT_LABEL_BYTES)
    except InputError:  # the bytes that cannot be decoded may lie in a member that GDAL does not read
        if standardise_geojson(file.read_bytes().decode('utf-8-sig', 'replace'), display_path):
            raise
        return None
    return standardise_geojson(text, display_path)


def _read_file(file: Path, display_path: Path, encoding: str | None, requested: Collection[str]) -> list[VectorLayer]:
    suffix = file.suffix.lower()
    is_text = suffix in TEXT_SUFFIXES
    limit = limits.MAX_TEXT_LABEL_BYTES if is_text else limits.MAX_VECTOR_FILE_BYTES
    for part in filter(None, (file, _find_sidecar(file, '.dbf'))):
        check_label_file_size(display_path, part.stat().st_size, limit)

    def read(source: Path | bytes, undecoded: bool = False) -> list[VectorLayer]:
        source = gdal_path(source) if isinstance(source, Path) else source
        layers = pyogrio.list_layers(source)
        names = [name for name, geometry in layers if geometry]
        if len(names) == 1 and suffix != '.gpkg':  # a file's only layer is usually named after the file
            layer = _read_layer(source, display_path, names[0], encoding, undecoded, len(layers) == 1)
            if layer.name not in requested and suffix != '.kml':
                layer.name = display_path.stem
            return [layer]
        chosen = [name for name in names if name in requested] or names
        return [_read_layer(source, display_path, name, encoding, undecoded) for name in chosen]

    if is_text:
        with file.open('rb') as opened:
            start = opened.read(4096)
        if len(start) < 4096 and not start.strip(b' \t\r\n\xef\xbb\xbf'):
            return [VectorLayer(display_path, display_path.stem, None, np.array([], object))]
        if suffix != '.kml' and (standard := _read_variant_geojson(file, display_path, encoding)):
            return read(standard)
        if detect_unicode(start):
            return read(_read_as_utf8(file, encoding))
    try:
        return read(file, suffix == '.shp' and not _trusts_code_page(file, encoding))
    except UnicodeDecodeError:
        return read(_read_as_utf8(file, encoding)) if is_text else read(file, suffix == '.shp')


def has_vector_layers(path: Path) -> bool:
    """Tell whether a file is a GeoPackage with shapes. One may hold rasters instead, or both."""
    with suppress(DataSourceError, DataLayerError):
        return path.suffix.lower() == '.gpkg' and any(kind for _, kind in pyogrio.list_layers(gdal_path(path)))
    return False


def list_vector_members(archive: Path) -> list[ArchivePath]:
    """List the vector files in an archive, with their sidecars."""
    members = list_archive_paths([archive], suffixes=ARCHIVE_SUFFIXES)
    return [member for member in members if member.path.suffix.lower() in (*VECTOR_SUFFIXES, *_SHAPEFILE_SUFFIXES)]


def _read_archive(archive: Path, encoding: str | None, requested: Collection[str]) -> list[VectorLayer]:
    members = list_vector_members(archive)
    unpacked = sum(member.info.file_size for member in members if member.info)
    check_label_file_size(f'{archive}, unpacked,', unpacked, limits.MAX_VECTOR_FILE_BYTES)
    with tempfile.TemporaryDirectory() as folder:
        # Extract to numbered files, so that a member's name cannot cause path traversal.
        numbers: dict[Path, int] = {}
        files = {}
        for member in members:
            number = numbers.setdefault(member.path.with_suffix(''), len(numbers))
            files[member.path] = Path(folder, f'{number}{member.path.suffix.lower()}')
            files[member.path].write_bytes(member.read_bytes())
        readable = {
            path: file for path, file in files.items() if file.suffix in VECTOR_SUFFIXES and file.suffix != '.json'
        }
        return [layer for path, file in readable.items() for layer in _read_file(file, path, encoding, requested)]


def read_layers(path: Path, encoding: str | None, requested: Collection[str] = ()) -> list[VectorLayer]:
    """Read the layers named in ``requested``, or every layer if no name matches. Empty features are dropped.

    Only a table's layer may lack a CRS.
    """
    check_encoding_name(encoding)
    if path.suffix.lower() in TABLE_SUFFIXES:
        table = read_table(path, encoding)
        return [_check_layer(VectorLayer(path, path.stem, table.crs, table.shapes, table.fields))]
    try:
        if path.suffix.lower() in ARCHIVE_SUFFIXES:
            return _read_archive(path, encoding, requested)
        return _read_file(path, path, encoding, requested)
    except (DataSourceError, DataLayerError, UnicodeDecodeError, shapely.errors.GEOSException) as error:
        raise InputError(
            f'{path} cannot be read as a vector file ({first_line(error)}). The supported types are '
            f'{format_list((*VECTOR_SUFFIXES, *ARCHIVE_SUFFIXES, *TABLE_SUFFIXES), 20)}. '
            'A Shapefile needs its .shx and .dbf beside it.'
        ) from error
