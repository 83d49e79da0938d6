"""Writing a map's regions to a vector file, a batch at a time."""

import tempfile
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pyogrio.raw
import shapely
from pyogrio.errors import DataLayerError, DataSourceError, FeatureError

from ..common.errors import first_line
from .pixel_grid import PixelGrid, moved
from .regions import Region

_LAYER = 'classes'
_FIELDS = ('value', 'class', 'area_m2', 'confidence')


def _append(path: Path, regions: list[Region], grid: PixelGrid, values: Sequence[int], names: Sequence[str]) -> None:
    outlines = np.array([region.outline() for region in regions], object)
    labels = np.array([region.label for region in regions], int)
    pixels, square_metres, confidence, known = np.reshape([region.totals for region in regions], (-1, 4)).T
    columns = [
        np.array(values, np.int32)[labels],
        np.array(names, object)[labels],
        shapely.area(outlines) * square_metres / pixels,  # simplifying changes it
        np.round(confidence / np.where(known, known, np.nan), 4),
    ]
    placed = shapely.to_wkb(moved(outlines, grid.fitted_transform))
    options = {'layer': _LAYER, 'driver': 'GPKG', 'geometry_type': 'Polygon', 'crs': grid.crs and grid.crs.to_wkt()}
    pyogrio.raw.write(path, placed, columns, _FIELDS, append=path.exists(), **options)


def _as_geojson(package: Path, path: Path, is_placed: bool) -> None:
    """GDAL would read a whole GeoJSON file to add to it, so the features are copied in one stream."""
    options = {'RFC7946': 'YES', 'COORDINATE_PRECISION': '9'} if is_placed else None
    with pyogrio.raw.open_arrow(package, batch_size=4096, use_pyarrow=False) as (about, stream):
        shape = {'geometry_name': about['geometry_name'], 'geometry_type': 'Polygon', 'crs': about['crs']}
        pyogrio.raw.write_arrow(stream, path, _LAYER, 'GeoJSON', layer_options=options, **shape)


def write_polygons(
    batches: Iterable[list[Region]], grid: PixelGrid, values: Sequence[int], names: Sequence[str], path: Path
) -> None:
    """``values`` and ``names`` are by label. GeoJSON is in longitude and latitude."""
    # The drivers want the real suffix, so the temporary name is a folder's.
    with tempfile.TemporaryDirectory('.partial', f'.{path.name}', path.parent) as folder, warnings.catch_warnings():
        warnings.filterwarnings('ignore', "'crs' was not provided")
        scratch = Path(folder, 'polygons.gpkg')
        try:
            for regions in batches:
                if regions or not scratch.exists():
                    _append(scratch, regions, grid, values, names)
            if path.suffix == '.geojson':
                package, scratch = scratch, scratch.with_suffix('.geojson')
                _as_geojson(package, scratch, bool(grid.crs))
        except (DataLayerError, DataSourceError, FeatureError) as error:
            raise OSError(f'{path} could not be written ({first_line(error)}). Check the free space.') from error
        scratch.replace(path)
