"""Finding the georeference that GDAL does not read: a world file's .prj, NetCDF's degrees and a web tile's name."""

import functools
import re
from dataclasses import dataclass, replace
from pathlib import Path

from affine import Affine
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.io import DatasetReader

from ..common.errors import InputError, first_line
from .pixel_grid import DEGREES, EQUATOR, PixelGrid

_MAX_PRJ_BYTES = 1 << 16
_TILE_SIDES = (256, 512, 1024)
_ZOOMS = range(3, 25)
_MIN_UNMARKED_ZOOM = 17  # from here on, the x and y of a tile are too large to be a patch's offsets
_POLAR_FRACTION = 0.11  # of the rows, at the top and at the bottom: beyond 80 degrees, where small numbers fall
_TILE_NAME = re.compile(
    r'(?P<prefix>\D*?)'
    + r'[_\-. ]?'.join(rf'(?P<axis{place}>[xyz])?(?P<number{place}>\d+)(?!\d)' for place in range(3))
    + r'(?:@\dx|[_\-. ]\D*)?',
    re.IGNORECASE,
)
_TMS_INDEX = 'tilemapresource.xml'  # gdal2tiles writes it beside tiles whose rows count from the south


def find_sidecar(path: Path, suffix: str) -> Path | None:
    """Return the file that has ``suffix`` in place of the path's own or after it, in lower or upper case."""
    names = (stem + ending for stem in (path.stem, path.name) for ending in (suffix, suffix.upper()))
    return next((file for file in map(path.with_name, names) if file.is_file()), None)


@functools.lru_cache(16)
def _parse_prj(text: str) -> CRS:
    """Parse a CRS, and look up the EPSG code that ESRI's spelling lacks. That is slow, and tiles share one."""
    crs = CRS.from_string(text) if re.fullmatch(r'EPSG:\d+|\+proj=.*', text, re.IGNORECASE) else CRS.from_wkt(text)
    return CRS.from_epsg(code) if (code := crs.to_epsg(confidence_threshold=90)) else crs


def read_prj(path: Path) -> CRS:
    with path.open('rb') as file:
        text = file.read(_MAX_PRJ_BYTES).decode('utf-8-sig', 'replace').strip()
    try:
        return _parse_prj(text)
    except CRSError as error:
        raise InputError(
            f'{path} does not describe a CRS ({first_line(error)}). Export it again, or remove it.'
        ) from None


def _add_prj(grid: PixelGrid, path: Path) -> PixelGrid:
    if not (prj := find_sidecar(path, '.prj')):
        return grid
    crs = read_prj(prj)
    if not crs.is_geographic or (abs(grid.centre) <= (360, 90)).all():
        return replace(grid, crs=crs)
    if find_sidecar(path, '.shp'):  # the .prj is that Shapefile's
        return grid
    raise InputError(f'{prj} is in degrees, but the coordinates of {path.name} are not. Correct or remove it.')


@dataclass(frozen=True)
class WebTile:
    """A tile of a web map, in Web Mercator. Its rows count from the north."""

    zoom: int
    x: int
    y: int

    @property
    def is_plausible(self) -> bool:
        if self.zoom not in _ZOOMS:
            return False
        return self.x < 2**self.zoom and _POLAR_FRACTION < self.y / 2**self.zoom < 1 - _POLAR_FRACTION

    def grid(self, side: int) -> PixelGrid:
        span = EQUATOR / 2**self.zoom
        west, north = self.x * span - EQUATOR / 2, EQUATOR / 2 - self.y * span
        return PixelGrid(side, side, Affine(span / side, 0, west, 0, -span / side, north), CRS.from_epsg(3857))


def _has_neighbour(path: Path, template: str, x: int, y: int) -> bool:
    """Tell whether an adjacent tile exists. Patches that are named by their offsets in pixels have none."""
    return any(
        (path / template.replace('<x>', str(x + right)).replace('<y>', str(y + down))).is_file()
        for right, down in ((1, 0), (-1, 0), (0, 1), (0, -1))
    )


def _tile_from_folders(path: Path) -> WebTile | None:
    """Read z/x/y.png."""
    row, at, density = path.stem.partition('@')
    words = path.parent.parent.name, path.parent.name, row
    if not all(re.fullmatch(r'0|[1-9][0-9]{0,8}', word) for word in words):
        return None
    tile = WebTile(*map(int, words))
    template = f'<x>/<y>{at}{density}{path.suffix}'
    if not tile.is_plausible or not (tile.zoom >= 10 or _has_neighbour(path.parents[1], template, tile.x, tile.y)):
        return None
    if not (index := path.parents[2] / _TMS_INDEX).is_file():
        return tile
    with index.open('rb') as file:
        profile = re.search(rb'profile="(\w+)"', file.read(_MAX_PRJ_BYTES))
    return None if profile and profile[1] != b'mercator' else replace(tile, y=2**tile.zoom - 1 - tile.y)


def _tile_from_name(path: Path) -> WebTile | None:
    """Read names such as OAM-x-y-z.png, tile_z_x_y.png and z18_x141994_y94299.png."""
    if not (match := _TILE_NAME.fullmatch(path.stem)):
        return None
    letters = ''.join(match[f'axis{place}'] or '' for place in range(3)).lower()
    is_lettered = sorted(letters) == list('xyz')
    for order in [letters] if is_lettered else ['zxy', 'xyz']:
        tile = WebTile(*(int(match[f'number{order.index(axis)}']) for axis in 'zxy'))
        template = path.name
        for place in (2, 1, 0):
            start, end = match.span(f'number{place}')
            template = template if order[place] == 'z' else f'{template[:start]}<{order[place]}>{template[end:]}'
        is_marked = is_lettered or match['prefix'].upper().startswith('OAM') or tile.zoom >= _MIN_UNMARKED_ZOOM
        if tile.is_plausible and (
            is_marked or (tile.zoom >= 10 and _has_neighbour(path.parent, template, tile.x, tile.y))
        ):
            return tile
    return None


def find_web_tile(raster: DatasetReader) -> WebTile | None:
    """Return the web tile that a file without a georeference is named after, or None."""
    if raster.width != raster.height or raster.width not in _TILE_SIDES or PixelGrid.of(raster).has_coordinates:
        return None
    path = Path(raster.name).absolute()
    return _tile_from_folders(path) or _tile_from_name(path)


def find_grid(raster: DatasetReader) -> PixelGrid:
    """Return a raster's size, and its georeference from the file, its sidecars or its name."""
    grid = PixelGrid.of(raster)
    if grid.is_georeferenced or raster.name.startswith(('/vsi', '<')):  # a remote or virtual file has no sidecars
        return grid
    if grid.has_transform and raster.driver == 'netCDF' and 'degrees_east' in raster.tags().values():
        return replace(grid, crs=DEGREES)  # CF needs no grid mapping for longitude and latitude
    if grid.has_coordinates:
        return _add_prj(grid, Path(raster.name))
    tile = find_web_tile(raster)
    return tile.grid(raster.width) if tile else grid
