"""Squaring the outlines of objects, so that neighbours keep one shared wall.

The outlines are cut into arcs, walls are fitted to each arc once for both its sides, and least squares then places all
corners together. So no gap can open between neighbours. An object that comes out invalid, overlaps another or strays
from its pixels is done again at a more cautious :class:`_Level`.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
import shapely

from .arcs import Arc, find_arcs
from .polygonize import Region
from .walls import ACROSS, FREE, Walls, find_main_direction, sample_outline, square_walls, trace_walls

MIN_IOU = 0.855  # with an object's pixels; a little over 0.85, for the rounding in a file
_MAX_SHIFT = 24  # pixels by which an object may reach beyond its bounds
_WALL_COST_PER_PIXEL, _MIN_WALL_COST = 0.08, 4  # so that a notch is kept if it is large for its object
_MIN_HOLE = 0.01  # of its object's area; a smaller one may close
_TRACING_TOLERANCE = 0.8  # pixels
_MAX_TURN = math.radians(8)  # between the directions of neighbours that are given the same one
_MIN_WALL_LENGTH = 1.2  # pixels; the corners of a shorter wall merge
_ANCHOR_WEIGHT, _SQUARE_WEIGHT = 0.2, 1e6  # against 1 for each sample of a wall
_MIN_BATCH = 512  # objects that are squared together, unless the map ends


class _Level(IntEnum):
    """What becomes of an object's arcs. One between two objects takes the higher level."""

    SQUARED = 0  # and at each level up to the next, with more walls
    TRACED = 4
    TRACED_BETWEEN_NODES = 5  # which stay where they are
    KEPT = 6


@dataclass(eq=False)
class _Object:
    """A region with its outline on pixel corners, and the polygon that it has so far."""

    region: Region
    raw: shapely.Polygon
    polygon: shapely.Polygon
    is_written: bool = False


def _join_nodes(count: int, pairs: np.ndarray) -> np.ndarray:
    """Return each node's component in the graph with these edges."""
    from scipy.sparse import coo_matrix, csgraph

    return csgraph.connected_components(coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), (count, count)), False)[1]


def _place_corners(
    anchors: np.ndarray, is_pinned: np.ndarray, ends: np.ndarray, normals: np.ndarray, walls: Walls, weights: np.ndarray
) -> np.ndarray:
    """Return the corners that lie nearest to their walls' lines, and keep the square walls' directions.

    ``ends`` has each wall's two corners. ``weights`` has how much each wall holds its line, and its direction.
    """
    from scipy.sparse import coo_matrix, identity
    from scipy.sparse.linalg import spsolve

    rows, shape = np.arange(len(ends)).repeat(2), (len(ends), anchors.size)
    first, last = (
        coo_matrix((normals.ravel(), (rows, (2 * each[:, None] + (0, 1)).ravel())), shape) for each in ends.T
    )
    offsets, start = (normals * walls.moments[:, 1:3]).sum(1), anchors.ravel()
    matrix, target = _ANCHOR_WEIGHT * identity(anchors.size), np.zeros(anchors.size)
    for terms, values, weight in (
        (first, offsets, weights[0]),
        (last, offsets, weights[0]),
        (first - last, 0, weights[1]),
    ):
        weighted = terms.T.multiply(weight)
        matrix, target = matrix + weighted @ terms, target + weighted @ (values - terms @ start)
    shifts = np.zeros(anchors.size)
    if len(free := np.flatnonzero(~is_pinned.repeat(2))):
        shifts[free] = spsolve(matrix.tocsr()[free][:, free].tocsc(), target[free])
    return anchors + shifts.reshape(-1, 2)


