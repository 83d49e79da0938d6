"""``--polygons``: a map's regions and objects, with only some classes, simplified or squared."""

import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import shapely
from rasterio.windows import Window

from ..checkpoints.card import ModelCard
from ..common.errors import InputError, format_list
from ..common.limits import IGNORE
from ..geo.measure import pixels_to_metres, value_counts
from ..geo.outlines import Spool
from ..geo.pixel_grid import PixelGrid
from ..geo.polygonize import POLYGON_BLOCK, LabelBlock, Region, polygonize, polygonize_rows
from ..geo.regularize import regularize
from ..geo.vectors import explode
from ..matching.classes import Classes, select_classes
from .options import PredictOptions

_TILE = 2048  # the side of the tiles in which the other classes are fitted around squared outlines, in pixels
_MIN_REST_AREA = 0.01  # pixels; a smaller remnant is a rounding error

BlockReader = Callable[[int], Iterable[LabelBlock]]  # takes a block's side, and yields the map row by row


@dataclass(frozen=True)
class PolygonClasses:
    """The indices of the classes that get polygons, and of those among them whose outlines are squared."""

    written: Sequence[int]
    squared: Sequence[int]

    @classmethod
    def choose(cls, card: ModelCard, options: PredictOptions) -> 'PolygonClasses':
        everything = list(range(len(card.classes)))
        written = select_classes('--only', options.only, Classes('The model', card.classes, card.codes)) or everything
        if not options.regularize:
            return cls(written, [])
        foreground = [index for index in written if card.classes[index].casefold() != 'background']
        squared = [index for index in written if index in card.objects] if card.objects else foreground
        if not squared or not (card.objects or options.only or len(squared) == 1):
            known = format_list(card.classes[index] for index in card.objects or everything)
            raise InputError(f'--regularize needs classes to square. Name them with --only, from: {known}.')
        return cls(written, squared)


def _keep_classes(block: LabelBlock, classes: Collection[int]) -> LabelBlock:
    lut = np.full(256, IGNORE, np.uint8)
    lut[list(classes)] = list(classes)
    return replace(block, labels=lut[block.labels])


def _fill_in(block: LabelBlock, classes: Collection[int]) -> LabelBlock:
    """Return a block without its surroundings, in which the nearest other class takes the place of ``classes``."""
    from scipy.ndimage import distance_transform_edt  # slow to import, and seldom needed

    labels = block.labels[1:-1, 1:-1]
    others = [label for label in np.flatnonzero(value_counts(labels)[:IGNORE]).tolist() if label not in classes]
    is_filled, nearest = np.isin(labels, list(classes)), np.uint8(others[0] if others else IGNORE)
    if len(others) > 1 and is_filled.any():
        indices = distance_transform_edt(~np.isin(labels, others), return_distances=False, return_indices=True)
        nearest = labels[tuple(indices)]
    filled = np.pad(np.where(is_filled, nearest, labels), 1, constant_values=IGNORE)
    return replace(block, labels=filled, confidence=np.where(is_filled, np.nan, block.confidence), objects=None)


class _SquaredOutlines:
    """The polygons that have been squared, in a temporary file."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._batches: list[tuple[tuple[float, ...], int, int]] = []  # the bounds, and the place in the spool

    def add(self, regions: list[Region]) -> None:
        collection = shapely.geometrycollections([region.outline() for region in regions])
        data = shapely.to_wkb(collection)
        self._batches.append((collection.bounds, self._spool.append(data), len(data)))

    def find(self, window: Window) -> np.ndarray:
        """Return the polygons whose bounds reach a window."""
        (top, bottom), (left, right) = window.toranges()
        near = [self._spool.read(*place) for bounds, *place in self._batches if bounds[1] < bottom and top < bounds[3]]
        polygons = shapely.get_parts(shapely.from_wkb(np.array(near, object)))
        return polygons[shapely.STRtree(polygons).query(shapely.box(left, top, right, bottom))]


def _subtract(regions: list[Region], polygons: np.ndarray) -> list[Region]:
    """Return what is left of the regions around the polygons. Each part has its region's confidence."""
    tree, outlines = shapely.STRtree(polygons), np.array([region.outline() for region in regions])
    for index, outline in enumerate(outlines):
        if len(hits := tree.query(outline)):
            outlines[index] = outline.difference(shapely.union_all(polygons[hits]))
    return [
        replace(regions[index], shape=part)
        for part, index in zip(*explode(outlines), strict=True)
        if part.area >= _MIN_REST_AREA
    ]


def _select(batches: Iterable[list[Region]], classes: Collection[int]) -> Iterator[list[Region]]:
    return ([region for region in regions if region.label in classes] for regions in batches)


def trace_polygons(
    read_blocks: BlockReader, grid: PixelGrid, classes: PolygonClasses, tolerance: float, folder: Path
) -> Iterator[list[Region]]:
    """Yield a map's polygons in batches. ``tolerance`` is in pixels, and temporary files go to ``folder``."""
    if not classes.squared:
        # An outline is simplified only where there are polygons on both its sides.
        blocks = (each if tolerance else _keep_classes(each, classes.written) for each in read_blocks(POLYGON_BLOCK))
        yield from _select(polygonize(blocks, tolerance, folder), classes.written)
        return
    to_metres = np.array(pixels_to_metres(grid).column_vectors[:2]).T if grid.is_georeferenced else None
    rows = polygonize_rows((_keep_classes(each, classes.squared) for each in read_blocks(POLYGON_BLOCK)), folder)
    others = set(classes.written) - set(classes.squared)
    with tempfile.TemporaryFile(dir=folder) as file:
        squared = _SquaredOutlines(Spool(file))
        for regions in filter(None, regularize(rows, grid.shape, to_metres, tolerance)):
            if others:
                squared.add(regions)
            yield regions
        for block in read_blocks(_TILE) if others else ():
            near = squared.find(block.window)
            for regions in filter(None, _select(polygonize([_fill_in(block, classes.squared)], tolerance), others)):
                yield _subtract(regions, near)
