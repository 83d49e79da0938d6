"""The topology of polygons that share their vertices: the arcs between the nodes where three or more edges meet."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import shapely

Ring = list[tuple[int, bool]]  # the index of each arc, and whether the ring runs against it


@dataclass(eq=False)
class Arc:
    """A stretch of outline that belongs to one polygon, or lies between two."""

    points: np.ndarray  # (N, 2) integers. The first and the last are nodes, and may be the same one
    is_on_border: bool  # of the map
    owners: list[int] = field(default_factory=list)

    @property
    def key(self) -> bytes:
        """What the arc is known by, whichever other polygons are present."""
        return self.points[[0, 1, -1]].tobytes()


def _find_border_sides(starts: np.ndarray, ends: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Return the side of the map on which each edge lies, from 1 to 4, or else 0."""
    limits = [(axis, value) for axis in (0, 1) for value in (0, shape[1 - axis])]
    return np.select([(starts[:, axis] == value) & (ends[:, axis] == value) for axis, value in limits], [1, 2, 3, 4])


def _find_nodes(codes: np.ndarray, is_edge: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Tell for each vertex whether its outline branches there, or meets or leaves a side of the map."""
    _, vertices = np.unique(codes, return_inverse=True)
    ends = np.sort((vertices[:-1][is_edge], vertices[1:][is_edge]), 0)
    _, distinct = np.unique(ends[0] << 32 | ends[1], return_index=True)
    ends, sides = ends[:, distinct].ravel(), np.tile(sides[is_edge][distinct], 2)
    differs = np.bincount(ends, sides) ** 2 != 2 * np.bincount(ends, sides**2)  # for two values, only if unequal
    return ((np.bincount(ends) != 2) | differs)[vertices]


def find_arcs(polygons: np.ndarray, shape: Sequence[int]) -> tuple[list[Arc], list[list[Ring]]]:
    """Cut polygons into arcs. Return those, and each polygon's rings, the outer one first.

    The polygons are on the pixel corners of a map of this height and width, and neighbours have the same vertices.
    """
    rings, ring_owners = shapely.get_rings(polygons, return_index=True)
    points, ring_indices = shapely.get_coordinates(rings, return_index=True)
    points = points.astype(np.int64)
    codes, sides = points[:, 1] << 32 | points[:, 0], _find_border_sides(points[:-1], points[1:], shape)
    is_node = _find_nodes(codes, ring_indices[:-1] == ring_indices[1:], sides)
    arcs: list[Arc] = []
    indices: dict[tuple[int, int], int] = {}  # by an arc's first edge
    by_polygon: list[list[Ring]] = [[] for _ in polygons]
    bounds = pairwise(np.searchsorted(ring_indices, np.arange(len(rings) + 1)).tolist())
    for owner, (start, stop) in zip(ring_owners.tolist(), bounds, strict=True):
        own, nodes = points[start : stop - 1], np.flatnonzero(is_node[start : stop - 1])
        if not len(nodes):  # start at the farthest vertex, which is likely to be a corner
            distances = ((2 * own - own.min(0) - own.max(0)) ** 2).sum(1)
            nodes = np.lexsort((codes[start : stop - 1], distances))[-1:]
        ring: Ring = []
        for first, last in pairwise([*nodes.tolist(), nodes[0] + len(own)]):
            along = start + np.arange(first, last + 1) % len(own)
            forward, backward = (tuple(codes[each].tolist()) for each in (along[:2], along[:-3:-1]))
            key = min(forward, backward)
            if key not in indices:
                indices[key] = len(arcs)
                arcs.append(Arc(points[along if key == forward else along[::-1]], bool(sides[along[0]])))
            arcs[indices[key]].owners.append(owner)
            ring.append((indices[key], key != forward))
        by_polygon[owner].append(ring)
    return arcs, by_polygon
