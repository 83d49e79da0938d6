"""Mapping one scene of any size: its strips, by this process and others, and then the map from them."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import numpy as np

from ..common.concurrency import background_writer, progress_bar
from ..common.errors import InputError, logger
from ..geo.raster import Imagery, limit_gdal_cache
from ..geo.remote import is_remote
from ..geo.sieve import sieve
from ..geo.writing import cog_writer, write_class_metadata
from ..sources.diagnostics import Diagnostics
from ..sources.imagery import ImagerySource, undeclared_nodata_note
from .job import MapJob
from .options import PredictOptions
from .outputs import PRODUCTS, FinishedMap, MapValues, in_pixels
from .resume import STAMP, Parts, PartsGoneError, StoredParts, files_read, is_finished, remove_stored_parts, stamp_for
from .scene_files import tell
from .sharding import MIN_SHARDED_WINDOWS, WHOLE, Shard
from .tiling.blender import Strip
from .tiling.sliding_window import SlidingWindow

MAP_SUFFIXES = ('.tif', '.tiff')
PROBABILITIES = '.probabilities.tif'
# How long the leading process waits without a new strip from the others: seconds, and its own time for a strip.
_PATIENCE, _PATIENCE_IN_STRIPS = 120, 10
_FEW_ROWS = 24  # of windows. With more, one row again is too little to be worth storing the carry after each.


def _runs(numbers: set[int]) -> list[range]:
    starts, lasts = sorted(numbers - {each + 1 for each in numbers}), sorted(numbers - {each - 1 for each in numbers})
    return [range(start, last + 1) for start, last in zip(starts, lasts, strict=True)]


def _make_strips(
    sliding: SlidingWindow, imagery: Imagery, options: PredictOptions, wanted: range, parts: Parts
) -> float:
    """Those that are not there yet. Returns the seconds that one took."""
    missing, began = set(wanted) - parts.numbers(), time.monotonic()
    rows, columns = map(len, sliding.spans(imagery))
    keep_carry = isinstance(parts, StoredParts) and rows <= _FEW_ROWS

    def store(numbered: tuple[int, Strip]) -> None:
        parts.put(*numbered)

    with progress_bar(options.progress) as bar, background_writer(store) as submit:
        done = (len(wanted) - len(missing)) * columns
        task = bar.add_task(Path(imagery.name).name, total=len(wanted) * columns, completed=done)
        for run in _runs(missing):
            advance, carry = partial(bar.advance, task), parts.carry(run.start - 1)
            made = sliding.strips(
                imagery, options.probabilities, bool(options.polygons), run, advance, carry, keep_carry
            )
            with closing(made):
                for pair in zip(run, made, strict=True):
                    submit(pair)
    return (time.monotonic() - began) / max(len(missing), 1)


def _wait_for_others(parts: Parts, count: int, patience: float) -> bool:
    """Whether they brought all the strips."""
    found, last_news = -1, time.monotonic()
    while found < count and time.monotonic() - last_news < patience:
        if (now := len(parts.numbers())) > found:
            found, last_news = now, time.monotonic()
        else:
            time.sleep(0.1)
    return found == count


def _label_rows(parts: Parts, imagery: Imagery, options: PredictOptions) -> Iterator[np.ndarray]:
    def as_given() -> Iterator[np.ndarray]:
        return (parts.get(number).labels for number in sorted(parts.numbers()))

    if not options.min_area:
        return as_given()
    return sieve(as_given, math.ceil(in_pixels(imagery, '--min-area', options.min_area, power=2) - 1e-6))


def _write_rasters(made: FinishedMap, parts: Parts, probabilities: Path | None, stamp: str) -> None:
    """The map appears last."""
    card, values, grid = made.card, made.values, made.imagery.grid.profile()
    with ExitStack() as stack:
        labels = stack.enter_context(cog_writer(made.path, 1, values.dtype, 'nearest', nodata=values.nodata, **grid))
        write_class_metadata(labels.raster, values.values, card.classes, card.palette, card.codes)
        labels.raster.update_tags(**{STAMP: stamp})
        for rows in _label_rows(parts, made.imagery, made.options):
            labels.append(values.encode(rows)[None])
        if probabilities:
            options = {'nodata': np.nan, 'interleave': 'band', 'photometric': 'minisblack', **grid}
            shards = stack.enter_context(cog_writer(probabilities, len(card.classes), 'float32', 'average', **options))
            shards.raster.descriptions = card.classes
            shards.raster.update_tags(**{STAMP: stamp})
            for number in sorted(parts.numbers()):
                shards.append(parts.get(number, 'probabilities').probabilities)


def _gather_strips(job: MapJob, sliding: SlidingWindow, imagery: Imagery, parts: Parts, shard: Shard) -> None:
    """This process's share, and if it leads, all the others'."""
    count = len(sliding.spans(imagery)[0])
    if len(parts.numbers()) == count:
        return
    sliding = job.in_way(sliding, parts.agreed_way(lambda: job.way))
    seconds = _make_strips(sliding, imagery, job.options, shard.of(sliding.windows_by_row(imagery)), parts)
    if shard.is_main and not _wait_for_others(parts, count, max(_PATIENCE, _PATIENCE_IN_STRIPS * seconds)):
        logger.warning(f'The other processes have stopped bringing parts of {imagery.name}, so this one maps the rest.')
        _make_strips(sliding, imagery, job.options, range(count), parts)


def check_paths(source: ImagerySource, out: Path) -> None:
    if out.suffix.lower() not in MAP_SUFFIXES:
        raise InputError(f'The map is a GeoTIFF, so {out} must end in .tif. For a picture, add --preview.')
    if absent := [file for file in source.files if not (file.path.is_file() or is_remote(file.path))]:
        raise InputError(f'{absent[0]}: no such file. Check the path.')


def _map_open_scene(job: MapJob, source: ImagerySource, imagery: Imagery, out: Path, shard: Shard) -> None:
    options, card = job.options, job.model.card
    values = MapValues.of(card, options.codes)
    probabilities = out.with_name(out.stem + PROBABILITIES) if options.probabilities else None
    rasters = [out, probabilities] if probabilities else [out]
    products = {out.with_name(out.stem + ending): PRODUCTS[ending] for ending in options.product_endings}
    inputs = files_read(imagery) | ({os.path.realpath(options.area)} if options.area else set())
    if clashes := [path for path in (*rasters, *products) if os.path.realpath(path) in inputs]:
        raise InputError(f'{clashes[0]} is the input itself. Give another --out.')

    sliding = job.sliding_window(imagery)
    stamp = stamp_for(job.model, source, imagery, sliding, options)
    rows, columns = sliding.spans(imagery)
    is_brief = shard.is_whole and len(rows) * len(columns) < MIN_SHARDED_WINDOWS
    key = f'{stamp}-{job.model.asked.engine}-{options.probabilities:d}{bool(options.polygons):d}'
    parts = Parts() if is_brief else StoredParts(out, key)
    needs_rasters = not is_finished(rasters, products, stamp, options.overwrite)
    if needs_rasters:
        _gather_strips(job, sliding, imagery, parts, shard)
    if not shard.is_main:
        return
    made = FinishedMap(out, imagery, card, values, options, parts if len(parts.numbers()) == len(rows) else None)
    if needs_rasters:
        _write_rasters(made, parts, probabilities, stamp)
    for path, make in products.items():
        if options.overwrite or not path.exists():
            make(made, path)
    remove_stored_parts(out)


def map_scene(job: MapJob, source: ImagerySource, out: Path, shard: Shard = WHOLE) -> None:
    """Write the map and its by-products, keeping those that the same model, options and source made."""
    check_paths(source, out)
    with limit_gdal_cache(), source.open() as imagery:
        try:
            _map_open_scene(job, source, imagery, out, shard)
        except PartsGoneError:
            if shard.is_main:
                raise InputError(f'Another run is writing {out} too. Wait for it, or give another --out.') from None
    if shard.is_main:
        diagnostics = Diagnostics()
        source.report(diagnostics)
        if source.fill_values:
            diagnostics.notes.add(undeclared_nodata_note(list(source.fill_values)), source)
        tell(diagnostics)
