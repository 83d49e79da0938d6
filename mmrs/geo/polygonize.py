"""Turning a label map into a file of polygons, a strip at a time.

Each strip is polygonised on its own. A piece is a connected component within one strip, and a region's pieces are
joined once the region reaches no further strip. Neighbours have the same vertices along the boundary that they share,
so the polygons tile the map with no gap or overlap.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

import cv2
import numpy as np
import shapely
from rasterio.features import shapes

from ..common.errors import InputError
from ..common.files import atomic_path
from ..common.limits import IGNORE
from .geojson import geojson_writer, read_geojson_metadata
from .geopackage import geopackage_writer, read_geopackage_metadata
from .measure import value_counts
from .pixel_grid import DEGREES, PixelGrid

_MAX_BENT_EDGE = 16  # pixels between vertices, where GCPs or RPCs bend an edge


@dataclass
class LabelStrip:
    """Consecutive full-width rows of a label map."""

    labels: np.ndarray  # (H, W) uint8
    confidence: np.ndarray  # (H, W): the probability of each pixel's class; NaN where it is not known
    pixel_areas: np.ndarray  # (W,): the square metres of one pixel in each column; NaN without a CRS


@dataclass
class Region:
    """A connected region of one class, as its pieces in each strip."""

    label: int
    totals: np.ndarray  # [pixel count, square metres, sum of confidence, count of pixels with a known confidence]
    pieces: list[shapely.Polygon] = field(default_factory=list)

    def outline(self) -> shapely.Polygon:
        """Join the pieces into one polygon. A piece's holes are final, so only the outer rings need joining."""
        if len(self.pieces) == 1:
            return self.pieces[0]
        rings, owners = shapely.get_rings(self.pieces, return_index=True)
        is_outer = np.diff(owners, prepend=-1) > 0
        joined = shapely.union_all(shapely.polygons(rings[is_outer]))
        return shapely.Polygon(joined.exterior, [*joined.interiors, *rings[~is_outer]])


