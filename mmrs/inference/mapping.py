"""Mapping one scene of any size."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import numpy as np

from ..checkpoints.card import ModelCard
from ..common.errors import InputError, require_choice
from ..common.files import PathLike, fingerprint, refuse_overwrite
from ..common.limits import IGNORE
from ..common.threads import write_behind
from ..common.workers import progress_bar
from ..geo.grid import check_tiling
from ..geo.raster import Imagery, bounded_cache, open_raster
from ..geo.writing import cog_writer, describe_classes, grid_of
from ..models.segmentors.tta import TTA_SCALES
from .blending import Strip
from .fitting import fit_bands, fit_resolution, fit_values
from .model import SceneModel, load_model
from .onnx_files import OnnxNetwork
from .products import PRODUCTS
from .sliding import SlidingWindow, default_batch_size
from .tta import augmented

MAP_SUFFIXES = ('.tif', '.tiff')
PROBABILITIES = '.probabilities.tif'
_STAMP = 'MMRS_RUN'


def stamp_of(path: Path) -> str | None:
    """What a file of ours was made from, or None for any other file."""
    with suppress(InputError), open_raster(path) as raster:
        return raster.tags().get(_STAMP)
    return None


def _sliding_window(
    model: SceneModel,
    imagery: Imagery,
    window: int | None,
    overlap: int | None,
    batch_size: int | None,
    tta: str,
    resample: bool | float,
) -> SlidingWindow:
    card, is_onnx = model._card, isinstance(model._network, OnnxNetwork)
    size = card.window if window is None else [window] * 2
    if is_onnx and size != card.window:
        raise InputError(
            f'This ONNX file has a fixed window of {card.window[0]}. Export it again with --window {window}.'
        )
    if batch_size is not None and batch_size < 1:
        raise InputError(f'A batch of {batch_size} windows is empty. Give at least 1.')
    scaled = [length * margin // own for length, margin, own in zip(size, card.overlap, card.window, strict=True)]
    margins = scaled if overlap is None else [overlap] * 2
    for length, margin in zip(size, margins, strict=True):
        check_tiling(length, margin)
    factor = fit_resolution(imagery, card, size, resample)
    network = augmented(model._network, tta, (1.0,) if tta == 'none' or is_onnx else TTA_SCALES, size)
    lengths = [round(length / factor) for length in size]
    margins = [min(round(margin / factor), length - 1) for margin, length in zip(margins, lengths, strict=True)]
    batch_size = batch_size or default_batch_size(model._device, max(size, lengths))
    return SlidingWindow(network, len(card.classes), lengths, margins, card.mean, model._device, batch_size)


def _write_map(
    strips: Iterator[Strip], imagery: Imagery, card: ModelCard, out: Path, probabilities: Path | None, stamp: str
) -> None:
    grid = grid_of(imagery.raster)
    with ExitStack() as stack:  # closed in reverse, so that the map appears last
        labels = stack.enter_context(cog_writer(out, 1, 'uint8', 'nearest', nodata=IGNORE, **grid))
        describe_classes(labels.raster, card.classes, card.palette)
        labels.raster.update_tags(**{_STAMP: stamp})
        if probabilities:
            options = {'nodata': np.nan, 'interleave': 'band', 'photometric': 'minisblack', **grid}
            shares = stack.enter_context(cog_writer(probabilities, len(card.classes), 'float32', 'average', **options))
            shares.raster.descriptions = card.classes
            shares.raster.update_tags(**{_STAMP: stamp})

        def write(strip: Strip) -> None:
            labels.append(strip.labels[None])
            if strip.probabilities is not None:
                shares.append(strip.probabilities)

        submit = stack.enter_context(write_behind(write))
        for strip in strips:
            submit(strip)


def predict_scene(
    model: SceneModel | PathLike,
    source: PathLike,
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
) -> Path:
    """Stream ``source`` through the model into a Cloud-Optimised GeoTIFF of class numbers at ``out``, and return that.

    A map that the same model, options and source made is kept, and only missing by-products are added.

    Args:
        window: Its side in pixels. This and ``overlap`` default to the model's test settings.
        bands: The bands to read, counted from 1, in the model's order.
        input_range: The source's values that correspond to the lowest and highest of the training data.
        resample: Show the scene to the model at its training resolution. A number is the scene's own, in metres.
        tta: True or 'flips' averages over flips and three scales; 'all' uses the eight symmetries.
        probabilities: Also write ``NAME.probabilities.tif``.
        preview: Also write ``NAME.preview.png``.
        polygons: 'gpkg' or 'geojson': also write ``NAME.gpkg`` or ``NAME.geojson``.
        areas: Also write ``NAME.areas.csv``.
    """
    source, out = Path(source), Path(out)
    require_choice('polygons', polygons, (None, 'gpkg', 'geojson'))
    if out.suffix.lower() not in MAP_SUFFIXES:
        raise InputError(f'The map is a GeoTIFF, so {out} must end in .tif. For a picture, add --preview.')
    if not source.is_file():
        raise InputError(f'{source}: no such file. Check the path.')
    wanted = {'.preview.png': preview, f'.{polygons}': polygons, '.areas.csv': areas}
    products = {out.with_name(out.stem + ending): PRODUCTS[ending] for ending, chosen in wanted.items() if chosen}
    rasters = [out, *[out.with_name(out.stem + PROBABILITIES)] * probabilities]
    model = model if isinstance(model, SceneModel) else load_model(model)
    symmetries = tta if isinstance(tta, str) else 'flips' if tta else 'none'

    with bounded_cache(), Imagery.open(source) as imagery:
        read = {os.path.realpath(name) for name in imagery.raster.files}
        if clashes := [path for path in (*rasters, *products) if os.path.realpath(path) in read]:
            raise InputError(f'{clashes[0]} is the input itself. Give another --out.')
        fit_bands(imagery, model._card, bands)
        convert = fit_values(imagery, model._card, input_range)
        sliding = _sliding_window(model, imagery, window, overlap, batch_size, symmetries, resample)
        inputs = sorted(
            fingerprint(Path(name)) for name in read if os.path.isfile(name) and not name.endswith('.aux.xml')
        )
        settings = [
            sliding.window,
            sliding.overlap,
            window if resample else None,
            imagery.bands,
            input_range and list(input_range),
            symmetries,
        ]
        stamp = hashlib.sha256(repr([model._identity, inputs, settings]).encode()).hexdigest()[:32]

        done = [path for path in rasters if not overwrite and stamp_of(path) == stamp]
        for path in (*rasters, *(() if out in done else products)):
            if path not in done:
                refuse_overwrite(path, overwrite)
        if done != rasters:
            rows, columns = sliding.spans(imagery)
            with progress_bar(progress) as bar:
                task = bar.add_task(source.name, total=len(rows) * len(columns))
                with closing(
                    sliding.strips(imagery, probabilities, convert, lambda count: bar.advance(task, count))
                ) as strips:
                    _write_map(strips, imagery, model._card, out, rasters[1] if probabilities else None, stamp)
        for path, make in products.items():
            if overwrite or not path.exists():
                make(out, imagery, model._card, path)
    return out
