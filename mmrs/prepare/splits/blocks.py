"""Counting a scene's labels before anything is written, in order to split by them.

MERGED: Cutting scenes into spatial blocks, where there are too few to split whole.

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
from ...geo.pixel_grid import PixelGrid, reproject_shapes, transform_points, transform_shapes
from ...geo.raster import window_strips
from ..plan import SceneSource
from .block_search import Piece, choose_blocks

SMALLEST_TO_CUT = 128  # pixels on the longer side
_CELLS = 32  # on the longer side of the labelled ground; the gap is one of them
_MIN_CELL = 8
_MIN_BLOCK = 32
_CONTEXT = 512  # unlabelled pixels that a block keeps around its labels
Box = tuple[float, float, float, float]  # left, top, right, bottom


def labelled_strips(scene: SceneSource, window: Window) -> Iterator[tuple[Window, np.ndarray]]:
    """The strips that hold labels, as they will be written. The image is read only if it may lack data."""
    with scene.image.open() as imagery, scene.labels['full'].open(imagery.grid, str(scene.image)) as read:
        for strip in window_strips(window):
            labels = read(strip, Counter())
            if labels.min() != IGNORE and imagery.may_have_nodata:
                labels[~imagery.read(strip)[1]] = IGNORE
            if labels.min() != IGNORE:
                yield strip, labels


@dataclass
class CountedScene:
    source: SceneSource
    grid: PixelGrid
    counts: np.ndarray  # by class
    extent: Window  # that holds all its labels

    @classmethod
    def of(cls, source: SceneSource, grid: PixelGrid, classes: int) -> 'CountedScene':
        counts = np.zeros(classes, np.int64)
        rows, columns = np.zeros(grid.height, bool), np.zeros(grid.width, bool)
        for strip, labels in labelled_strips(source, grid.whole):
            counts += value_counts(labels)[:classes]
            rows[strip.toslices()[0]] = labels.min(1) != IGNORE
            columns |= labels.min(0) != IGNORE
        if not counts.any():
            return cls(source, grid, counts, grid.whole)
        (top, bottom), (left, right) = (np.flatnonzero(axis)[[0, -1]].tolist() for axis in (rows, columns))
        return cls(source, grid, counts, Window(left, top, right + 1 - left, bottom + 1 - top))


def _pixel_transform(source: PixelGrid, target: PixelGrid) -> Affine:
    """From one grid's pixels to another's. Across projections it is fitted, which is close within one scene."""
    if source is target:
        return Affine.identity()
    corners = transform_shapes(shapely.MultiPoint([(0, 0), (source.width, 0), (0, source.height)]), source.transform)
    origin, right, down = shapely.get_coordinates(
        transform_shapes(reproject_shapes(corners, source.crs, target.crs), ~target.transform)
    )
    across, along = (right - origin) / source.width, (down - origin) / source.height
    return Affine(across[0], along[0], origin[0], across[1], along[1], origin[1])


def _bounds(windows: Sequence[Window], transforms: Sequence[Affine]) -> Box:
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
    """The scene's pixels that lie inside a box of the ground. On a rotated scene, some near its edges are lost."""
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


