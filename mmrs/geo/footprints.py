"""Finding the rasters whose footprints overlap."""

from collections.abc import Sequence

import numpy as np
import shapely

from .pixel_grid import DEGREES, PixelGrid

_EDGE_TOLERANCE = 0.6  # pixels; neighbours that share no more than an edge or one row do not overlap


class Footprints:
    """A spatial index of the footprints of pixel grids. A grid without a location overlaps nothing."""

    def __init__(self, grids: Sequence[PixelGrid]) -> None:
        systems = {crs.wkt: crs for grid in grids if grid.has_coordinates and (crs := grid.world_crs)}
        self._crs = next(iter(systems.values()), None) if len(systems) < 2 else DEGREES
        self._near: float | None = None  # the first footprint's x, so that neighbours meet at the antimeridian
        self._footprints = np.array([self._make_footprint(grid) for grid in grids], object)
        self._tree = shapely.STRtree(self._footprints)

    def _make_footprint(self, grid: PixelGrid) -> shapely.Geometry | None:
        if not grid.has_location:
            return None
        outline = grid.outline_in(self._crs, -min(_EDGE_TOLERANCE, min(grid.shape) / 4), self._near)
        if outline is not None and self._near is None:
            self._near = outline.bounds[0]
        return outline if outline is None or outline.is_valid else outline.convex_hull

    def overlapping(self, grid: PixelGrid, min_overlap: float = 0) -> list[int]:
        """Return the indices of the grids that overlap ``grid``.

        The overlap must exceed ``min_overlap``, as a fraction of the smaller footprint.
        """
        outline = self._make_footprint(grid)
        hits = np.sort(self._tree.query(outline, 'intersects'))
        if min_overlap and len(hits):
            others = self._footprints[hits]
            shared = shapely.area(shapely.intersection(outline, others))
            hits = hits[shared > min_overlap * np.minimum(shapely.area(outline), shapely.area(others))]
        return hits.tolist()

    def groups(self) -> list[list[int]]:
        """Return the grids' indices, grouped into the connected components of the overlap graph."""
        seen = np.zeros(len(self._footprints), bool)
        groups = []
        for first in range(len(seen)):
            group, reached = [], np.array([first])
            while len(reached := reached[~seen[reached]]):
                seen[reached] = True
                group += reached.tolist()
                reached = np.unique(self._tree.query(self._footprints[reached], 'intersects')[1])
            if group:
                groups.append(sorted(group))
        return groups
