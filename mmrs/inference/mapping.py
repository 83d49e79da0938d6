"""Mapping one scene of any size: its strips, by this process and others, and then the map from them."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import numpy as np

from ..common.errors import InputError, logger
from ..common.threads import write_behind
from ..common.workers import progress_bar
from ..geo.raster import Imagery, bounded_cache
from ..geo.remote import is_remote
from ..geo.specks import without_specks
from ..geo.writing import cog_writer, describe_classes
from ..prepare.findings import Findings
from ..prepare.imagery import ImagerySource, describe_fill
from .blending import Strip
from .job import MapJob
from .map_values import MapValues
from .options import MapOptions
from .parts import Parts, PartsGoneError, StoredParts, remove_stored_parts
from .products import PRODUCTS, FinishedMap, in_pixels
from .scene_files import tell
from .sharing import FEWEST_WINDOWS, WHOLE, Share
from .sliding import SlidingWindow
from .stamps import STAMP, files_read, is_finished, stamp_for

MAP_SUFFIXES = ('.tif', '.tiff')
PROBABILITIES = '.probabilities.tif'
# How long the leading process waits without a new strip from the others: seconds, and its own time for a strip.
_PATIENCE, _PATIENCE_IN_STRIPS = 120, 10
_FEW_ROWS = 24  # of windows. With more, one row again is too little to be worth storing the carry after each.


def _runs(numbers: set[int]) -> list[range]:
    starts, lasts = sorted(numbers - {each + 1 for each in numbers}), sorted(numbers - {each - 1 for each in numbers})
    return [range(start, last + 1) for start, last in zip(starts, lasts, strict=True)]


def _make_strips(sliding: SlidingWindow, imagery: Imagery, options: MapOptions, wanted: range, parts: Parts) -> float:
    """Those that are not there yet. Returns the seconds that one took."""
    missing, began = set(wanted) - parts.numbers(), time.monotonic()
    rows, columns = map(len, sliding.spans(imagery))
    keep_carry = isinstance(parts, StoredParts) and rows <= _FEW_ROWS

    def store(numbered: tuple[int, Strip]) -> None:
        parts.put(*numbered)

    with progress_bar(options.progress) as bar, write_behind(store) as submit:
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


def _label_rows(parts: Parts, imagery: Imagery, options: MapOptions) -> Iterator[np.ndarray]:
    def as_given() -> Iterator[np.ndarray]:
        return (parts.get(number).labels for number in sorted(parts.numbers()))

    if not options.min_area:
        return as_given()
    return without_specks(as_given, math.ceil(in_pixels(imagery, '--min-area', options.min_area, power=2) - 1e-6))


def _write_rasters(made: FinishedMap, parts: Parts, probabilities: Path | None, stamp: str) -> None:
    """The map appears last."""
    card, values, grid = made.card, made.values, made.imagery.grid.profile()
    with ExitStack() as stack:
        labels = stack.enter_context(cog_writer(made.path, 1, values.dtype, 'nearest', nodata=values.nodata, **grid))
        describe_classes(labels.raster, values.values, card.classes, card.palette, card.codes)
        labels.raster.update_tags(**{STAMP: stamp})
        for rows in _label_rows(parts, made.imagery, made.options):
            labels.append(values.encode(rows)[None])
        if probabilities:
            options = {'nodata': np.nan, 'interleave': 'band', 'photometric': 'minisblack', **grid}
            shares = stack.enter_context(cog_writer(probabilities, len(card.classes), 'float32', 'average', **options))
            shares.raster.descriptions = card.classes
            shares.raster.update_tags(**{STAMP: stamp})
            for number in sorted(parts.numbers()):
                shares.append(parts.get(number, 'probabilities').probabilities)


def _gather_strips(job: MapJob, sliding: SlidingWindow, imagery: Imagery, parts: Parts, share: Share) -> None:
    """This process's share, and if it leads, all the others'."""
    count = len(sliding.spans(imagery)[0])
    if len(parts.numbers()) == count:
        return
    sliding = job.in_way(sliding, parts.agreed_way(lambda: job.way))
    seconds = _make_strips(sliding, imagery, job.options, share.of(sliding.windows_by_row(imagery)), parts)
    if share.leads and not _wait_for_others(parts, count, max(_PATIENCE, _PATIENCE_IN_STRIPS * seconds)):
        logger.warning(f'The other processes have stopped bringing parts of {imagery.name}, so this one maps the rest.')
        _make_strips(sliding, imagery, job.options, range(count), parts)


def check_paths(source: ImagerySource, out: Path) -> None:
    if out.suffix.lower() not in MAP_SUFFIXES:
        raise InputError(f'The map is a GeoTIFF, so {out} must end in .tif. For a picture, add --preview.')
    if absent := [file for file in source.files if not (file.path.is_file() or is_remote(file.path))]:
        raise InputError(f'{absent[0]}: no such file. Check the path.')


def _map_open_scene(job: MapJob, source: ImagerySource, imagery: Imagery, out: Path, share: Share) -> None:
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
    is_brief = share.is_whole and len(rows) * len(columns) < FEWEST_WINDOWS
    key = f'{stamp}-{job.model.asked.engine}-{options.probabilities:d}{bool(options.polygons):d}'
    parts = Parts() if is_brief else StoredParts(out, key)
    needs_rasters = not is_finished(rasters, products, stamp, options.overwrite)
    if needs_rasters:
        _gather_strips(job, sliding, imagery, parts, share)
    if not share.leads:
        return
    made = FinishedMap(out, imagery, card, values, options, parts if len(parts.numbers()) == len(rows) else None)
    if needs_rasters:
        _write_rasters(made, parts, probabilities, stamp)
    for path, make in products.items():
        if options.overwrite or not path.exists():
            make(made, path)
    remove_stored_parts(out)


def map_scene(job: MapJob, source: ImagerySource, out: Path, share: Share = WHOLE) -> None:
    """Write the map and its by-products, keeping those that the same model, options and source made."""
    check_paths(source, out)
    with bounded_cache(), source.open() as imagery:
        try:
            _map_open_scene(job, source, imagery, out, share)
        except PartsGoneError:
            if share.leads:
                raise InputError(f'Another run is writing {out} too. Wait for it, or give another --out.') from None
    if share.leads:
        findings = Findings()
        source.report(findings)
        if source.fill_values:
            findings.notes.add(describe_fill(list(source.fill_values)), source)
        tell(findings)
