"""Mapping one scene of any size."""

from collections.abc import Sequence
from pathlib import Path

from ..common.errors import InputError, format_list
from ..common.files import PathLike
from ..geo.remote import as_inputs
from ..inference.job import MapJob
from ..inference.many_scenes import without_outputs
from ..inference.mapping import check_paths, map_scene
from ..inference.model import SceneModel, load_model
from ..inference.options import PredictOptions
from ..inference.scene_files import as_scenes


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
) -> Path:
    """Stream ``source`` through the model into a Cloud-Optimised GeoTIFF of class numbers at ``out``, and return that.

    A map that the same model, options and source made is kept, and only missing by-products are added.
    A call that was stopped continues within the scene.

    Args:
        source: A file or the URL of a COG; or the folder or list of one scene's bands.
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
        mosaic: ``source`` is a folder or list of adjacent tiles, which are mapped as one scene.
        area: A file of polygons. Only what lies inside them is mapped.
        min_area: Regions of fewer square metres are merged into their surroundings, in the map and the polygons.
        simplify: The tolerance in metres by which the polygons are simplified.
    """
    options = PredictOptions(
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
        extra_bands=as_inputs(extra_bands),
        nodata=nodata,
        exif=exif,
        codes=codes,
        mosaic=mosaic,
        area=Path(area) if area else None,
        min_area=min_area,
        simplify=simplify,
    )
    inputs = as_inputs(source)
    scenes = list(as_scenes(without_outputs(inputs, Path(out)), inputs, options).values())
    if len(scenes) > 1:
        raise InputError(
            f'{format_list(inputs)} is {len(scenes)} scenes. Give one at a time, stack=True if they are the bands of one, '
            'or mosaic=True if they are its tiles.'
        )
    if not isinstance(model, SceneModel):
        check_paths(scenes[0], Path(out))  # before the seconds that loading takes
        model = load_model(model)
    map_scene(MapJob(model, options, scenes), scenes[0], Path(out))
    return Path(out)
