"""Joining the pieces of a polygon that spans several blocks, with its vertices in a temporary file.

A *chain* is a part of a piece's outer ring that is also part of the whole polygon's boundary. Chains run with the
polygon on their left, so each ends where the next one starts. A piece's holes are final as they are.
"""

import os
from collections.abc import Iterator
from typing import IO

import numpy as np
import shapely

# A chain's first and last vertex as one number each, its piece, its place in the spool, and twice its signed area.
CHAIN = np.dtype([(name, np.int64) for name in ('start', 'end', 'piece', 'offset', 'count', 'area')])
_POINT_BYTES = 8


class Spool:
    """A file to which vertices are appended, and from which they are read back in any order."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def append(self, data: bytes) -> int:
        """Add bytes, and return their offset."""
        offset = self._file.seek(0, os.SEEK_END)
        self._file.write(data)
        self._file.flush()  # so that a full disk shows now, and not on closing
        return offset

    def read(self, offset: int, size: int) -> bytes:
        self._file.seek(offset)
        return self._file.read(size)

    def store_chains(self, points: np.ndarray, firsts: np.ndarray, lasts: np.ndarray, pieces: np.ndarray) -> np.ndarray:
        """Store (N, 2) integer points, and return the chains that run from the indices ``firsts`` to ``lasts``."""
        xs, ys = points.astype(np.int64).T
        vertices, areas = ys << 32 | xs, np.cumsum(np.append(0, xs[:-1] * ys[1:] - xs[1:] * ys[:-1]))
        chains = np.empty(len(firsts), CHAIN)
        chains['start'], chains['end'], chains['piece'] = vertices[firsts], vertices[lasts], pieces
        chains['offset'] = self.append(points.astype(np.int32).tobytes()) + firsts * _POINT_BYTES
        chains['count'], chains['area'] = lasts - firsts + 1, areas[lasts] - areas[firsts]
        return chains


class SpooledOutline:
    """The outline of a polygon in pixel coordinates, which can be read a part at a time."""

    def __init__(self, spool: Spool, chains: bytes) -> None:
        self._spool, self.chains = spool, bytearray(chains)
        self.holed_pieces: list[tuple[int, int]] = []  # the offset and size of their WKB
        self.hole_area, self.hole_points = 0.0, 0

    def add_holes(self, piece: shapely.Polygon) -> None:
        data = shapely.to_wkb(piece)
        self.holed_pieces.append((self._spool.append(data), len(data)))
        self.hole_area += shapely.Polygon(piece.exterior).area - piece.area
        self.hole_points += shapely.get_num_coordinates(piece) - shapely.get_num_coordinates(piece.exterior)

    def absorb(self, other: 'SpooledOutline') -> None:
        """Take over the parts of another outline of the same polygon."""
        self.chains += other.chains
        self.holed_pieces += other.holed_pieces
        self.hole_area += other.hole_area
        self.hole_points += other.hole_points
        other.chains.clear()
        other.holed_pieces.clear()

    def _sum(self, name: str) -> int:
        return int(np.frombuffer(self.chains, CHAIN)[name].sum())

    @property
    def area(self) -> float:
        return self._sum('area') / 2 - self.hole_area

    @property
    def num_points(self) -> int:
        """About how many vertices it has."""
        return self._sum('count') + self.hole_points

    def _link_chains(self) -> Iterator[np.ndarray]:
        """Yield the chains of each ring in order, those of the outer ring first."""
        chains = np.frombuffer(self.chains, CHAIN)
        # Where two pieces touch at a corner, each goes on along the other. Otherwise a ring would touch itself.
        following = np.empty(len(chains), np.int64)
        following[np.lexsort((chains['piece'], chains['end']))] = np.lexsort((-chains['piece'], chains['start']))
        order, ends, successors = np.empty_like(following), [], following.data
        count = 0
        for index in range(len(chains)):
            if successors[index] >= 0:
                while (successor := successors[index]) >= 0:
                    order[count], successors[index] = index, -1
                    index, count = successor, count + 1
                ends.append(count)
        starts = [0, *ends[:-1]]
        outer = int(np.add.reduceat(chains['area'][order], starts).argmax())
        for ring in (outer, *range(outer), *range(outer + 1, len(ends))):
            yield order[starts[ring] : ends[ring]]

    def _read_ring(self, ring: np.ndarray, max_points: int, step: int) -> Iterator[np.ndarray]:
        chains, size = np.frombuffer(self.chains, CHAIN), 0
        parts: list[np.ndarray] = []
        for index in ring[::step]:
            *_, offset, count, _ = chains[index].item()
            points = np.frombuffer(self._spool.read(offset, count * _POINT_BYTES), np.int32).reshape(-1, 2)[::step]
            if size > max_points:
                yield np.concatenate(parts)
                parts, size = [], 0
            parts.append(points[1:] if parts else points)
            size += count
        yield np.concatenate(parts)

    def joined_rings(self, max_points: int, reverse: bool = False) -> Iterator[Iterator[np.ndarray]]:
        """Yield the outer ring, which is anticlockwise unless reversed, and then the holes that span blocks.

        Each comes as (N, 2) runs of about ``max_points``. A run starts with the last point of the run before.
        """
        return (self._read_ring(ring, max_points, -1 if reverse else 1) for ring in self._link_chains())

    def holes(self) -> Iterator[np.ndarray]:
        """Yield the other holes, as an array of rings for each piece."""
        return (shapely.get_rings(shapely.from_wkb(self._spool.read(*place)))[1:] for place in self.holed_pieces)

    def load(self) -> shapely.Polygon:
        rings = [shapely.linearrings(next(ring)) for ring in self.joined_rings(self.num_points)]
        holes = [*rings[1:], *(ring for batch in self.holes() for ring in batch)]
        return shapely.polygons(rings[0], holes or None)
