"""Turning a label map into polygons, a block at a time, in memory that does not grow with the map.

Each block is traced and simplified on its own. A *piece* is a connected component within one block, and a *seam* is an
edge at which it goes on in the next block. A region is complete once each of its seams has met its other side.
Neighbours have the same vertices along the boundary that they share, so the polygons leave no gap or overlap.
"""

import math
import tempfile
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, groupby
from pathlib import Path

import cv2
import numpy as np
import shapely
from rasterio.features import shapes
from rasterio.windows import Window

from ..common.errors import InputError
from ..common.limits import IGNORE
from .measure import value_counts
from .objects import label_regions
from .outlines import Spool, SpooledOutline

POLYGON_BLOCK = 256  # pixels. Memory follows a block of noise, and each seam keeps a vertex that --simplify would drop
MAX_BATCH_POINTS = 1 << 16  # a polygon with more vertices is never held whole

_Edge = tuple[int, ...]  # the x and y of its start, and of its end


@dataclass
class LabelBlock:
    """One block of a label map."""

    window: Window
    labels: np.ndarray  # (H + 2, W + 2) uint8: with one pixel of its surroundings, which are nodata beyond the map
    confidence: np.ndarray  # (H, W): the probability of each pixel's class; NaN where it is not known
    pixel_areas: np.ndarray  # (W,): the square metres of one pixel in each column; NaN without a CRS
    objects: np.ndarray | None = None  # (H + 2, W + 2): object ids, with 0 for none. Each object is a region

    @cached_property
    def keys(self) -> np.ndarray:
        """The (H + 2, W + 2) values that are equal within a region. Their lowest byte is the class."""
        if self.objects is None:
            return self.labels
        return np.where(self.labels == IGNORE, 0, self.objects).astype(np.int64) << 8 | self.labels


@dataclass(slots=True)
class Region:
    """A connected region of one class. A spooled outline can be read only until the next batch is asked for."""

    label: int
    totals: np.ndarray  # [pixel count, square metres, sum of confidence, count of pixels with a known confidence]
    shape: shapely.Polygon | SpooledOutline
    object_id: int = 0

    def outline(self) -> shapely.Polygon:
        return self.shape.load() if isinstance(self.shape, SpooledOutline) else self.shape


