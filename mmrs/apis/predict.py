"""Mapping one scene of any size."""

from collections.abc import Sequence
from pathlib import Path

from ..common.errors import InputError, listing
from ..common.files import PathLike, as_paths
from ..inference.mapping import check_paths, map_scene
from ..inference.model import SceneModel, load_model
from ..inference.options import MapOptions
from ..inference.scene_files import as_scenes, list_inputs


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
) -> Path:
    """Stream ``source`` through the model into a Cloud-Optimised GeoTIFF of class numbers at ``out``, and return that.

    A map that the same model, options and source made is kept, and only missing by-products are added.

    Args:
        source: A file; or the folder or list of one scene's bands.
        window: Its side in pixels. This and ``overlap`` default to the model's test settings.
        bands: The bands to read, counted from 1, in the model's order.
        input_range: The source's values that correspond to the lowest and highest of the training data.
        resample: Show the scene to the model at its training resolution. A number is the scene's own, in metres.
        tta: True or 'flips' averages over flips and three scales; 'all' uses the eight symmetries.
        probabilities: Also write ``NAME.probabilities.tif``.
        preview: Also write ``NAME.preview.png``.
        polygons: 'gpkg' or 'geojson': also write ``NAME.gpkg`` or ``NAME.geojson``.
        areas: Also write ``NAME.areas.csv``.
        stack: True takes each file for a band. By default, only Sentinel-2's and Landsat's names do.
        extra_bands: Files or folders of further bands, on any grid.
        nodata: The value of missing pixels, or 'none'. By default, undeclared fill is looked for.
        exif: Turn a photo upright if its EXIF tag asks for that.
        codes: Write the values of the training labels, such as 311, in place of class numbers.
    """
    options = MapOptions(
        window=window,
        overlap=overlap,
        batch_size=batch_size,
        bands=bands,
        input_range=input_range,
        resample=resample,
        tta=tta,
        probabilities=probabilities,
        preview=preview,
        polygons=polygons,
        areas=areas,
        overwrite=overwrite,
        progress=progress,
        stack=stack,
        extra_bands=as_paths(extra_bands),
        nodata=nodata,
        exif=exif,
        codes=codes,
    )
    inputs = as_paths(source)
    scenes = list(as_scenes(list_inputs(inputs), inputs, options).values())
    if len(scenes) > 1:
        raise InputError(
            f'{listing(inputs)} is {len(scenes)} scenes. Give one at a time, or stack=True if they are its bands.'
        )
    if not isinstance(model, SceneModel):
        check_paths(scenes[0], Path(out))  # before the seconds that loading takes
        model = load_model(model)
    map_scene(model, scenes[0], Path(out), options)
    return Path(out)