class _Batch:
    """Objects that are squared together. Those that are fixed keep their polygons, and the others fit around them.

    ``lines`` has the points that arcs have so far, where those are not raw. Together, they make valid polygons.
    """

    def __init__(
        self,
        objects: Sequence[_Object],
        is_fixed: np.ndarray,
        lines: dict[bytes, np.ndarray],
        shape: Sequence[int],
        metric: np.ndarray,
        tolerance: float,
    ) -> None:
        self._shape, self._metric, self._tolerance = shape, metric, tolerance
        self._raw, self._polygons = (np.array([getattr(each, key) for each in objects]) for key in ('raw', 'polygon'))
        self._is_fixed, self._areas = is_fixed, shapely.area(self._raw)
        self._arcs, self._rings = find_arcs(self._raw, shape)
        self._lines = [lines.get(arc.key, arc.points) for arc in self._arcs]
        self._owners = np.array([(arc.owners[0], arc.owners[-1]) for arc in self._arcs])
        nodes, self._ends = np.unique([arc.points[[0, -1]] @ (1, 1 << 32) for arc in self._arcs], return_inverse=True)
        self._ends, self._nodes = self._ends.reshape(-1, 2), np.empty((len(nodes), 2))
        for is_known in (False, True):  # an arc of a written object may have lost its key, and its moved ends with it
            for arc, line, ends in zip(self._arcs, self._lines, self._ends, strict=True):
                if (arc.key in lines) == is_known:
                    self._nodes[ends] = line[[0, -1]]
        self._directions = np.full(len(objects), np.nan)
        for index in np.flatnonzero(~is_fixed):
            samples = sample_outline(shapely.get_coordinates(self._raw[index].exterior)) @ metric
            self._directions[index] = np.nan if (angle := find_main_direction(samples)) is None else angle
        self._levels = np.select([is_fixed, np.isnan(self._directions)], [_Level.KEPT, _Level.TRACED], _Level.SQUARED)
        self._groups = self._share_directions()
        self._fits: dict[tuple[int, int], Walls] = {}

    def _share_directions(self) -> np.ndarray:
        """Give neighbours with nearly the same direction exactly the same. Return each object's group."""
        groups = {index: [index] for index in range(len(self._raw))}
        found, pulls = np.arange(len(groups)), np.exp(4j * self._directions) * self._areas
        shared = [index for index, arc in enumerate(self._arcs) if len(arc.owners) == 2]
        for index in sorted(shared, key=lambda index: -np.ptp(self._arcs[index].points, axis=0).max()):
            kept, other = sorted(found[self._owners[index]].tolist(), key=lambda group: -len(groups[group]))
            members, total = groups[kept] + groups[other], pulls[kept] + pulls[other]
            turns = np.angle(np.exp(4j * self._directions[members]) * total.conjugate()) / 4
            if kept != other and np.abs(turns).max() < _MAX_TURN:
                found[groups.pop(other)], groups[kept], pulls[kept] = kept, members, total
        self._directions = np.angle(pulls[found]) / 4
        return found

    def _find_lead(self, arc: Arc) -> int:
        """Return the owner whose direction an arc takes."""
        return max(arc.owners, key=self._areas.__getitem__)

    def _fit(self, index: int, level: int) -> Walls:
        arc, key = self._arcs[index], (index, min(level, _Level.TRACED))
        if key not in self._fits:
            samples, ends = sample_outline(arc.points) @ self._metric, arc.points[[0, -1]] @ self._metric
            if arc.is_on_border or level >= _Level.TRACED:
                self._fits[key] = trace_walls(samples, ends, self._tolerance)
            else:
                area = self._areas[arc.owners].min()
                if (ends[0] == ends[1]).all() and (inside := shapely.Polygon(arc.points).area) > _MIN_HOLE * area:
                    area = min(area, inside)  # a courtyard has walls of its own size
                cost = _MIN_WALL_COST + _WALL_COST_PER_PIXEL * area
                self._fits[key] = square_walls(samples, ends, self._directions[self._find_lead(arc)], cost / 2.5**level)
        return self._fits[key]

    def _find_normals(self, walls: Walls, leads: np.ndarray) -> np.ndarray:
        """Return each wall's normal. A group's direction is fitted again, to all its square walls."""
        *_, xx, xy, yy = walls.moments.T
        axes, groups = xx - yy + 2j * xy, self._groups[leads]  # the angle of an axis is twice its wall's
        signs = np.select([walls.kinds == FREE, walls.kinds == ACROSS], [0, -1], 1)
        pooled = np.bincount(groups, signs * axes.real) + 1j * np.bincount(groups, signs * axes.imag)
        pooled = pooled[groups] + np.exp(2j * self._directions[leads])  # which decides only for the smallest
        angles = np.angle(np.where(signs, signs * pooled, axes)) / 2
        return np.column_stack((-np.sin(angles), np.cos(angles)))

    def _place_arcs(self) -> list[np.ndarray]:
        """Return the points of each arc, at the objects' present levels."""
        levels, lines = self._levels[self._owners].max(1), list(self._lines)
        if not len(fitted := np.flatnonzero(levels < _Level.KEPT)):
            return lines
        fits = [self._fit(index, levels[index]) for index in fitted.tolist()]
        walls = Walls(*(np.concatenate(parts) for parts in zip(*(vars(each).values() for each in fits), strict=True)))
        arc_of_wall = fitted.repeat([len(each.kinds) for each in fits])
        # The corners are the nodes, and then those inside each arc.
        chains, count = [], len(self._nodes)
        for (first, last), each in zip(self._ends[fitted].tolist(), fits, strict=True):
            chains.append(np.array([first, *range(count, count + len(each.kinds) - 1), last]))
            count += len(each.kinds) - 1
        anchors = np.concatenate([self._nodes @ self._metric, *(each.corners[1:-1] for each in fits)])
        ends = np.concatenate([np.column_stack((chain[:-1], chain[1:])) for chain in chains])
        is_pinned = np.isin(np.arange(count), self._ends[levels >= _Level.TRACED_BETWEEN_NODES])
        normals = self._find_normals(walls, np.array([self._find_lead(self._arcs[index]) for index in arc_of_wall]))
        is_on_border = np.array([arc.is_on_border for arc in self._arcs])[arc_of_wall]
        chords = anchors[ends[:, 1]] - anchors[ends[:, 0]]
        is_dot = walls.moments[:, 0] < 2  # one sample has no direction of its own
        turned = chords[:, ::-1] * (-1, 1) / np.hypot(*chords.T).clip(1e-9)[:, None]
        normals = np.where((is_dot & (walls.kinds == FREE))[:, None], turned, normals)
        weights = np.array([np.where(is_on_border, _SQUARE_WEIGHT, walls.moments[:, 0] / 2), walls.kinds != FREE])
        weights[1] *= _SQUARE_WEIGHT

        merged, is_short = np.arange(count), np.zeros(len(ends), bool)
        may_merge = (levels[arc_of_wall] < _Level.TRACED) & ~is_pinned[ends].any(1)
        while True:
            corners = _place_corners(anchors, is_pinned, merged[ends], normals, walls, weights * ~is_short)[merged]
            lengths = ((corners[ends[:, 1]] - corners[ends[:, 0]]) * chords).sum(1) / np.hypot(*chords.T).clip(1e-9)
            if not (found := may_merge & ~is_short & (lengths < _MIN_WALL_LENGTH)).any():
                break
            is_short |= found
            components = _join_nodes(count, ends[is_short])
            merged = np.unique(components, return_index=True)[1][components]
        corners = (corners @ np.linalg.inv(self._metric)).round(3).clip(0, self._shape[::-1])
        corners[np.flatnonzero(is_pinned)] = self._nodes[is_pinned[: len(self._nodes)]]
        for index, chain in zip(fitted, chains, strict=True):
            lines[index] = corners[chain]
        return lines

    def _assemble(self, index: int, lines: Sequence[np.ndarray]) -> shapely.Polygon:
        """Return an object's polygon, without the holes that have collapsed. It is empty if its outer ring has."""
        rings = []
        for ring in self._rings[index]:
            points = np.concatenate(
                [lines[arc][::-1][1:] if is_reversed else lines[arc][1:] for arc, is_reversed in ring]
            )
            rings.append(points[(points != np.concatenate((points[-1:], points[:-1]))).any(1)])
        holes = [ring for ring in rings[1:] if len(ring) >= 3]
        return shapely.Polygon(rings[0], holes) if len(rings[0]) >= 3 else shapely.Polygon()

    def _find_faults(self, polygons: np.ndarray, changed: np.ndarray) -> np.ndarray:
        """Tell which objects must go to a higher level. Only those at the indices ``changed`` can have a new fault."""
        is_faulty, levels = np.zeros(len(polygons), bool), self._levels
        is_faulty[changed] = ~shapely.is_valid(polygons[changed]) | shapely.is_empty(polygons[changed])
        valid = changed[~is_faulty[changed]]
        common = shapely.area(shapely.intersection(polygons[valid], self._raw[valid]))
        shifts = (shapely.bounds(polygons[valid]) - shapely.bounds(self._raw[valid])) * (-1, -1, 1, 1)
        union = shapely.area(polygons[valid]) + self._areas[valid] - common
        is_faulty[valid] = (common < MIN_IOU * union) | (shifts.max(1) > _MAX_SHIFT)
        sound = np.where(is_faulty, np.array(None), polygons)
        first, second = shapely.STRtree(sound).query(sound[changed])
        first, second = (each[changed[first] != second] for each in (changed[first], second))
        overlap = shapely.relate_pattern(sound[first], sound[second], 'T********')
        for one, other in ((first[overlap], second[overlap]), (second[overlap], first[overlap])):
            is_faulty[one[levels[one] <= levels[other]]] = True
        return is_faulty & (levels < _Level.KEPT)

    def solve(self) -> tuple[np.ndarray, dict[bytes, np.ndarray]]:
        """Return the objects' polygons, and the points of the arcs by their keys."""
        movable, polygons = np.flatnonzero(~self._is_fixed), self._polygons.copy()
        is_faulty = np.zeros(len(polygons), bool)
        while True:
            lines, previous = self._place_arcs(), polygons.copy()
            polygons[movable] = [self._assemble(index, lines) for index in movable.tolist()]
            is_faulty = self._find_faults(
                polygons, np.flatnonzero(is_faulty | ~shapely.equals_exact(polygons, previous))
            )
            if not is_faulty.any():
                is_needed = ~self._is_fixed[self._owners].all(1)
                return polygons, {
                    arc.key: line for arc, line, use in zip(self._arcs, lines, is_needed, strict=True) if use
                }
            self._levels[is_faulty] += 1


