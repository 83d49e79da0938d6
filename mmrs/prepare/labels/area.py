"""``--area``: the polygons inside which labels are complete."""

from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely
from rasterio.windows import Window

from ...common.errors import InputError
from ...common.files import fingerprint
from ...common.limits import IGNORE
from ...geo.pixel_grid import PixelGrid
from ...geo.vectors import PlacedShapes
from ..pairing import UserFile
from .interface import LabelReader, LabelRequest, LabelSource
from .shapes import ShapeLabels
from .vector_files import read_layers


@dataclass(frozen=True)
class WithinArea:
    labels: LabelSource
    area: ShapeLabels  # 1 inside, 0 outside

    @property
    def fingerprint(self) -> str:
        return f'{self.labels.fingerprint} within {self.area.fingerprint}'

    @contextmanager
    def open(self, grid: PixelGrid, name: str) -> Iterator[LabelReader]:
        with self.labels.open(grid, name) as read_labels, self.area.open(grid, name) as read_area:

            def read(window: Window, tally: Counter[str]) -> np.ndarray:
                outside = read_area(window, tally) == 0
                if outside.all():
                    return np.full(outside.shape, IGNORE, np.uint8)
                labels = read_labels(window, tally)
                labels[outside] = IGNORE
                return labels

            yield read


def read_area(path: Path, encoding: str | None = None, other_layers: Collection[str] = ()) -> PlacedShapes:
    """``other_layers`` are those of the labels, which may lie in the same file."""
    if not path.is_file():
        raise InputError(f'--area {path}: no such file. Check the path.')
    layers = read_layers(path, encoding)
    layers = [layer for layer in layers if layer.name not in other_layers] or layers
    if not any(np.any(shapely.get_dimensions(layer.shapes) == 2) for layer in layers):
        raise InputError(f'--area {path} holds no polygons. Draw one around the ground that is meant.')
    if path.suffix.lower() == '.gpkg' and len(layers) > 1:
        raise InputError(f'--area {path} has several layers. Save the one with the area as a file of its own.')
    return PlacedShapes([(layer.shapes, layer.crs) for layer in layers], str(path))


def within_area(path: Path, sources: dict[UserFile, LabelSource], request: LabelRequest) -> dict[UserFile, LabelSource]:
    shapes = read_area(path, request.options.encoding, request.options.layer)
    grids = {image: request.grids[image] for image in sources if image in request.grids}
    if unplaced := [image for image, grid in grids.items() if not grid.is_placed]:
        request.findings.problems.add(
            '{files} has no CRS, so --area cannot be placed on it. Georeference it.', *unplaced
        )
    elif grids and not any(shapes.touch(grid) for grid in grids.values()):
        request.findings.problems.add(f'No polygon of --area {path} lies on any image. Check the CRS of both.')

    def find(grid: PixelGrid, margin: float) -> tuple[np.ndarray, np.ndarray]:
        found, _ = shapes.on(grid)
        return found, np.ones(len(found), np.uint8)

    area = ShapeLabels(fingerprint(path), find, fill=0)
    return {image: WithinArea(labels, area) for image, labels in sources.items()}
