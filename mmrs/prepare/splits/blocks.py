"""Cutting scenes into spatial blocks by their labels, if there are too few scenes to assign whole.

Each block becomes a scene of its own, so no window can see two splits.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import shapely
from affine import Affine
from rasterio.windows import Window, intersect

from ...common.limits import IGNORE
from ...geo.measure import value_counts
from ...geo.pixel_grid import PixelGrid, transform_points, transform_shapes
from ...geo.raster import window_strips
from ...geo.warping import Warper
from ..plan import SceneSource
from .block_search import Rect, choose_blocks

MIN_SIDE_TO_CUT = 128  # pixels on the longer side
_NUM_CELLS = 32  # the number of cells along the labelled area's longer side; the gap between splits is one cell
_MIN_CELL_SIZE = 8  # pixels
_MIN_BLOCK_SIZE = 32  # pixels
_MARGIN = 512  # the margin of unlabelled pixels that a block keeps around its labels
Box = tuple[float, float, float, float]  # left, top, right, bottom


def _read_labelled_strips(scene: SceneSource, window: Window) -> Iterator[tuple[Window, np.ndarray]]:
    """Yield the window and labels of each strip that has any labels. The image's nodata pixels are ignored."""
    with scene.image.open() as imagery, scene.labels['full'].open(imagery.grid, str(scene.image)) as read:
        for strip in window_strips(window):
            labels = read(strip, Counter())
            if labels.min() != IGNORE and imagery.may_have_nodata:
                labels[~imagery.read(strip)[1]] = IGNORE
            if labels.min() != IGNORE:
                yield strip, labels


@dataclass
class CountedScene:
    """A scene with the pixel count of each class, taken before anything is written."""

    source: SceneSource
    grid: PixelGrid
    counts: np.ndarray  # by class
    extent: Window  # the bounding box of its labels

    @classmethod
    def count(cls, source: SceneSource, grid: PixelGrid, num_classes: int) -> 'CountedScene':
        counts = np.zeros(num_classes, np.int64)
        rows, columns = np.zeros(grid.height, bool), np.zeros(grid.width, bool)
        for strip, labels in _read_labelled_strips(source, grid.whole):
            counts += value_counts(labels)[:num_classes]
            rows[strip.toslices()[0]] = labels.min(1) != IGNORE
            columns |= labels.min(0) != IGNORE
        if not counts.any():
            return cls(source, grid, counts, grid.whole)
        (top, bottom), (left, right) = (np.flatnonzero(axis)[[0, -1]].tolist() for axis in (rows, columns))
        return cls(source, grid, counts, Window(left, top, right + 1 - left, bottom + 1 - top))


def _pixel_transform(source: PixelGrid, target: PixelGrid) -> Affine:
    """Return the transform from one grid's pixels to another's. Across CRSs it is a close approximation."""
    if source is target:
        return Affine.identity()
    corners = Warper(target, source).to_source_pixels(np.array([(0, 0), (source.width, 0), (0, source.height)]))
    assert corners is not None  # the scenes overlap
    origin, right, down = corners
    x_step, y_step = (right - origin) / source.width, (down - origin) / source.height
    return Affine(x_step[0], y_step[0], origin[0], x_step[1], y_step[1], origin[1])


def _total_bounds(windows: Sequence[Window], transforms: Sequence[Affine]) -> Box:
    """Return the box, in whole pixels, around the windows after each has been transformed."""
    boxes = [
        transform_shapes(
            shapely.box(window.col_off, window.row_off, window.col_off + window.width, window.row_off + window.height),
            transform,
        )
        for window, transform in zip(windows, transforms, strict=True)
    ]
    left, top, right, bottom = shapely.total_bounds(boxes).round(3).tolist()
    return math.floor(left), math.floor(top), math.ceil(right), math.ceil(bottom)


