"""Reading the object ids beside a saved map, on a dataset's grid."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from rasterio.enums import Resampling
from rasterio.windows import Window

from ..common.errors import InputError
from ..common.limits import IGNORE
from ..datasets.scene import Scene
from ..geo.measure import value_counts
from ..geo.object_files import objects_path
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


def _measure_disagreement(ids: np.ndarray, prediction: np.ndarray, object_classes: Sequence[int]) -> float:
    """Return the fraction of the objects' pixels that are not of their object's class, or of no class of objects."""
    has_id = (ids > 0) & (prediction != IGNORE)
    pairs, sizes = np.unique(ids[has_id].astype(np.int64) << 8 | prediction[has_id], return_counts=True)
    order = np.lexsort((sizes, pairs >> 8))
    main = order[np.diff(pairs[order] >> 8, append=-1) != 0]
    # The model may split more classes than the dataset does. Objects then cover most of such a class.
    is_split = 2 * np.bincount(pairs[main] & 255, sizes[main], 256) > value_counts(prediction)
    is_split[list(object_classes)] = True
    return 1 - sizes[main][is_split[pairs[main] & 255]].sum() / sizes.sum() if len(sizes) else 0


def check_objects_fit(
    ids: np.ndarray | None, prediction: np.ndarray, object_classes: Sequence[int], path: Path
) -> None:
    """Raise if the ids beside the map at ``path`` are another map's. None stands for ids of another size."""
    if ids is None or _measure_disagreement(ids, prediction, object_classes) > _MAX_DISAGREEMENT:
        raise InputError(
            f'The objects in {objects_path(path)} do not fit the classes in {path.name}, so they are from another map. '
            'Predict both again, or move the objects away to score connected regions.'
        )


def read_object_ids(maps: Sequence[Path], scene: Scene, prediction: np.ndarray) -> np.ndarray | None:
    """Return the ids in the NAME.objects.tif beside a scene's maps, or None unless each has one."""
    paths = list(map(objects_path, maps))
    if not all(path.is_file() for path in paths):
        return None
    ids = _read_ids(paths[0], scene)
    for path in paths[1:]:
        more = _read_ids(path, scene)
        ids = np.where((ids == 0) & (more > 0), more + ids.max(), ids)
    check_objects_fit(ids, prediction, scene.object_classes, maps[0])
    return ids
