"""The files of one map: which of them are current, which are in the way, and which an earlier map left behind.

A by-product records the map that it was derived from. It also gets that map's modification time, which shows later
whether anyone has edited it.
"""

import itertools
import os
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path

import pyogrio
from PIL import Image
from pyogrio.errors import DataLayerError, DataSourceError

from ..common.errors import InputError, logger
from ..common.files import check_overwrite, remove_file
from ..geo.gdal_paths import gdal_path
from ..geo.geopackage import FIELDS
from ..geo.object_files import objects_path
from ..geo.polygon_files import read_polygon_metadata
from ..geo.tiff_layout import is_whole_tiff
from ..sources.records import content_key
from .options import BY_PRODUCT_SUFFIXES, REVIEW_SUFFIX, PredictOptions
from .records import RECORD_TAG, MapRecord, read_map_tags

AREAS_HEADER = ('value', 'class', 'pixels', 'area_m2', 'percent')
OBJECT_AREAS_HEADER = (*AREAS_HEADER, 'count')
_MAP_ITEM, _OPTIONS_ITEM = 'MMRS_MAP', 'MMRS_OPTIONS'  # in a by-product's metadata
# A glob would list the folder for each scene. The last three are of earlier releases, in which GDAL wrote the polygons.
_SCRATCH_ENDINGS = (
    *('.partial', '.rows.partial', '.partial.ovr.tmp'),
    *('.partial-journal', '.gpkg.partial', '.gpkg.partial-journal'),
)


def _read_preview_metadata(path: Path) -> dict[str, str]:
    with suppress(OSError, SyntaxError, ValueError), Image.open(path) as picture:
        metadata = {str(name): str(value) for name, value in picture.info.items()}
        picture.verify()
        return metadata
    return {}


def _read_source_map(path: Path) -> str | None:
    """Return the content key of the map that a preview or polygons record. A damaged file records none."""
    return (_read_preview_metadata(path) if path.suffix == '.png' else read_polygon_metadata(path)).get(_MAP_ITEM)


def _has_our_form(path: Path) -> bool:
    """Tell a by-product that has no record from a user's file of the same name."""
    if path.suffix == '.png':
        return 'Matplotlib' in _read_preview_metadata(path).get('Software', '')
    with suppress(OSError, ValueError, DataSourceError, DataLayerError):
        if path.suffix == '.csv':
            with path.open(encoding='utf-8-sig') as file:
                return file.readline(100).strip() in map(','.join, (AREAS_HEADER, OBJECT_AREAS_HEADER))
        fields = list(pyogrio.read_info(gdal_path(path), layer=0)['fields'])
        return fields in (list(FIELDS), list(FIELDS[:2]))  # the first release had only two
    return False


def _set_aside(path: Path) -> Path:
    """Rename a file, and any journal with edits to it, to the first free name with 'earlier' in it."""
    names = (path.with_suffix(f'.earlier{number or ""}{path.suffix}') for number in itertools.count())
    target = next(name for name in names if not os.path.lexists(name))
    for suffix in ('', '-wal', '-shm'):
        with suppress(FileNotFoundError):
            os.rename(f'{path}{suffix}', f'{target}{suffix}')
    return target


