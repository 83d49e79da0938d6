"""Reading the object ids beside a saved map, on a dataset's grid."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from rasterio.enums import Resampling
from rasterio.windows import Window

from ..common.errors import InputError
from ..common.limits import IGNORE
from ..datasets.scene import Scene
from ..geo.object_files import objects_path
from ..geo.objects import split_array
from ..geo.raster import open_raster, strips, wrap_read_errors
from .prediction_reader import place_prediction

_MAX_DISAGREEMENT = 0.02  # of the objects' pixels; a map and its ids may be resampled a little differently


def _read_ids(path: Path, scene: Scene) -> np.ndarray:
    with open_raster(path) as raster, wrap_read_errors(path):

        def read(window: Window, size: tuple[int, int] | None = None) -> np.ndarray:
            return raster.read(1, window=window, out_shape=size, out_dtype='int32')[None].clip(0)

        if isinstance(place := place_prediction(scene, raster, path), Window):
            return read(place)[0]
        ids = np.zeros((1, scene.height, scene.width), np.int32)
        for strip in strips(scene.height, scene.width):
            place.warp(read, strip, ids[:, strip.toslices()[0]], Resampling.nearest, 0)
        return ids[0]


def read_object_ids(maps: Sequence[Path], scene: Scene, prediction: np.ndarray) -> np.ndarray | None:
    """Return the ids in the NAME.objects.tif beside a scene's maps, or None unless each has one.

    The pixels of an object class to which they give no id are split into connected regions.
    """
    paths = list(map(objects_path, maps))
    if not all(path.is_file() for path in paths):
        return None
    ids = _read_ids(paths[0], scene)
    for path in paths[1:]:
        more = _read_ids(path, scene)
        ids = np.where((ids == 0) & (more > 0), more + ids.max(), ids)
    # Each object must lie in one class, and a class that has objects must be covered by them.
    has_id = (ids > 0) & (prediction != IGNORE)
    pairs, sizes = np.unique(ids[has_id].astype(np.int64) << 8 | prediction[has_id], return_counts=True)
    order = np.lexsort((sizes, pairs >> 8))
    main = order[np.diff(pairs[order] >> 8, append=-1) != 0]
    is_expected = np.isin(prediction, pairs[main] & 255)
    if sizes[main].sum() < (1 - _MAX_DISAGREEMENT) * np.count_nonzero(is_expected | has_id):
        raise InputError(
            f'The objects in {paths[0]} do not fit the classes in {maps[0].name}, so they are from another map. '
            'Predict both again, or move the objects away to score connected regions.'
        )
    regions = split_array(np.where(is_expected, IGNORE, prediction), None, scene.object_classes)
    return np.where(regions > 0, regions + ids.max(), ids)