def regularize(
    rows: Iterable[tuple[list[Region], float]],
    shape: Sequence[int],
    to_metres: np.ndarray | None = None,
    tolerance: float = 0,
) -> Iterator[list[Region]]:
    """Yield batches of regions with squared outlines. They are valid, never overlap, and keep :data:`MIN_IOU`.

    Args:
        rows: What :func:`polygonize_rows` yields without simplifying. An object waits until all around it are known.
        shape: The map's height and width.
        to_metres: The (2, 2) matrix that takes a column and a row to metres, in which the angles are right.
        tolerance: How far the outline of a round or irregular object may move, in pixels. The default is under one.
    """
    metric = np.eye(2) if to_metres is None else to_metres.T / abs(np.linalg.det(to_metres)) ** 0.5
    objects: list[_Object] = []
    lines: dict[bytes, np.ndarray] = {}
    solved_up_to = 0.0
    for regions, horizon in rows:
        objects += [_Object(region, outline := region.outline(), outline) for region in regions]
        if horizon <= solved_up_to or not objects:
            continue
        raw, is_written = np.array([each.raw for each in objects]), np.array([each.is_written for each in objects])
        _, tops, _, bottoms = shapely.bounds(raw).T
        is_waiting = bottoms + _MAX_SHIFT >= horizon
        is_fixed = is_written | is_waiting
        if np.count_nonzero(~is_fixed) < (_MIN_BATCH if horizon < math.inf else 1):
            continue
        polygons, lines = _Batch(objects, is_fixed, lines, shape, metric, tolerance or _TRACING_TOLERANCE).solve()
        is_ready, solved_up_to = ~is_fixed, horizon
        # A neighbour of one that waits is squared again with it.
        is_ready[shapely.STRtree(raw).query(raw[is_waiting], 'intersects')[1]] = False
        for each, polygon, is_done in zip(objects, polygons, is_written | is_ready, strict=True):
            each.polygon, each.is_written = polygon, is_done
        yield [replace(objects[index].region, shape=polygons[index]) for index in np.flatnonzero(is_ready)]
        is_near = bottoms + 2 * _MAX_SHIFT >= tops[~(is_written | is_ready)].min(initial=math.inf).clip(max=horizon)
        objects = [each for each, is_kept in zip(objects, is_near, strict=True) if is_kept]
