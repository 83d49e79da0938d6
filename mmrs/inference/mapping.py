"""Mapping one scene of any size."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

import numpy as np

from ..checkpoints.card import ModelCard
from ..common.errors import InputError
from ..common.files import fingerprint, refuse_overwrite
from ..common.threads import write_behind
from ..common.workers import progress_bar
from ..geo.grid import check_tiling
from ..geo.raster import Imagery, bounded_cache, open_raster
from ..geo.writing import cog_writer, describe_classes
from ..models.segmentors.tta import TTA_SCALES
from ..prepare.findings import Findings
from ..prepare.imagery import ImagerySource, describe_fill
from .blending import Strip
from .fitting import fit_bands, fit_resolution, fit_values
from .map_values import MapValues
from .model import SceneModel
from .options import MapOptions
from .products import PRODUCTS
from .scene_files import tell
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


def _window_and_overlap(model: SceneModel, options: MapOptions) -> tuple[list[int], list[int]]:
    """In the network's pixels. By default, the overlap keeps its share of the window."""
    card = model.card
    window = card.window if options.window is None else [options.window] * 2
    if model.engine.has_fixed_window and window != card.window:
        raise InputError(
            f'This exported model has a fixed window of {card.window[0]}. Export it again with --window {window[0]}.'
        )
    if options.overlap is None:
        overlap = [window[axis] * card.overlap[axis] // card.window[axis] for axis in (0, 1)]
    else:
        overlap = [options.overlap] * 2
    for length, margin in zip(window, overlap, strict=True):
        check_tiling(length, margin)
    return window, overlap


def _sliding_window(model: SceneModel, imagery: Imagery, options: MapOptions) -> SlidingWindow:
    engine, card = model.engine, model.card
    window, overlap = _window_and_overlap(model, options)
    has_scales = options.symmetries != 'none' and not engine.has_fixed_window
    network = augmented(engine, options.symmetries, TTA_SCALES if has_scales else (1.0,), window)

    factor = fit_resolution(imagery, card, window, options.resample)
    scene_window = [round(length / factor) for length in window]
    scene_overlap = [min(round(overlap[axis] / factor), scene_window[axis] - 1) for axis in (0, 1)]
    batch_size = options.batch_size or default_batch_size(engine.device, max(window, scene_window))
    return SlidingWindow(network, len(card.classes), scene_window, scene_overlap, card.mean, engine.device, batch_size)


def _write_map(
    strips: Iterator[Strip],
    imagery: Imagery,
    card: ModelCard,
    values: MapValues,
    out: Path,
    probabilities: Path | None,
    stamp: str,
) -> None:
    grid = imagery.grid.profile()
    with ExitStack() as stack:  # closed in reverse, so that the map appears last
        labels = stack.enter_context(cog_writer(out, 1, values.dtype, 'nearest', nodata=values.nodata, **grid))
        describe_classes(labels.raster, values.values, card.classes, card.palette, card.codes)
        labels.raster.update_tags(**{_STAMP: stamp})
        if probabilities:
            options = {'nodata': np.nan, 'interleave': 'band', 'photometric': 'minisblack', **grid}
            shares = stack.enter_context(cog_writer(probabilities, len(card.classes), 'float32', 'average', **options))
            shares.raster.descriptions = card.classes
            shares.raster.update_tags(**{_STAMP: stamp})

        def write(strip: Strip) -> None:
            labels.append(values.encode(strip.labels)[None])
            if strip.probabilities is not None:
                shares.append(strip.probabilities)

        submit = stack.enter_context(write_behind(write))
        for strip in strips:
            submit(strip)


def _stamp(
    model: SceneModel, source: ImagerySource, imagery: Imagery, sliding: SlidingWindow, options: MapOptions
) -> str:
    """Changes with the model, the files that are read, and each setting that changes the map."""
    files = [name for name in _files_read(imagery) if os.path.isfile(name) and not name.endswith('.aux.xml')]
    inputs = sorted(fingerprint(Path(name)) for name in files)
    settings: list[object] = [
        sliding.window,
        sliding.overlap,
        options.window if options.resample else None,
        imagery.bands,
        options.input_range and list(options.input_range),
        options.symmetries,
    ]
    # Only where they are in force, so that maps from before these settings count as finished.
    settings += source.departures
    if options.codes:
        settings.append('codes')
    if options.nodata is not None:
        settings.append(f'nodata {options.nodata}')
    return hashlib.sha256(repr([model.identity, inputs, settings]).encode()).hexdigest()[:32]


def _files_read(imagery: Imagery) -> set[str]:
    return {os.path.realpath(name) for name in imagery.files}


def _is_finished(rasters: list[Path], products: Iterable[Path], stamp: str, overwrite: bool) -> bool:
    """Whether an earlier run made these very rasters. Any other file that is in the way is refused."""
    made = [path for path in rasters if not overwrite and stamp_of(path) == stamp]
    in_the_way = [path for path in rasters if path not in made]
    if rasters[0] not in made:  # else the by-products are those of this map
        in_the_way += products
    for path in in_the_way:
        refuse_overwrite(path, overwrite)
    return made == rasters


def check_paths(source: ImagerySource, out: Path) -> None:
    if out.suffix.lower() not in MAP_SUFFIXES:
        raise InputError(f'The map is a GeoTIFF, so {out} must end in .tif. For a picture, add --preview.')
    if absent := [file for file in source.files if not file.path.is_file()]:
        raise InputError(f'{absent[0]}: no such file. Check the path.')


def map_scene(model: SceneModel, source: ImagerySource, out: Path, options: MapOptions) -> None:
    """Write the map and its by-products, keeping those that the same model, options and source made."""
    check_paths(source, out)
    values, findings = MapValues.of(model.card, options.codes), Findings()
    probabilities = out.with_name(out.stem + PROBABILITIES) if options.probabilities else None
    rasters = [out, probabilities] if probabilities else [out]
    products = {out.with_name(out.stem + ending): PRODUCTS[ending] for ending in options.product_endings}

    with bounded_cache(), source.open() as imagery:
        inputs = _files_read(imagery)
        if clashes := [path for path in (*rasters, *products) if os.path.realpath(path) in inputs]:
            raise InputError(f'{clashes[0]} is the input itself. Give another --out.')
        fit_bands(imagery, model.card, options.bands is not None)
        convert = fit_values(imagery, model.card, options.input_range)
        sliding = _sliding_window(model, imagery, options)
        stamp = _stamp(model, source, imagery, sliding, options)

        if not _is_finished(rasters, products, stamp, options.overwrite):
            rows, columns = sliding.spans(imagery)
            with progress_bar(options.progress) as bar:
                advance = partial(bar.advance, bar.add_task(source.path.name, total=len(rows) * len(columns)))
                with closing(sliding.strips(imagery, options.probabilities, convert, advance)) as strips:
                    _write_map(strips, imagery, model.card, values, out, probabilities, stamp)
        for path, make in products.items():
            if options.overwrite or not path.exists():
                make(out, imagery, model.card, values, path)
    source.report(findings)
    if source.fill_values:
        findings.notes.add(describe_fill(list(source.fill_values)), source)
    tell(findings)
