"""``--objects``: writing the id of each labelled object, and telling the user when the flag is needed."""

import tempfile
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import shapely
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ..common.advice import advise
from ..common.errors import format_list
from ..common.limits import IGNORE
from ..common.shell import quote_argument
from ..datasets.manifest import LABELS, OBJECTS, scene_path
from ..geo.blocks import blocks
from ..geo.objects import ObjectSplitter, PaddedBlock, pad_window
from ..geo.pixel_grid import PixelGrid
from ..geo.raster import open_raster
from ..geo.vectors import Rasterizer, explode
from ..geo.writing import tiled_writer
from ..sources.diagnostics import Diagnostics, escape_message
from ..sources.discovery import InputFile
from .labels.area import ClippedLabels
from .labels.interface import Labels, LabelSource
from .labels.shapes import ShapeLabels
from .plan import SceneSource

_MIN_TOUCHING, _MIN_TOUCHING_FRACTION = 4, 0.1
_MAX_SAMPLED_IMAGES, _MAX_SAMPLED_SHAPES = 32, 2000  # the second is for each image
_TOUCHING_DISTANCE = 0.5  # pixels; across a narrower gap, most pixels meet


def find_shapes(labels: LabelSource) -> ShapeLabels | None:
    labels = labels.labels if isinstance(labels, ClippedLabels) else labels
    return labels if isinstance(labels, ShapeLabels) else None


def _rasterise_ids(
    shapes: ShapeLabels, source: SceneSource, grid: PixelGrid, labels: DatasetReader, counts: np.ndarray
) -> Iterator[tuple[Window, np.ndarray]]:
    """Yield the blocks of the shapes' ids, and add up ``counts``. An id goes on under ignored pixels."""
    parts, indices, numbers = shapes.list_parts(grid)
    ids = np.where(np.isin(indices, source.objects), numbers + 1, 0).astype(np.int32)
    rasterizer, origin = Rasterizer(parts, ids), source.block or grid.whole
    class_by_id = np.full(ids.max(initial=0) + 1, IGNORE, np.uint8)
    for window in blocks(*labels.shape):
        found = rasterizer.read(
            Window(origin.col_off + window.col_off, origin.row_off + window.row_off, window.width, window.height)
        )
        classes = labels.read(1, window=window)
        is_labelled = (found > 0) & (classes != IGNORE)
        class_by_id[found[is_labelled]] = classes[is_labelled]
        yield window, found
    counts += np.bincount(class_by_id, minlength=len(counts))


def _number_regions(
    source: SceneSource, labels: DatasetReader, counts: np.ndarray, folder: Path
) -> Iterator[tuple[Window, np.ndarray]]:
    """Yield the blocks of the connected regions' ids, and add up ``counts``."""
    padded = (
        PaddedBlock(window, labels.read(1, window=pad_window(window, labels.shape)), None)
        for window in blocks(*labels.shape)
    )
    with tempfile.TemporaryFile(dir=folder) as file:
        splitter = ObjectSplitter(source.objects, file)
        deque(splitter.split(padded), 0)
        counts += splitter.counts
        yield from splitter.read_ids()


def write_object_ids(source: SceneSource, grid: PixelGrid, root: Path) -> list[int]:
    """Write a scene's object ids, once its labels are written. Return the count of objects for each class index.

    ``grid`` is that of the whole image, of which the scene may be a block.
    """
    path, counts = scene_path(root, OBJECTS, source.split, source.id), np.zeros(256, np.int64)
    profile = grid.part(source.block or grid.whole).profile()
    with (
        open_raster(scene_path(root, LABELS, source.split, source.id)) as labels,
        tiled_writer(path, 1, 'int32', **profile) as out,
    ):
        if shapes := find_shapes(source.labels['full']):
            found = _rasterise_ids(shapes, source, grid, labels, counts)
        else:
            found = _number_regions(source, labels, counts, path.parent)
        for window, ids in found:
            out.write(ids, 1, window=window)
    return counts.tolist()


def _count_touching(shapes: ShapeLabels, grid: PixelGrid) -> np.ndarray:
    """Return, as (2, 256), how many polygons of each class index there are, and how many touch another of it."""
    found, indices = (each[:_MAX_SAMPLED_SHAPES] for each in shapes.find(grid, 0))
    parts, owners = explode(found)
    is_polygon = shapely.get_dimensions(parts) == 2
    parts, owners = parts[is_polygon], owners[is_polygon]
    first, second = owners[shapely.STRtree(parts).query(parts, 'dwithin', _TOUCHING_DISTANCE)]
    touching = first[(first != second) & (indices[first] == indices[second])]
    return np.array([np.bincount(indices[np.unique(each)], minlength=256) for each in (owners, touching)])


def note_touching_shapes(
    labels: Labels, grids: Mapping[InputFile, PixelGrid], objects: Sequence[int], diagnostics: Diagnostics
) -> None:
    """Name the classes, other than ``objects``, of which many shapes touch and so merge in the labels."""
    drawn = [(shapes, grids[image]) for image, each in labels.sources.items() if (shapes := find_shapes(each))]
    if not drawn:
        return
    sampled = drawn[:: -(-len(drawn) // _MAX_SAMPLED_IMAGES)]
    totals, touching = np.sum([_count_touching(*each) for each in sampled], 0)
    fractions = {
        name: touching[index] / totals[index]
        for index, name in enumerate(labels.legend.classes)
        if index not in (*objects, drawn[0][0].fill)
        and touching[index] >= max(_MIN_TOUCHING, _MIN_TOUCHING_FRACTION * totals[index])
    }
    if fractions:
        listed = format_list(f'{name} ({fraction:.0%})' for name, fraction in fractions.items())
        names = ' '.join(map(quote_argument, (*(labels.legend.classes[index] for index in objects), *fractions)))
        flag = advise(f'pass --objects {names}', 'give those classes as objects')
        diagnostics.notes.add(
            escape_message(
                f'Many shapes touch another of their class, and merge with it in the labels: {listed}. To keep them '
                f'apart and count them, {flag}.'
            )
        )
