"""Writing a map's regions to a file of polygons, in world coordinates and with their fields."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from ..common.errors import InputError
from ..common.files import atomic_path
from .geojson import GeoJsonWriter, geojson_writer, read_geojson_metadata
from .geopackage import (
    FIELDS,
    OBJECT_FIELDS,
    GeoPackageWriter,
    PolygonTooLargeError,
    geopackage_writer,
    read_geopackage_metadata,
)
from .outlines import SpooledOutline
from .pixel_grid import DEGREES, PixelGrid, reproject_shapes
from .polygonize import MAX_BATCH_POINTS, Region

_MAX_BENT_EDGE = 16  # pixels between vertices, where GCPs or RPCs bend an edge


def check_geojson_support(grid: PixelGrid, name: str) -> None:
    """Raise if a grid has coordinates that cannot be turned into degrees, which is all that GeoJSON may hold."""
    if grid.has_coordinates and (not grid.world_crs or grid.outline_in(DEGREES) is None):
        raise InputError(
            f'{name} has coordinates, but no CRS that gives their longitude and latitude, which GeoJSON must hold. '
            'Assign it a CRS (beside a world file, as a .prj), or pass --polygons gpkg.'
        )


def _to_world(shapes: Any, grid: PixelGrid) -> Any:
    if not grid.is_affine:  # rounded, so that neighbours get the same new vertices
        shapes = shapely.transform(shapely.segmentize(shapes, _MAX_BENT_EDGE), lambda points: points.round(6))
    return shapely.transform(shapes, grid.to_world)


def _make_columns(regions: list[Region], areas: Any, values: Sequence[int], names: Sequence[str]) -> list[np.ndarray]:
    """Return all ``OBJECT_FIELDS``. ``areas`` are those of the outlines in pixels, which simplifying changes."""
    labels = np.array([region.label for region in regions], int)
    pixels, square_metres, confidence, known = np.array([region.totals for region in regions]).T
    return [
        np.array(values, np.int32)[labels],
        np.array(names, object)[labels],
        areas * square_metres / pixels,
        np.round(confidence / np.where(known, known, np.nan), 4),
        np.array([region.object_id for region in regions], np.int32),
    ]


def _crosses_antimeridian(grid: PixelGrid) -> bool:
    """Tell whether a grid crosses the antimeridian or goes round a pole."""
    outline = grid.outline_in(DEGREES) if grid.is_georeferenced else None
    longitudes = np.zeros(2) if outline is None else shapely.get_coordinates(outline)[:, 0]
    return bool(np.abs(longitudes).max() > 180 or np.abs(np.diff(longitudes)).max() > 180)


def _append_in_parts(
    writer: GeoJsonWriter | GeoPackageWriter, outline: SpooledOutline, columns: list[np.ndarray], grid: PixelGrid
) -> None:
    """Write one polygon without holding it whole. Its outer ring is anticlockwise, as GeoJSON demands."""
    target = DEGREES if isinstance(writer, GeoJsonWriter) else grid.world_crs

    def place(shapes: Any) -> Any:
        return reproject_shapes(_to_world(shapes, grid), grid.world_crs if grid.has_coordinates else None, target)

    def place_holes() -> Iterator[np.ndarray]:
        for rings in map(place, outline.holes()):
            yield np.where(shapely.is_ccw(rings), shapely.reverse(rings), rings)

    x, y = grid.width // 2, grid.height // 2
    is_mirrored = not place(shapely.box(x, y, x + 1, y + 1).exterior).is_ccw
    rings = (
        (shapely.get_coordinates(place(shapely.linestrings(run))) for run in ring)
        for ring in outline.joined_rings(MAX_BATCH_POINTS, reverse=is_mirrored)
    )
    writer.append_in_parts(rings, place_holes(), [column.tolist()[0] for column in columns])


def write_polygons(
    batches: Iterable[list[Region]],
    grid: PixelGrid,
    values: Sequence[int],
    names: Sequence[str],
    path: Path,
    metadata: Mapping[str, str] | None = None,
    has_objects: bool = False,
) -> None:
    """Write batches of regions to a GeoPackage, or to GeoJSON in longitude and latitude.

    ``values`` and ``names`` give each class index's 'value' and 'class' fields. ``metadata`` is stored in the file.
    With ``has_objects``, the field 'id' has each object's, and 0 for any other region.
    """
    crs = grid.world_crs.to_wkt() if grid.world_crs and grid.has_coordinates else None
    open_writer = geojson_writer if path.suffix == '.geojson' else geopackage_writer
    must_cut = path.suffix == '.geojson' and _crosses_antimeridian(grid)  # which GDAL does, to whole polygons
    fields = OBJECT_FIELDS if has_objects else FIELDS
    with atomic_path(path) as scratch, open_writer(scratch, crs, metadata or {}, fields) as writer:
        for regions in batches:
            whole = []
            for region in regions:
                if must_cut or not isinstance(region.shape, SpooledOutline):
                    whole.append(region)
                    continue
                try:
                    columns = _make_columns([region], region.shape.area, values, names)[: len(fields)]
                    _append_in_parts(writer, region.shape, columns, grid)
                except PolygonTooLargeError:
                    raise InputError(
                        f'{path} cannot hold a polygon of {names[region.label]} with about {region.shape.num_points:,} '
                        'vertices. Pass a larger --min-area with --overwrite, or --polygons geojson.'
                    ) from None
            if whole:
                outlines = np.array([region.outline() for region in whole], object)
                columns = _make_columns(whole, shapely.area(outlines), values, names)[: len(fields)]
                writer.append(_to_world(outlines, grid), columns)


def read_polygon_metadata(path: Path) -> dict[str, str]:
    """Return the metadata that :func:`write_polygons` stored. It is empty for any other file, or a truncated one."""
    try:
        metadata = read_geojson_metadata(path) if path.suffix == '.geojson' else read_geopackage_metadata(path)
    except (OSError, ValueError):
        return {}
    return metadata if isinstance(metadata, dict) else {}