class OutputFiles:
    """The map at ``path``, and the files beside it under the same stem. None may be among the real paths ``inputs``."""

    def __init__(
        self, path: Path, record: MapRecord, options: PredictOptions, inputs: Collection[str], has_objects: bool = False
    ) -> None:
        self.map, self.record, self._overwrite, self._inputs = path, record, options.overwrite, inputs
        self.probabilities, self.confidence = self._beside('.probabilities.tif'), self._beside('.confidence.tif')
        self.review, self.objects = self._beside(REVIEW_SUFFIX), objects_path(path)
        self._polygons, self._polygon_flags = self._beside(f'.{options.polygons}'), options.polygon_flags
        self._extra_rasters = {self.probabilities: options.probabilities, self.confidence: options.confidence}
        self._extra_rasters[self.objects] = has_objects
        self.rasters = [path, *(each for each, is_requested in self._extra_rasters.items() if is_requested)]
        self._by_products = [self._beside(suffix) for suffix in options.output_suffixes]
        if clashes := [each for each in (*self.rasters, *self._by_products) if os.path.realpath(each) in inputs]:
            raise InputError(f'{clashes[0]} is the input itself. Give another --out.')

    def _beside(self, suffix: str) -> Path:
        return self.map.with_name(self.map.stem + suffix)

    def remove_scratch_files(self) -> None:
        """Delete what a killed run was writing, whichever outputs it was asked for."""
        for path in (self.map, *self._extra_rasters, *map(self._beside, BY_PRODUCT_SUFFIXES)):
            for ending in _SCRATCH_ENDINGS:
                with suppress(OSError):
                    path.with_name(f'.{path.name}{ending}').unlink()

    def by_product_metadata(self, path: Path) -> dict[str, str]:
        has_flags = path == self._polygons and self._polygon_flags
        return {_MAP_ITEM: content_key(self.map), **({_OPTIONS_ITEM: self._polygon_flags} if has_flags else {})}

    def mark_unedited(self, by_product: Path) -> None:
        with suppress(OSError):
            os.utime(by_product, ns=(by_product.stat().st_atime_ns, self.map.stat().st_mtime_ns))

    def _is_unedited(self, by_product: Path) -> bool:
        has_journal = os.path.isfile(journal := f'{by_product}-wal') and os.path.getsize(journal) > 0
        return self.map.is_file() and by_product.stat().st_mtime_ns == self.map.stat().st_mtime_ns and not has_journal

    def _is_current_raster(self, path: Path) -> bool:
        """Tell whether a raster is finished. Raise if it was made from something else."""
        if (tags := read_map_tags(path)) and not self.record.matches(tags):
            raise InputError(
                f'{path} exists already, and was made from {self.record.describe_change(tags)}. '
                'Choose another name, or pass --overwrite.'
            )
        check_overwrite(path, overwrite=bool(tags))  # a truncated one is written again
        return is_whole_tiff(path)

    def _is_current_by_product(self, path: Path, is_current_table: Callable[[Path], bool]) -> bool:
        if path.suffix == '.csv':  # which has no place for a record
            return _has_our_form(path) and is_current_table(path)
        if source_map := _read_source_map(path):
            return source_map == content_key(self.map)
        return RECORD_TAG not in read_map_tags(self.map) and _has_our_form(path)

    def find_missing(self, is_current_table: Callable[[Path], bool]) -> list[Path]:
        """Return the requested files that are to be written. Raise if another file is in the way of any."""
        if self._overwrite:
            for path in (requested := [*self.rasters, *self._by_products]):
                check_overwrite(path, overwrite=True)
            return requested
        missing = [path for path in self.rasters if not self._is_current_raster(path)]
        for path in self._by_products:
            if not os.path.lexists(path):
                missing.append(path)
            elif self.map in missing or not path.is_file():
                check_overwrite(path, overwrite=False)
            elif not self._is_current_by_product(path, is_current_table):
                raise InputError(
                    f'{path} exists already, but was not made from this {self.map.name}, or is damaged or edited. '
                    'Move it away, or pass --overwrite.'
                )
            elif path == self._polygons and read_polygon_metadata(path).get(_OPTIONS_ITEM, '') != self._polygon_flags:
                raise InputError(
                    f'{path} exists already, with another --only or --regularize. Move it away, or pass --overwrite.'
                )
        return missing

    def list_earlier_files(self) -> dict[Path, bool]:
        """Return the files that mmrs wrote beside an earlier map, and whether each may be deleted."""
        is_released = RECORD_TAG not in read_map_tags(self.map)
        earlier = {}
        for path in filter(Path.is_file, map(self._beside, BY_PRODUCT_SUFFIXES)):
            if _has_our_form(path) if path.suffix == '.csv' else _read_source_map(path):
                earlier[path] = self._overwrite and (path in self._by_products or self._is_unedited(path))
            elif is_released and _has_our_form(path):
                earlier[path] = self._overwrite and path in self._by_products
        for path, is_requested in self._extra_rasters.items():
            tags = {} if is_requested else read_map_tags(path)
            if tags and (self._overwrite or not self.record.matches(tags)):
                earlier[path] = self._overwrite
        return {path: is_free for path, is_free in earlier.items() if os.path.realpath(path) not in self._inputs}

    def discard(self, earlier: dict[Path, bool], is_current_table: Callable[[Path], bool]) -> None:
        """Clear away an earlier map's files, once the new map has its name. One that may hold edits is renamed."""
        for path, may_delete in earlier.items():
            if may_delete:
                remove_file(path)
            elif path in self._extra_rasters or not self._is_current_by_product(path, is_current_table):
                logger.warning(f'{path} belonged to an earlier map, and was renamed {_set_aside(path).name}.')
