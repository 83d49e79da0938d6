"""Which rasters lie on the same ground."""

from collections.abc import Sequence

import numpy as np
import shapely

from .pixel_grid import PixelGrid, reproject_shapes

_SLIVER = 0.6  # pixels; neighbours that share no more than an edge or one row do not overlap


def _is_located(grid: PixelGrid) -> bool:
    """Without a CRS, a transform that starts at zero is an editor's way to give a scale."""
    return grid.is_georeferenced or (grid.has_transform and (grid.transform.c, grid.transform.f) != (0, 0))


class Footprints:
    """An index of grids by place. Those without a georeference overlap nothing."""

    def __init__(self, grids: Sequence[PixelGrid]) -> None:
        systems = {grid.crs.wkt: grid.crs for grid in grids if grid.crs and grid.has_transform}
        self._crs = next(iter(systems.values()), None) if len(systems) < 2 else 'EPSG:4326'
        self._outlines = np.array([self._outline(grid) for grid in grids], object)
        self._tree = shapely.STRtree(self._outlines)

    def _outline(self, grid: PixelGrid) -> shapely.Geometry | None:
        if not _is_located(grid):
            return None
        outline = reproject_shapes(grid.outline(-min(_SLIVER, min(grid.shape) / 4)), grid.crs, self._crs)
        return outline if outline is None or outline.is_valid else outline.convex_hull

    def overlapping(self, grid: PixelGrid, least_share: float = 0) -> list[int]:
        """The indices of the grids that share ground with this one: more than that share of the smaller of the two."""
        outline = self._outline(grid)
        hits = np.sort(self._tree.query(outline, 'intersects'))
        if least_share and len(hits):
            others = self._outlines[hits]
            shared = shapely.area(shapely.intersection(outline, others))
            hits = hits[shared > least_share * np.minimum(shapely.area(outline), shapely.area(others))]
        return hits.tolist()

    def groups(self) -> list[list[int]]:
        """The indices, gathered so that no two groups share ground."""
        seen = np.zeros(len(self._outlines), bool)
        groups = []
        for first in range(len(seen)):
            group, reached = [], np.array([first])
            while len(reached := reached[~seen[reached]]):
                seen[reached] = True
                group += reached.tolist()
                reached = np.unique(self._tree.query(self._outlines[reached], 'intersects')[1])
            if group:
                groups.append(sorted(group))
        return groups