def _window_within(box: Box, to_scene: Affine, grid: PixelGrid) -> Window | None:
    """Return the scene's window inside a box in its group's pixels, or None. A rotated scene loses some edge pixels."""
    left, top, right, bottom = box
    corners = transform_points([(left, top), (right, top), (right, bottom), (left, bottom)], to_scene)
    (_, left, right, _), (_, top, bottom, _) = np.sort(corners, 0).T.round(3)
    if to_scene.b or to_scene.d:
        outline = shapely.Polygon(corners).buffer(0.01)
        while not outline.covers(shapely.box(left, top, right, bottom)) and right - left > 1 and bottom - top > 1:
            inset = (right - left) / 20, (bottom - top) / 20
            left, right, top, bottom = left + inset[0], right - inset[0], top + inset[1], bottom - inset[1]
    left, top = max(0, math.ceil(left)), max(0, math.ceil(top))
    right, bottom = min(grid.width, math.floor(right)), min(grid.height, math.floor(bottom))
    return Window(left, top, right - left, bottom - top) if left < right and top < bottom else None


def _cell_edges(start: float, end: float, limits: tuple[float, float], cell_size: int) -> list[float]:
    """Return the cell edges from ``start`` to ``end``. A range too short to cut is first widened, within ``limits``."""
    shortfall = max(0, MIN_SIDE_TO_CUT - (end - start))
    start = max(limits[0], min(start - shortfall // 2, limits[1] - MIN_SIDE_TO_CUT))
    end = min(limits[1], max(end, start + MIN_SIDE_TO_CUT))
    return [*np.arange(start, end, cell_size).tolist(), end]


class _SceneGroup:
    """Overlapping scenes, with a histogram of their labels in coarse cells on the first scene's pixel grid."""

    def __init__(self, scenes: Sequence[CountedScene]) -> None:
        self.scenes = scenes
        to_group = [_pixel_transform(scene.grid, scenes[0].grid) for scene in scenes]
        self._to_scenes = [~transform for transform in to_group]
        self.bounds = left, top, right, bottom = _total_bounds([scene.grid.whole for scene in scenes], to_group)
        labelled = _total_bounds([scene.extent for scene in scenes], to_group)
        self.cell_size = max(
            _MIN_CELL_SIZE, math.ceil(max(labelled[2] - labelled[0], labelled[3] - labelled[1]) / _NUM_CELLS)
        )
        self.min_side = max(3, math.ceil(_MIN_BLOCK_SIZE / self.cell_size))
        if max(right - left, bottom - top) < MIN_SIDE_TO_CUT:
            self._rows, self._columns = [top, bottom], [left, right]
            self.counts = np.sum([scene.counts for scene in scenes], 0)[None, None]
            return
        self._columns = _cell_edges(labelled[0], labelled[2], (left, right), self.cell_size)
        self._rows = _cell_edges(labelled[1], labelled[3], (top, bottom), self.cell_size)
        self.counts = np.zeros((len(self._rows) - 1, len(self._columns) - 1, len(scenes[0].counts)), np.int64)
        for scene, transform in zip(scenes, to_group, strict=True):
            self._count(scene, transform)

    def _count(self, scene: CountedScene, to_group: Affine) -> None:
        extent = _total_bounds([scene.extent], [to_group])
        cells = {
            (row, column): window
            for row, (top, bottom) in enumerate(pairwise(self._rows))
            if top < extent[3] and extent[1] < bottom
            for column, (left, right) in enumerate(pairwise(self._columns))
            if left < extent[2] and extent[0] < right
            if (window := _window_within((left, top, right, bottom), ~to_group, scene.grid))
        }
        for strip, labels in _read_labelled_strips(scene.source, scene.extent):
            for cell, window in cells.items():
                top, left = window.row_off - strip.row_off, window.col_off - strip.col_off
                part = labels[max(0, top) : max(0, top + window.height), max(0, left) : max(0, left + window.width)]
                if part.size:
                    self.counts[cell] += value_counts(part)[: len(scene.counts)]

    def _find_islands(self, rect: Rect) -> list[Rect]:
        """Split a rectangle into islands: its labelled parts that have a wide unlabelled stretch between them."""
        labelled = self.counts[rect.top : rect.bottom, rect.left : rect.right].any(2)
        if not labelled.any():
            return []
        rows = (rect.top + np.flatnonzero(labelled.any(1))).tolist()
        columns = (rect.left + np.flatnonzero(labelled.any(0))).tolist()
        rect = replace(rect, top=rows[0], bottom=rows[-1] + 1, left=columns[0], right=columns[-1] + 1)
        for before, after in pairwise(rows):
            if (after - before - 1) * self.cell_size >= 2 * _MARGIN:
                upper, lower = replace(rect, bottom=before + 1), replace(rect, top=after)
                return self._find_islands(upper) + self._find_islands(lower)
        for before, after in pairwise(columns):
            if (after - before - 1) * self.cell_size >= 2 * _MARGIN:
                left, right = replace(rect, right=before + 1), replace(rect, left=after)
                return self._find_islands(left) + self._find_islands(right)
        return [rect]

    def _island_boxes(self, rect: Rect) -> Iterator[Box]:
        """Yield each island's box in pixels, with a margin of ``_MARGIN`` that stays within the rectangle."""
        # The outermost cells extend to the group's edges.
        rows = [self.bounds[1], *self._rows[1:-1], self.bounds[3]]
        columns = [self.bounds[0], *self._columns[1:-1], self.bounds[2]]
        for island in self._find_islands(rect):
            yield (
                max(columns[rect.left], self._columns[island.left] - _MARGIN),
                max(rows[rect.top], self._rows[island.top] - _MARGIN),
                min(columns[rect.right], self._columns[island.right] + _MARGIN),
                min(rows[rect.bottom], self._rows[island.bottom] + _MARGIN),
            )

    def cut_scenes(self, rects: Sequence[Rect]) -> Iterator[SceneSource]:
        """Yield the group's scenes, cut along the rectangles."""
        if len(rects) == 1:
            yield from (replace(scene.source, split=rects[0].split) for scene in self.scenes)
            return
        boxes = sorted((box, rect.split) for rect in rects for box in self._island_boxes(rect))
        for scene, to_scene in zip(self.scenes, self._to_scenes, strict=True):
            for box, split in boxes:
                window = _window_within(box, to_scene, scene.grid)
                if window == scene.grid.whole:
                    yield replace(scene.source, split=split)
                elif (
                    window
                    and min(window.width, window.height) >= min(_MIN_CELL_SIZE, *scene.grid.shape)
                    and intersect(window, scene.extent)
                ):
                    yield scene.source.cut(window, split)


@dataclass
class Blocks:
    """The result of cutting scenes into blocks."""

    scenes: list[SceneSource]
    counts: dict[str, np.ndarray]  # each split's pixel count of each class
    gap: int  # the narrowest gap between splits, in pixels; 0 if no scene was cut


def cut_into_blocks(scene_groups: Sequence[Sequence[CountedScene]], fractions: dict[str, float]) -> Blocks:
    """Cut groups of overlapping scenes into blocks for each split. The scenes of a group share the same cuts."""
    groups = [_SceneGroup(scenes) for scenes in scene_groups]
    histograms = [group.counts for group in groups]
    rects = choose_blocks(histograms, [group.min_side for group in groups], fractions)
    counts = {split: np.zeros(histograms[0].shape[2], np.int64) for split in ('train', *fractions)}
    for rect in rects:
        counts[rect.split] += rect.crop(histograms).sum((0, 1))
    scenes: list[SceneSource] = []
    gaps = []
    for index, group in enumerate(groups):
        group_rects = [rect for rect in rects if rect.histogram_index == index]
        scenes += group.cut_scenes(group_rects)
        if len(group_rects) > 1:
            gaps.append(group.cell_size)
    return Blocks(scenes, counts, min(gaps, default=0))
