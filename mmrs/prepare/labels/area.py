"""Limiting labels to ``--area``, the polygons inside which they are complete."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rasterio.windows import Window

from ...common.limits import IGNORE
from ...geo.pixel_grid import PixelGrid
from ...geo.vectors import VectorIndex
from ...sources.area import Area, read_area
from ...sources.cache_key import cache_key, file_key
from ...sources.discovery import InputFile
from ...sources.records import record_vectors
from .interface import LabelReader, LabelRequest, LabelSource


@dataclass(frozen=True)
class ClippedLabels:
    """An image's labels, with every pixel outside the area's polygons ignored."""

    labels: LabelSource
    shapes: VectorIndex
    shapes_key: str  # the cache key of the area's file
    shapes_record: str

    @property
    def cache_key(self) -> str:
        return f'{self.labels.cache_key} within {self.shapes_key}'

    @property
    def record(self) -> object:
        return self.labels.record, self.shapes_record

    @contextmanager
    def open(self, grid: PixelGrid, name: str) -> Iterator[LabelReader]:
        area = Area(self.shapes, grid, name)
        with self.labels.open(grid, name) as read_labels:

            def read(window: Window, tally: Counter[str]) -> np.ndarray:
                outside = ~area.mask(window)
                if outside.all():
                    return np.full(outside.shape, IGNORE, np.uint8)
                labels = read_labels(window, tally)
                labels[outside] = IGNORE
                return labels

            yield read


def clip_to_area(
    path: Path, sources: dict[InputFile, LabelSource], request: LabelRequest
) -> dict[InputFile, LabelSource]:
    """Limit each image's labels to the polygons in ``path``."""
    shapes = read_area(path, request.options.encoding, request.options.layer)
    grids = {image: request.grids[image] for image in sources if image in request.grids}
    if ungeoreferenced := [image for image, grid in grids.items() if not grid.is_georeferenced]:
        request.diagnostics.problems.add(
            '{files} [has|have] no CRS, so --area cannot be placed on [it|them]. Georeference [it|them].',
            *ungeoreferenced,
        )
    elif grids and not any(shapes.intersects(grid) for grid in grids.values()):
        request.diagnostics.problems.add(f'No polygon of --area {path} lies on any image. Check the CRS of both.')
    keys = file_key(path), cache_key((record_vectors(path), sorted(request.options.layer)))
    return {image: ClippedLabels(labels, shapes, *keys) for image, labels in sources.items()}