def find_pieces(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the 4-connected pieces. Return each pixel's piece id (from 1; 0 is nodata) and each piece's class."""
    piece_ids, piece_labels = np.zeros(labels.shape, np.int32), [IGNORE]
    for label in np.flatnonzero(value_counts(labels)[:IGNORE]).tolist():
        inside = labels == label
        count, components = cv2.connectedComponents(inside.view(np.uint8), connectivity=4)
        np.add(components, len(piece_labels) - 1, out=piece_ids, where=inside)
        piece_labels += [label] * (count - 1)
    return piece_ids, np.array(piece_labels, np.uint8)


def _find_junctions(labels: np.ndarray, above: np.ndarray | None, below: np.ndarray | None) -> np.ndarray:
    """Return the (H + 1, W + 1) mask of the pixel corners where 3 or more boundaries meet.

    The strip's top and bottom edges count as boundaries.
    """
    padded = np.full((labels.shape[0] + 2, labels.shape[1] + 2), IGNORE, np.uint8)
    padded[1:-1, 1:-1] = labels
    for row, values in ((0, above), (-1, below)):
        if values is not None:
            padded[row, 1:-1] = values
    vertical, horizontal = padded[:, 1:] != padded[:, :-1], padded[1:] != padded[:-1]
    horizontal[[0, -1]] = True
    return vertical[:-1].astype(np.uint8) + vertical[1:] + horizontal[:, :-1] + horizontal[:, 1:] >= 3


def _trace_pieces(piece_ids: np.ndarray, junctions: np.ndarray, top: int) -> np.ndarray:
    """Return the polygons of pieces 1, 2 and so on, with a vertex wherever a neighbour has one."""
    found = sorted(shapes(piece_ids, piece_ids > 0), key=lambda pair: pair[1])
    rings = [ring for shape, _ in found for ring in shape['coordinates']]
    corners = np.array(list(chain.from_iterable(rings)), np.int32)
    ring_of_corner = np.repeat(np.arange(len(rings)), [len(ring) for ring in rings])

    # GDAL gives a vertex only where an outline turns. Walk each edge pixel by pixel, to add one at every junction.
    edges = np.diff(corners, axis=0, append=corners[-1:])
    edges[np.diff(ring_of_corner, append=-1) != 0] = 0
    lengths = np.maximum(np.abs(edges).sum(1), 1)
    edge = np.repeat(np.arange(len(corners)), lengths)
    steps = np.arange(len(edge)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    points = corners[edge] + np.sign(edges)[edge] * steps[:, None]
    kept = (steps == 0) | junctions[points[:, 1], points[:, 0]]

    closed = shapely.linearrings(points[kept] + (0, top), indices=ring_of_corner[edge[kept]])
    owners = np.repeat(np.arange(len(found)), [len(shape['coordinates']) for shape, _ in found])
    return shapely.polygons(closed, indices=owners)


def check_simplify_support() -> None:
    if not hasattr(shapely, 'coverage_simplify') or shapely.geos_version < (3, 12):
        raise InputError('--simplify needs shapely 2.1 or later. Run: pip install --upgrade shapely')


def _polygonize_strip(
    strip: LabelStrip, top: int, above: np.ndarray | None, below: np.ndarray | None, tolerance: float
) -> tuple[np.ndarray, list[Region]]:
    """Return the strip's raster of piece ids, and a one-piece region for each id from 1.

    ``top`` is the strip's first row in the map. ``above`` and ``below`` are the adjacent rows of labels.
    """
    piece_ids, labels = find_pieces(strip.labels)
    if len(labels) == 1:
        return piece_ids, []
    polygons = _trace_pieces(piece_ids, _find_junctions(strip.labels, above, below), top)
    if tolerance:  # the outer boundary is not simplified, so that the strip still fits its neighbours
        polygons = shapely.coverage_simplify(polygons, tolerance, simplify_boundary=False)
    flat, is_known = piece_ids.ravel(), ~np.isnan(strip.confidence)
    weights = None, np.broadcast_to(strip.pixel_areas, piece_ids.shape), np.nan_to_num(strip.confidence), is_known
    sums = [np.bincount(flat, None if each is None else each.ravel(), len(labels)) for each in weights]
    each_piece = zip(labels[1:].tolist(), np.column_stack(sums)[1:], polygons, strict=True)
    return piece_ids, [Region(label, totals.copy(), [polygon]) for label, totals, polygon in each_piece]


class _RegionMerger:
    """A union-find over the pieces of consecutive strips. Open regions reach the bottom of the latest strip."""

    def __init__(self) -> None:
        self._open: list[Region] = []
        self._bottom: np.ndarray | None = None  # for each pixel of the bottom row, its region's index in _open, or -1

    def add(self, piece_ids: np.ndarray, new: list[Region]) -> list[Region]:
        """Add the next strip's pieces, and return the regions that are now complete."""
        regions, offset = [*self._open, *new], len(self._open) - 1
        parents = list(range(len(regions)))

        def find_root(index: int) -> int:
            while parents[index] != index:
                parents[index] = parents[parents[index]]  # path halving
                index = parents[index]
            return index

        if self._bottom is not None:
            touching = np.column_stack((self._bottom, piece_ids[0] + offset))[(self._bottom >= 0) & (piece_ids[0] > 0)]
            for upper, lower in np.unique(touching, axis=0).tolist():
                if regions[upper].label != regions[lower].label:
                    continue
                kept, absorbed = find_root(upper), find_root(lower)
                if kept != absorbed:
                    parents[absorbed] = kept
                    regions[kept].totals += regions[absorbed].totals
                    regions[kept].pieces += regions[absorbed].pieces

        roots = np.array([find_root(index) for index in range(len(regions))] + [-1])
        bottom = roots[np.where(piece_ids[-1] > 0, piece_ids[-1] + offset, -1)]
        still_open = np.unique(bottom[bottom >= 0])
        self._open = [regions[index] for index in still_open]
        self._bottom = np.where(bottom >= 0, np.searchsorted(still_open, bottom), -1)
        return [regions[index] for index in np.setdiff1d(roots[:-1], still_open)]

    def flush(self) -> list[Region]:
        return self._open


def polygonize(strips: Iterable[LabelStrip], tolerance: float = 0) -> Iterator[list[Region]]:
    """Yield, after each strip, the regions that are now complete. Coordinates and ``tolerance`` are in pixels."""
    merger, top, above = _RegionMerger(), 0, None
    remaining = iter(strips)
    strip = next(remaining, None)
    while strip is not None:
        following = next(remaining, None)
        below = None if following is None else following.labels[0]
        yield merger.add(*_polygonize_strip(strip, top, above, below, tolerance))
        top, above, strip = top + len(strip.labels), strip.labels[-1], following
    yield merger.flush()


def _describe(
    regions: list[Region], grid: PixelGrid, values: Sequence[int], names: Sequence[str]
) -> tuple[np.ndarray, list[np.ndarray]]:
    outlines = np.array([region.outline() for region in regions], object)
    labels = np.array([region.label for region in regions], int)
    pixels, square_metres, confidence, known = np.reshape([region.totals for region in regions], (-1, 4)).T
    columns = [
        np.array(values, np.int32)[labels],
        np.array(names, object)[labels],
        shapely.area(outlines) * square_metres / pixels,  # from the outline, since simplifying changes the area
        np.round(confidence / np.where(known, known, np.nan), 4),
    ]
    if not grid.is_affine:  # rounded, so that neighbours get the same new vertices
        outlines = shapely.transform(shapely.segmentize(outlines, _MAX_BENT_EDGE), lambda points: points.round(6))
    return shapely.transform(outlines, grid.to_world), columns


def check_geojson_support(grid: PixelGrid, name: str) -> None:
    """Raise if a grid has coordinates that cannot be turned into degrees, which is all that GeoJSON may hold."""
    if grid.has_coordinates and (not grid.world_crs or grid.outline_in(DEGREES) is None):
        raise InputError(
            f'{name} has coordinates, but no CRS that gives their longitude and latitude, which GeoJSON must hold. '
            'Assign it a CRS (beside a world file, as a .prj), or pass --polygons gpkg.'
        )


def write_polygons(
    batches: Iterable[list[Region]],
    grid: PixelGrid,
    values: Sequence[int],
    names: Sequence[str],
    path: Path,
    metadata: Mapping[str, str] | None = None,
) -> None:
    """Write batches of regions to a GeoPackage, or to GeoJSON in longitude and latitude.

    ``values`` and ``names`` give each class index's 'value' and 'class' fields. ``metadata`` is stored in the file.
    """
    crs = grid.world_crs.to_wkt() if grid.world_crs and grid.has_coordinates else None
    open_writer = geojson_writer if path.suffix == '.geojson' else geopackage_writer
    with atomic_path(path) as scratch, open_writer(scratch, crs, metadata or {}) as writer:
        for regions in filter(None, batches):
            writer.append(*_describe(regions, grid, values, names))


def read_polygon_metadata(path: Path) -> dict[str, str]:
    """Return the metadata that :func:`write_polygons` stored. It is empty for any other file, or a truncated one."""
    try:
        metadata = read_geojson_metadata(path) if path.suffix == '.geojson' else read_geopackage_metadata(path)
    except (OSError, ValueError):
        return {}
    return metadata if isinstance(metadata, dict) else {}