def _cell_edges(start: float, end: float, limits: tuple[float, float], cell: int) -> list[float]:
    """Along the labelled stretch, which is first widened until it is long enough to cut."""
    lacking = max(0, SMALLEST_TO_CUT - (end - start))
    start = max(limits[0], min(start - lacking // 2, limits[1] - SMALLEST_TO_CUT))
    end = min(limits[1], max(end, start + SMALLEST_TO_CUT))
    return [*np.arange(start, end, cell).tolist(), end]


class _Ground:
    """Scenes that share ground, in the pixels of the first, with the counts of their labels in coarse cells."""

    def __init__(self, scenes: Sequence[CountedScene]) -> None:
        self.scenes = scenes
        to_ground = [_pixel_transform(scene.grid, scenes[0].grid) for scene in scenes]
        self._to_scenes = [~transform for transform in to_ground]
        self.bounds = left, top, right, bottom = _bounds([scene.grid.whole for scene in scenes], to_ground)
        labelled = _bounds([scene.extent for scene in scenes], to_ground)
        self.cell = max(_MIN_CELL, math.ceil(max(labelled[2] - labelled[0], labelled[3] - labelled[1]) / _CELLS))
        self.least_side = max(3, math.ceil(_MIN_BLOCK / self.cell))
        if max(right - left, bottom - top) < SMALLEST_TO_CUT:
            self._rows, self._columns = [top, bottom], [left, right]
            self.counts = np.sum([scene.counts for scene in scenes], 0)[None, None]
            return
        self._columns = _cell_edges(labelled[0], labelled[2], (left, right), self.cell)
        self._rows = _cell_edges(labelled[1], labelled[3], (top, bottom), self.cell)
        self.counts = np.zeros((len(self._rows) - 1, len(self._columns) - 1, len(scenes[0].counts)), np.int64)
        for scene, transform in zip(scenes, to_ground, strict=True):
            self._count(scene, transform)

    def _count(self, scene: CountedScene, to_ground: Affine) -> None:
        own = _bounds([scene.extent], [to_ground])
        cells = {
            (row, column): window
            for row, (top, bottom) in enumerate(pairwise(self._rows))
            if top < own[3] and own[1] < bottom
            for column, (left, right) in enumerate(pairwise(self._columns))
            if left < own[2] and own[0] < right
            if (window := _window_within((left, top, right, bottom), ~to_ground, scene.grid))
        }
        for strip, labels in labelled_strips(scene.source, scene.extent):
            for place, window in cells.items():
                top, left = window.row_off - strip.row_off, window.col_off - strip.col_off
                part = labels[max(0, top) : max(0, top + window.height), max(0, left) : max(0, left + window.width)]
                if part.size:
                    self.counts[place] += value_counts(part)[: len(scene.counts)]

    def _islands(self, piece: Piece) -> list[Piece]:
        """The labelled parts of a piece, where wide stretches without labels lie between them."""
        labelled = self.counts[piece.top : piece.bottom, piece.left : piece.right].any(2)
        if not labelled.any():
            return []
        rows = (piece.top + np.flatnonzero(labelled.any(1))).tolist()
        columns = (piece.left + np.flatnonzero(labelled.any(0))).tolist()
        piece = replace(piece, top=rows[0], bottom=rows[-1] + 1, left=columns[0], right=columns[-1] + 1)
        for before, after in pairwise(rows):
            if (after - before - 1) * self.cell >= 2 * _CONTEXT:
                return self._islands(replace(piece, bottom=before + 1)) + self._islands(replace(piece, top=after))
        for before, after in pairwise(columns):
            if (after - before - 1) * self.cell >= 2 * _CONTEXT:
                return self._islands(replace(piece, right=before + 1)) + self._islands(replace(piece, left=after))
        return [piece]

    def _boxes(self, piece: Piece) -> Iterator[Box]:
        """Each island with its context, as far as the piece goes. The outermost cells reach to the ground's edge."""
        rows = [self.bounds[1], *self._rows[1:-1], self.bounds[3]]
        columns = [self.bounds[0], *self._columns[1:-1], self.bounds[2]]
        for island in self._islands(piece):
            yield (
                max(columns[piece.left], self._columns[island.left] - _CONTEXT),
                max(rows[piece.top], self._rows[island.top] - _CONTEXT),
                min(columns[piece.right], self._columns[island.right] + _CONTEXT),
                min(rows[piece.bottom], self._rows[island.bottom] + _CONTEXT),
            )

    def scenes_of(self, pieces: Sequence[Piece]) -> Iterator[SceneSource]:
        if len(pieces) == 1:
            yield from (replace(scene.source, split=pieces[0].split) for scene in self.scenes)
            return
        boxes = sorted((box, piece.split) for piece in pieces for box in self._boxes(piece))
        for scene, to_scene in zip(self.scenes, self._to_scenes, strict=True):
            for box, split in boxes:
                window = _window_within(box, to_scene, scene.grid)
                if window == scene.grid.whole:
                    yield replace(scene.source, split=split)
                elif (
                    window
                    and min(window.width, window.height) >= min(_MIN_CELL, *scene.grid.shape)
                    and intersect(window, scene.extent)
                ):
                    yield scene.source.cut(window, split)


@dataclass
class Blocks:
    scenes: list[SceneSource]
    counts: dict[str, np.ndarray]  # by split
    gap: int  # pixels


def cut_into_blocks(groups: Sequence[Sequence[CountedScene]], fractions: dict[str, float]) -> Blocks:
    """A group is scenes that share ground. They are cut along the same lines."""
    grounds = [_Ground(group) for group in groups]
    maps = [ground.counts for ground in grounds]
    pieces = choose_blocks(maps, [ground.least_side for ground in grounds], fractions)
    counts = {split: np.zeros(maps[0].shape[2], np.int64) for split in ('train', *fractions)}
    for piece in pieces:
        counts[piece.split] += piece.of(maps).sum((0, 1))
    scenes: list[SceneSource] = []
    gaps = []
    for index, ground in enumerate(grounds):
        own = [piece for piece in pieces if piece.map == index]
        scenes += ground.scenes_of(own)
        if len(own) > 1:
            gaps.append(ground.cell)
    return Blocks(scenes, counts, min(gaps, default=0))