def find_pieces(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the 4-connected pieces. Return each pixel's piece id (from 1; 0 is nodata) and each piece's class."""
    piece_ids, piece_labels = np.zeros(labels.shape, np.int32), [IGNORE]
    for label in np.flatnonzero(value_counts(labels)[:IGNORE]).tolist():
        inside = labels == label
        count, components = cv2.connectedComponents(inside.view(np.uint8), connectivity=4)
        np.add(components, len(piece_labels) - 1, out=piece_ids, where=inside)
        piece_labels += [label] * (count - 1)
    return piece_ids, np.array(piece_labels, np.uint8)


def _find_keyed_pieces(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Do as :func:`find_pieces` does, for the ``keys`` of a block."""
    if keys.dtype == np.uint8:
        return find_pieces(keys)
    piece_ids, count = label_regions(keys - IGNORE)
    piece_keys = np.full(count + 1, IGNORE, keys.dtype)
    piece_keys[piece_ids] = keys
    return piece_ids.astype(np.int32), piece_keys


def _find_junctions(padded: np.ndarray) -> np.ndarray:
    """Return the (H + 1, W + 1) mask of the pixel corners where 3 or more boundaries meet.

    The block's own sides count as boundaries.
    """
    vertical, horizontal = padded[:, 1:] != padded[:, :-1], padded[1:] != padded[:-1]
    vertical[:, [0, -1]] = horizontal[[0, -1]] = True
    return vertical[:-1].astype(np.uint8) + vertical[1:] + horizontal[:, :-1] + horizontal[:, 1:] >= 3


def _trace_pieces(piece_ids: np.ndarray, junctions: np.ndarray, origin: tuple[int, int]) -> np.ndarray:
    """Return the polygons of pieces 1, 2 and so on, with a vertex wherever a neighbour has one."""
    numbers, ring_counts, ids = array('d'), [], []
    ring_lengths: list[int] = []
    for shape, piece_id in shapes(piece_ids, piece_ids > 0):
        rings = shape['coordinates']
        numbers.extend(chain.from_iterable(chain.from_iterable(rings)))
        ring_lengths += map(len, rings)
        ring_counts.append(len(rings))
        ids.append(piece_id)
    corners = np.array(numbers).astype(np.int32).reshape(-1, 2)
    ring_of_corner = np.repeat(np.arange(len(ring_lengths)), ring_lengths)

    # GDAL gives a vertex only where an outline turns. Walk each edge pixel by pixel, to add one at every junction.
    edges = np.diff(corners, axis=0, append=corners[-1:])
    edges[np.diff(ring_of_corner, append=-1) != 0] = 0
    lengths = np.maximum(np.abs(edges).sum(1), 1)
    edge = np.repeat(np.arange(len(corners)), lengths)
    steps = np.arange(len(edge)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    points = corners[edge] + np.sign(edges)[edge] * steps[:, None]
    kept = (steps == 0) | junctions[points[:, 1], points[:, 0]]

    closed = shapely.linearrings(points[kept] + origin, indices=ring_of_corner[edge[kept]])
    return shapely.polygons(closed, indices=np.repeat(np.arange(len(ids)), ring_counts))[np.argsort(ids)]


def check_simplify_support() -> None:
    if not hasattr(shapely, 'coverage_simplify') or shapely.geos_version < (3, 12):
        raise InputError('--simplify needs shapely 2.1 or later. Run: pip install --upgrade shapely')


def _sum_pieces(block: LabelBlock, piece_ids: np.ndarray, count: int) -> np.ndarray:
    """Return the totals of a :class:`Region` for each piece id below ``count``."""
    is_known = ~np.isnan(block.confidence)
    weights = (
        None,
        np.broadcast_to(block.pixel_areas, piece_ids.shape),
        np.where(is_known, block.confidence, 0),
        is_known,
    )
    flat = piece_ids.ravel().astype(np.intp)
    return np.column_stack([np.bincount(flat, None if each is None else each.ravel(), count) for each in weights])


def _find_open_pieces(padded: np.ndarray, piece_ids: np.ndarray) -> np.ndarray:
    """Return the ids of the pieces that go on in another block."""
    found = [
        ids[side][labels[side, 1:-1] == labels[inner, 1:-1]]
        for labels, ids in ((padded, piece_ids), (padded.T, piece_ids.T))
        for side, inner in ((0, 1), (-1, -2))
    ]
    return np.setdiff1d(np.concatenate(found), 0)


def _find_seams(padded: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Tell for each two consecutive points of a ring, in the block's coordinates, whether a seam joins them."""
    is_seam = np.zeros(len(points) - 1, bool)
    for labels, (along, across) in ((padded, points.T), (padded.T, points.T[::-1])):
        position = np.minimum(along[:-1], along[1:]) + 1
        for line in (0, len(labels) - 2):
            is_on_side = (across[:-1] == line) & (across[1:] == line)
            is_seam |= is_on_side & (labels[line] == labels[line + 1])[position]
    return is_seam


def _find_pinches(padded: np.ndarray, piece_ids: np.ndarray, open_ids: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Tell for each point whether two pieces that may be of one region touch there by their corners."""
    ids = np.pad(piece_ids, 1, constant_values=-1)
    xs, ys = points.T
    is_pinch = np.zeros(len(points), bool)
    for upper, lower in (((ys, xs), (ys + 1, xs + 1)), ((ys, xs + 1), (ys + 1, xs))):
        are_open = np.isin([ids[upper], ids[lower]], [-1, *open_ids]).all(0)
        is_pinch |= (padded[upper] == padded[lower]) & (ids[upper] != ids[lower]) & are_open
    return is_pinch


@dataclass(slots=True, eq=False)
class _OpenRegion:
    """A node of a union-find over pieces."""

    key: int
    totals: np.ndarray
    outline: SpooledOutline
    top: int  # of its highest block
    num_seams: int = 0  # those that have not met their other side
    parent: '_OpenRegion | None' = None

    def find_root(self) -> '_OpenRegion':
        root = self
        while root.parent:
            root = root.parent
        return root

    def join(self, other: '_OpenRegion') -> None:
        """Join two roots at a seam that both have counted."""
        kept = self
        if other is not self:
            absorbed, kept = sorted((self, other), key=lambda region: region.totals[0])
            kept.outline.absorb(absorbed.outline)
            kept.totals, kept.top = kept.totals + absorbed.totals, min(kept.top, absorbed.top)
            kept.num_seams += absorbed.num_seams
            absorbed.parent = kept
        kept.num_seams -= 2


class _Polygonizer:
    """The regions that are still open, between one block and the next."""

    def __init__(self, spool: Spool, tolerance: float) -> None:
        self._spool, self._tolerance, self._num_pieces = spool, tolerance, 0
        self._waiting: dict[_Edge, _OpenRegion] = {}  # by each seam that has not met its other side

    @property
    def top(self) -> float:
        """A row that no open region reaches above."""
        return min((region.find_root().top for region in self._waiting.values()), default=math.inf)

    def _cut_rings(
        self, block: LabelBlock, piece_ids: np.ndarray, open_ids: np.ndarray, pieces: np.ndarray
    ) -> tuple[list[np.ndarray], Iterator[tuple[int, _Edge]]]:
        """Cut the open pieces' outer rings. Return each one's chains, and every seam after the index of its piece."""
        rings = shapely.get_exterior_ring(pieces)
        rings = np.where(shapely.is_ccw(rings), rings, shapely.reverse(rings))
        points, owners = shapely.get_coordinates(rings, return_index=True)
        points = points.astype(np.int64)
        local = points - (block.window.col_off, block.window.row_off)
        is_edge = owners[:-1] == owners[1:]
        is_seam = is_edge & _find_seams(block.keys, local)
        is_kept, is_pinch = is_edge & ~is_seam, _find_pinches(block.keys, piece_ids, open_ids, local)
        is_left, is_reached = np.append(is_kept, False), np.append(False, is_kept)
        firsts = np.flatnonzero(is_left & (~is_reached | is_pinch))
        lasts = np.flatnonzero(is_reached & (~is_left | is_pinch))
        chains = self._spool.store_chains(points, firsts, lasts, owners[firsts] + self._num_pieces)
        self._num_pieces += len(pieces)
        seams = map(tuple, np.hstack((points[:-1], points[1:]))[is_seam].tolist())
        by_piece = np.split(chains, np.searchsorted(owners[firsts], np.arange(1, len(pieces))))
        return by_piece, zip(owners[:-1][is_seam].tolist(), seams, strict=True)

    def _join(self, regions: list[_OpenRegion], seams: Iterable[tuple[int, _Edge]]) -> Iterator[Region]:
        """Join new pieces to those before them, and yield the regions that this completes."""
        for index, seam in seams:
            root = regions[index].find_root()
            root.num_seams += 1
            if other := self._waiting.pop(seam[2:] + seam[:2], None):
                root.join(other.find_root())
            else:
                self._waiting[seam] = root
        for root in dict.fromkeys(region.find_root() for region in regions):
            if not root.num_seams:
                yield Region(root.key & 255, root.totals, root.outline, root.key >> 8)

    def add(self, block: LabelBlock) -> Iterator[tuple[Region, int]]:
        """Add a block. Yield the regions that are now complete, each with its number of vertices."""
        piece_ids, keys = _find_keyed_pieces(block.keys[1:-1, 1:-1])
        if len(keys) == 1:
            return
        polygons = _trace_pieces(piece_ids, _find_junctions(block.keys), (block.window.col_off, block.window.row_off))
        if self._tolerance:  # the outer boundary is not simplified, so that the block still fits its neighbours
            polygons = shapely.coverage_simplify(polygons, self._tolerance, simplify_boundary=False)
        totals, open_ids = _sum_pieces(block, piece_ids, len(keys)), _find_open_pieces(block.keys, piece_ids)
        closed = np.setdiff1d(np.arange(1, len(keys)), open_ids)
        object_ids, labels = np.divmod(keys[closed].astype(np.int64), 256)
        whole = map(Region, labels.tolist(), totals[closed], polygons[closed - 1], object_ids.tolist())
        yield from zip(whole, shapely.get_num_coordinates(polygons[closed - 1]).tolist(), strict=True)
        if not len(open_ids):
            return
        pieces = polygons[open_ids - 1]
        chains, seams = self._cut_rings(block, piece_ids, open_ids, pieces)
        outlines = [SpooledOutline(self._spool, each.tobytes()) for each in chains]
        for index in np.flatnonzero(shapely.get_num_interior_rings(pieces)):
            outlines[index].add_holes(pieces[index])
        parts = zip(keys[open_ids].tolist(), map(np.copy, totals[open_ids]), outlines, strict=True)
        regions = [_OpenRegion(*each, block.window.row_off) for each in parts]
        for region in self._join(regions, seams):
            if (num_points := region.shape.num_points) <= MAX_BATCH_POINTS:
                region.shape = region.outline()
            yield region, num_points


def polygonize(
    blocks: Iterable[LabelBlock], tolerance: float = 0, folder: Path | None = None
) -> Iterator[list[Region]]:
    """Yield a map's regions in batches of bounded size. Coordinates and ``tolerance`` are in pixels.

    ``blocks`` come row by row from a regular grid, and may leave out those of pure nodata. The vertices of unfinished
    regions go to a file without a name in ``folder``.
    """
    with tempfile.TemporaryFile(dir=folder) as file:
        polygonizer, batch, size = _Polygonizer(Spool(file), tolerance), [], 0
        for region, num_points in chain.from_iterable(map(polygonizer.add, blocks)):
            batch.append(region)
            size += num_points
            if size > MAX_BATCH_POINTS:
                yield batch
                batch, size = [], 0
        yield batch


def polygonize_rows(blocks: Iterable[LabelBlock], folder: Path | None = None) -> Iterator[tuple[list[Region], float]]:
    """Yield the regions that each row of blocks completes, and a row that no later region reaches above.

    The arguments are those of :func:`polygonize`. The last row is infinity.
    """
    with tempfile.TemporaryFile(dir=folder) as file:
        polygonizer = _Polygonizer(Spool(file), 0)
        for bottom, row in groupby(blocks, lambda block: block.window.row_off + block.window.height):
            regions = [region for block in row for region, _ in polygonizer.add(block)]
            yield regions, min(bottom, polygonizer.top)
        yield [], math.inf
