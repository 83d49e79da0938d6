"""Labels from drawn shapes. Vector files and annotation tools all end here, and so give the same pixels."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import shapely
from affine import Affine
from rasterio.features import rasterize
from rasterio.windows import Window

from ...common.errors import InputError, listing
from ...common.files import fingerprint
from ...geo.measure import pixels_to_metres
from ...geo.pixel_grid import PixelGrid, moved
from ...geo.vectors import single_parts
from ..class_file import ClassEntry
from ..pairing import UserFile
from .interface import LabelReader, LabelRequest, Labels, LabelSource
from .shape_classes import classify_shapes

# Gives the shapes that lie on a grid or within a margin of pixels, in its pixels, and each one's class number.
ShapeFinder = Callable[[PixelGrid, float], tuple[np.ndarray, np.ndarray]]
_FARTHEST = 1e7  # pixels; past this, a coordinate is damage


@dataclass(frozen=True)
class ShapeLabels:
    """A pixel takes the last shape that holds its centre, or else ``fill``.

    Args:
        line_width: Of lines and points, in metres, or in pixels on an image without a CRS. None leaves them out.
    """

    fingerprint: str
    find: ShapeFinder
    fill: int
    line_width: float | None = None

    def _areas(self, grid: PixelGrid) -> tuple[np.ndarray, np.ndarray]:
        to_metres = pixels_to_metres(grid) if self.line_width and grid.is_placed else Affine.identity()
        pixel_sides = np.linalg.svd(np.array(to_metres.column_vectors[:2]), compute_uv=False)
        shapes, numbers = self.find(grid, (self.line_width or 0) / pixel_sides.min())
        shapes, owners = single_parts(shapes)
        numbers, is_thin = numbers[owners], shapely.get_dimensions(shapes) < 2
        if not self.line_width:
            return shapes[~is_thin], numbers[~is_thin]
        # Narrower than a pixel, it would miss most centres. Left as it is, it takes the pixels that it runs through.
        if self.line_width >= pixel_sides.max():
            is_point = shapely.get_dimensions(shapes) == 0
            if self.line_width < 2**0.5 * pixel_sides.max():
                is_thin &= ~is_point
            shapes[is_thin] = moved(shapely.buffer(moved(shapes[is_thin], to_metres), self.line_width / 2), ~to_metres)
        return shapes, numbers

    @contextmanager
    def open(self, grid: PixelGrid, name: str) -> Iterator[LabelReader]:
        shapes, numbers = self._areas(grid)
        # Rounded, so that an edge through a pixel's centre falls alike whichever way its numbers came.
        tree = shapely.STRtree(shapely.transform(shapes, lambda points: points.round(5)))

        def read(window: Window, tally: Counter[str]) -> np.ndarray:
            left, top = window.col_off, window.row_off
            hits = np.sort(tree.query(shapely.box(left, top, left + window.width, top + window.height)))
            labels = np.full((window.height, window.width), self.fill, np.uint8)
            if len(hits):
                drawn = zip(tree.geometries[hits], numbers[hits].tolist(), strict=True)
                rasterize(drawn, out=labels, transform=Affine.translation(left, top))
            return labels

        yield read


def check_thin_shapes(shapes_by_file: Sequence[tuple[Path, np.ndarray]], request: LabelRequest) -> None:
    """Lines and points have no area until --line-width gives them one."""
    if request.options.line_width:
        return
    dimensions = [(path, shapely.get_dimensions(shapes)) for path, shapes in shapes_by_file]
    thin = Counter[Path]()
    for path, found in dimensions:
        thin += Counter({path: int(np.sum(found < 2))})
    remedy = 'Give their width with --line-width, in metres (in pixels, on images without a CRS).'
    if thin and not any(np.any(found == 2) for _, found in dimensions):
        raise InputError(f'{listing(thin, 4)} holds no polygons, only lines or points. {remedy}')
    if thin:
        count = sum(thin.values())
        request.findings.warnings.add(f'{count:,} lines or points in {{files}} were left out. {remedy}', *thin)


def corners(numbers: object) -> np.ndarray:
    """(N, 2) from pairs, or from x, y, x, y and so on. Anything else raises ValueError or TypeError."""
    points = np.array(numbers, float).reshape(-1, 2)
    if not (np.abs(points) < _FARTHEST).all():
        raise ValueError('a coordinate is not a number of pixels')
    return points


def polygon(points: np.ndarray) -> shapely.Polygon:
    """Tools leave stray polygons of one or two corners, which enclose nothing."""
    return shapely.Polygon(points) if len(points) >= 3 else shapely.Polygon()


@dataclass
class Annotations:
    """What a tool drew on one image, in its pixels."""

    path: Path | None
    shapes: list[shapely.Geometry] = field(default_factory=list)
    classes: list[ClassEntry] = field(default_factory=list)
    boxes: int = 0  # how many of the shapes are a detector's boxes, for want of an outline

    def add(self, shape: shapely.Geometry, entry: ClassEntry) -> None:
        if not shape.is_empty:
            self.shapes.append(shape)
            self.classes.append(entry)


def _check_boxes(drawings: Sequence[Annotations], request: LabelRequest) -> None:
    boxed = [drawing.path for drawing in drawings if drawing.boxes]
    count = sum(drawing.boxes for drawing in drawings)
    if count and count >= sum(len(drawing.shapes) for drawing in drawings):
        raise InputError(
            f'{listing(dict.fromkeys(boxed), 3)} holds only boxes, as for detection, and no outlines. '
            'Export the labels for segmentation.'
        )
    if count:
        request.findings.warnings.add(f'{count:,} objects in {{files}} have only a box, which was filled.', *boxed)


def _fixed(shapes: np.ndarray, numbers: np.ndarray) -> ShapeFinder:
    return lambda grid, margin: (shapes, numbers)


def annotation_labels(
    drawings: Mapping[UserFile, Annotations], declared: Sequence[ClassEntry], request: LabelRequest
) -> Labels:
    """``declared`` are the classes that the files list, in order. Others that are drawn follow them."""
    _check_boxes(list(drawings.values()), request)
    by_file: dict[Path, list[shapely.Geometry]] = {}
    for drawing in drawings.values():
        if drawing.path:
            by_file.setdefault(drawing.path, []).extend(drawing.shapes)
    check_thin_shapes([(path, np.array(shapes, object)) for path, shapes in by_file.items()], request)
    drawn = {entry for drawing in drawings.values() for entry in drawing.classes}
    classes = classify_shapes(drawn, declared, listing(by_file, 3), request)
    width = request.options.line_width
    sources: dict[UserFile, LabelSource] = {}
    for image, drawing in drawings.items():
        numbers = np.array([classes.numbers[entry] for entry in drawing.classes], np.uint8)
        digest = hashlib.sha256(numbers.tobytes()).hexdigest()
        identity = repr((drawing.path and fingerprint(drawing.path), digest, classes.fill, width))
        sources[image] = ShapeLabels(identity, _fixed(np.array(drawing.shapes, object), numbers), classes.fill, width)
    return Labels(classes.legend, sources)
