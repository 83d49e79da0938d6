"""Telling rasters from the other files in a folder, and naming those that are passed over."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError

from ..common.errors import InputError
from ..geo.raster import RASTER_SUFFIXES
from ..geo.readers import open_reader
from ..geo.remote import is_remote
from .diagnostics import Diagnostics
from .discovery import InputFile

# GDAL would open some of these, such as a table of numbers or a report, as a raster.
_DOCUMENT_SUFFIXES = {'.csv', '.tsv', '.txt', '.md', '.json', '.geojson', '.xml', '.html', '.htm', '.pdf', '.wkt'}
_DOCUMENT_SUFFIXES |= {'.kml', '.kmz', '.zip', '.yaml', '.yml', '.shp', '.dbf', '.shx', '.fgb', '.py', '.pth'}
_SIDECAR = re.compile(
    r'\.(aux\.xml|aux|ovr|msk|rrd|hdr|prj|wld|(tf|pg|jg|jp|j2|bp|gf|bl|bq|ig|sd|ew)w|(tiff?|png|jpe?g)w|rpb|imd|stx|sta|clr|qml|vat\.\w+|\w+\.xml)$'
    r'|_(rpc\.txt|MTL\.\w+|ANG\.txt)$|^(thumbs\.db|desktop\.ini)$|\.gpkg-(wal|shm)$',
    re.IGNORECASE,
)
# A file for one of these only names a server.
_NETWORK_DRIVERS = {'WMS', 'WMTS', 'WCS', 'HTTP', 'PLMOSAIC', 'EEDAI', 'DAAS', 'STACIT', 'STACTA', 'OGCAPI', 'NGW'}
_SAFE_IMAGE_FOLDERS = {'IMG_DATA', 'measurement'}
_SAFE_MARKS = ('manifest.safe', 'MTD_MSIL1C.xml', 'MTD_MSIL2A.xml')


def _probe(path: Path) -> list[Path] | None:
    """Return the files of the raster that GDAL opens at ``path``, or None if it opens none."""
    with suppress(RasterioError, CPLE_BaseError, InputError, UnicodeDecodeError), rasterio.Env() as env:
        drivers = [name for name in env.drivers() if name not in _NETWORK_DRIVERS]
        with open_reader(path, driver=drivers) as raster:
            return list(map(Path, raster.files)) if raster.count or raster.subdatasets else None
    return None


def _find_safe_products(files: Sequence[InputFile]) -> set[Path]:
    """Return the folders of Sentinel products, if they have the folder in which their imagery belongs."""
    parents = {
        parent for file in files if _SAFE_IMAGE_FOLDERS.intersection(file.path.parts) for parent in file.path.parents
    }
    return {
        folder
        for folder in parents
        if folder.absolute().suffix.upper() == '.SAFE' or any((folder / name).is_file() for name in _SAFE_MARKS)
    }


@dataclass
class SortedFiles:
    """The files under some paths, without sidecars, by whether they are imagery."""

    rasters: list[InputFile]
    others: list[InputFile]

    def report(self, diagnostics: Diagnostics, used: Collection[Path] = ()) -> None:
        """Name the files that are passed over, unless they are among ``used``, such as the labels."""
        resolved = {path.resolve() for path in used}
        for file in self.others:
            if file.path.resolve() in resolved:
                continue
            if file.path.suffix.lower() in _DOCUMENT_SUFFIXES:
                diagnostics.notes.add('Not imagery, so passed over: {files}.', file)
            else:
                diagnostics.warnings.add(
                    'GDAL opens no raster in {files}, which [was|were] passed over. If [it is|they are] imagery, '
                    'convert [it|them] to GeoTIFF.',
                    file,
                )


def sort_files(files: Sequence[InputFile], given: Collection[Path] = ()) -> SortedFiles:
    """Sort files into rasters and others. Any file among ``given``, which the user named, may be a raster.

    A file with a usual suffix is not opened, so that it is reported later if it is damaged. A Sentinel product's
    previews, banners and quality masks are neither.
    """
    products, found, companions = _find_safe_products(files), SortedFiles([], []), set[Path]()
    for file in files:
        path, is_given = file.path, file.path in given
        if not is_given and products.intersection(path.parents) and not _SAFE_IMAGE_FOLDERS.intersection(path.parts):
            continue
        if path.suffix.lower() in RASTER_SUFFIXES or is_remote(path):
            found.rasters.append(file)
        elif path in companions or _SIDECAR.search(path.name):
            continue
        elif (is_given or path.suffix.lower() not in _DOCUMENT_SUFFIXES) and (parts := _probe(path)) is not None:
            found.rasters.append(file)
            companions.update(parts)
        else:
            found.others.append(file)
    found.others = [file for file in found.others if file.path not in companions]
    return found
