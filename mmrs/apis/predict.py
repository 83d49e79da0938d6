"""Predicting one scene of any size."""

from collections.abc import Sequence
from pathlib import Path

from ..common.errors import InputError, format_list
from ..common.files import PathLike
from ..geo.remote import as_input_paths
from ..inference.inputs import SceneJob, check_paths, find_scenes, list_inputs
from ..inference.model import SceneModel, load_model
from ..inference.options import PredictOptions
from ..inference.predictor import ScenePredictor
from ..inference.sharding import Shard


def predict_scene(
    model: SceneModel | PathLike,
    source: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    window: int | None = None,
    overlap: int | None = None,
    batch_size: int | None = None,
    bands: Sequence[int] | None = None,
    input_range: Sequence[float] | None = None,
    resample: bool | float = False,
    tta: bool | str = False,
    probabilities: bool = False,
    preview: bool = False,
    polygons: str | None = None,
    areas: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    stack: bool | None = None,
    extra_bands: PathLike | Sequence[PathLike] = (),
    nodata: float | str | None = None,
    exif: bool = True,
    codes: bool = False,
    mosaic: bool = False,
    area: PathLike | None = None,
    min_area: float = 0,
    simplify: float = 0,
    confidence: bool = False,
    regularize: bool = False,
    only: str | Sequence[str] = (),
) -> Path:
    """Predict a scene of any size by sliding window, and write its map as a Cloud-Optimised GeoTIFF.

    If ``out`` was made from the same model, options and source, it is kept, and only missing outputs are added. An
    interrupted call resumes within the scene. Below, NAME is ``out`` without its suffix. A model with objects
    also writes their ids to ``NAME.objects.tif``.

    Args:
        model: A model from :func:`mmrs.load_model`, or the path of a checkpoint.
        source: A file or the URL of a COG, or the folder or list of one scene's band files.
        out: The ``.tif`` to write. It holds class indices from 0, and 255 for nodata.
        window: The side of the sliding window in pixels. The default is the model's.
        overlap: The pixels that neighbouring windows share. The default is the model's, scaled with ``window``.
        batch_size: The windows per forward pass. The default depends on the device.
        bands: The bands to read, counted from 1, in the model's order. By default they are found by name, or are
            those that were chosen for training.
        input_range: (low, high): clip the source to this range, and rescale it linearly to the training data's range.
        resample: Predict at the training data's resolution. For a source without a CRS, give its metres per pixel.
        tta: Test-time augmentation: True or 'flips' averages over flips and three scales, and 'all' adds rotations.
        probabilities: Also write ``NAME.probabilities.tif``, with one band per class.
        preview: Also write ``NAME.preview.png``.
        polygons: 'gpkg' or 'geojson' also writes ``NAME.gpkg`` or ``NAME.geojson``.
        areas: Also write each class's area, and its count of objects, to ``NAME.areas.csv``.
        overwrite: Predict again, and replace existing outputs.
        progress: Show a progress bar in a terminal.
        stack: True stacks any files as bands, and False none. The default is that of training.
        extra_bands: Files or folders of extra bands, on any grid.
        nodata: The value of missing pixels. By default undeclared nodata is detected, and 'none' turns that off.
        exif: Rotate a photo by its EXIF orientation.
        codes: Write the class codes of the training labels, such as CORINE 311, instead of class indices.
        mosaic: ``source`` is a folder or list of adjacent tiles, which are predicted as one scene.
        area: A file of polygons. Only what lies inside them is predicted.
        min_area: Sieve the map and the polygons: a region smaller than this, in m², joins its largest neighbour.
        simplify: The tolerance in metres for simplifying the polygons; 1 to 3 pixel sizes removes the stair steps.
        confidence: Also write ``NAME.confidence.tif``, the probability of each pixel's class in percent, and
            ``NAME.review.gpkg``, the least certain places.
        regularize: Square the outlines of the objects' polygons to their main directions.
        only: The classes that get polygons. The default is all.

    Returns:
        ``out``, as a path.

    Raises:
        InputError: If the source cannot be read or does not suit the model, or another file is at ``out``.

    Example:
        >>> import mmrs
        >>> out = mmrs.predict_scene('model.pth', 'scene.tif', 'maps/scene.tif', polygons='gpkg', areas=True)
        >>> sorted(path.name for path in out.parent.iterdir())
        ['scene.areas.csv', 'scene.gpkg', 'scene.tif']
    """
    options = PredictOptions.from_arguments(locals())
    inputs, out = as_input_paths(source), Path(out)
    files = list_inputs(inputs, out, [options.area])
    check_paths([file.path for file in files], out)  # fail before the model is loaded, which takes seconds
    model = model if isinstance(model, SceneModel) else load_model(model)
    scene, *others = find_scenes(files, inputs, options, model.card).values()
    if others:
        raise InputError(
            f'There are {1 + len(others)} scenes in {format_list(inputs)}. Give one at a time, stack=True if they are '
            'the bands of one, or mosaic=True if they are its tiles.'
        )
    ScenePredictor(model, options, [SceneJob(scene, out)]).predict(Shard(0))
    return out
