"""Predicting one scene from Python: from files, an array or an open dataset, to a file or an array."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..common.errors import InputError, format_list
from ..common.files import PathLike
from ..geo.raster import open_raster
from ..sources.imagery import ImagerySource
from ..sources.in_memory import temporary_files
from .inputs import SceneJob, check_paths, find_scenes, list_inputs
from .model import SceneModel, load_model
from .options import PredictOptions
from .predictor import ScenePredictor
from .sharding import Shard


def predict_to_file(
    model: SceneModel | PathLike, source: Any, out: Path, options: PredictOptions
) -> ImagerySource | None:
    """Write the map of one scene. Return the scene, unless it was in memory."""
    with temporary_files() as temporary:
        inputs = temporary.as_paths(source, 'source')
        files = list_inputs(inputs, out, [options.area_file])
        check_paths([file.path for file in files], out)  # fail before the model is loaded, which takes seconds
        model = model if isinstance(model, SceneModel) else load_model(model)
        scene, *others = find_scenes(files, inputs, options, model.card).values()
        if others:
            raise InputError(
                f'There are {1 + len(others)} scenes in {format_list(inputs)}. Give one at a time, stack=True if they '
                'are the bands of one, or mosaic=True if they are its tiles.'
            )
        ScenePredictor(model, options, [SceneJob(scene, out)]).predict(Shard(0))
        return None if temporary.names else scene


def predict_to_array(model: SceneModel, source: Any, arguments: Mapping[str, Any]) -> np.ndarray:
    """Return the map of one scene, exactly as its file would hold it."""
    with temporary_files() as temporary:
        predict_to_file(model, source, out := temporary.folder / 'map.tif', PredictOptions.from_arguments(arguments))
        with open_raster(out) as raster:
            return raster.read(1)
