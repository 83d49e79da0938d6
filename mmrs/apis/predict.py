"""Predicting one scene of any size."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..common.files import PathLike
from ..common.public import public
from ..inference.model import SceneModel
from ..inference.options import PredictOptions
from ..inference.single_scene import predict_to_file
from .results import MapPath


@public
def predict_scene(
    model: SceneModel | PathLike,
    source: Any,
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
    polygons: str | bool | None = None,
    areas: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    stack: bool | None = None,
    extra_bands: PathLike | Sequence[PathLike] = (),
    nodata: float | str | None = None,
    exif: bool = True,
    codes: bool = False,
    mosaic: bool = False,
    area: Any = None,
    min_area: float = 0,
    simplify: float = 0,
    confidence: bool = False,
    regularize: bool = False,
    only: str | int | Sequence[str | int] = (),
) -> MapPath:
    """Predict a scene of any size by sliding window, and write its map as a Cloud-Optimised GeoTIFF.

    If ``out`` was made from the same model, options and source, it is kept, and only missing outputs are added. An
    interrupted call resumes within the scene. Below, NAME is ``out`` without its suffix. A model with objects
    also writes their ids to ``NAME.objects.tif``.

    Args:
        model: A model from :func:`mmrs.load_model`, or the path or ``hf://`` name of one.
        source: A file or the URL of a COG, the folder or list of one scene's band files, a dataset that rasterio
            has open, or an array of (bands, H, W).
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
        polygons: True or 'gpkg' also writes ``NAME.gpkg``, and 'geojson' writes ``NAME.geojson``.
        areas: Also write each class's area, and its count of objects, to ``NAME.areas.csv``.
        overwrite: Predict again, and replace existing outputs.
        progress: Show a progress bar in a terminal.
        stack: True stacks any files as bands, and False none. The default is that of training.
        extra_bands: Files or folders of extra bands, on any grid.
        nodata: The value of missing pixels. By default undeclared nodata is detected, and 'none' turns that off.
        exif: Rotate a photo by its EXIF orientation.
        codes: Write the class codes of the training labels, such as CORINE 311, instead of class indices.
        mosaic: ``source`` is a folder or list of adjacent tiles, which are predicted as one scene.
        area: Predict only inside these polygons: a file, shapely's in the source's CRS, or geopandas' in their own.
        min_area: Sieve the map and the polygons: a region smaller than this, in m², joins its largest neighbour.
        simplify: The tolerance in metres for simplifying the polygons; 1 to 3 pixel sizes removes the stair steps.
        confidence: Also write ``NAME.confidence.tif``, the probability of each pixel's class in percent, and
            ``NAME.review.gpkg``, the least certain places.
        regularize: Square the outlines of the objects' polygons to their main directions.
        only: The classes that get polygons. The default is all.

    Returns:
        ``out``, as a path that shows the map in a notebook.

    Raises:
        InputError: If the source cannot be read or does not suit the model, or another file is at ``out``.

    Example:
        >>> import mmrs
        >>> out = mmrs.predict_scene('model.pth', 'scene.tif', 'maps/scene.tif', polygons='gpkg', areas=True)
        >>> sorted(path.name for path in out.parent.iterdir())
        ['scene.areas.csv', 'scene.gpkg', 'scene.tif', 'scene.tif.aux.xml']
    """
    options = PredictOptions.from_arguments(locals())
    result = MapPath(out)
    result.scene = predict_to_file(model, source, Path(out), options)
    return result
