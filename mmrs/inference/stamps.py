"""Telling a finished map of ours from any other file."""

import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ..common.errors import InputError
from ..common.files import fingerprint, refuse_overwrite
from ..geo.raster import Imagery, open_raster
from ..geo.remote import is_remote, remote_fingerprint
from ..prepare.imagery import ImagerySource
from .model import SceneModel
from .options import MapOptions
from .sliding import SlidingWindow

STAMP = 'MMRS_RUN'


def stamp_of(path: Path) -> str | None:
    """What a file of ours was made from, or None for any other file."""
    with suppress(InputError), open_raster(path) as raster:
        return raster.tags().get(STAMP)
    return None


def stamp_for(
    model: SceneModel, source: ImagerySource, imagery: Imagery, sliding: SlidingWindow, options: MapOptions
) -> str:
    """Changes with the model, the files that are read, and each setting that changes the map."""
    files = [name for name in files_read(imagery) if os.path.isfile(name) and not name.endswith('.aux.xml')]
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
    if options.area:
        settings.append(f'area {fingerprint(options.area)}')
    if options.min_area or options.simplify:
        settings.append(f'at least {options.min_area}, simplified by {options.simplify}')
    if remote := sorted(remote_fingerprint(name) for name in imagery.files if is_remote(name)):
        settings.append([remote, imagery.grid.shape, tuple(imagery.grid.transform)])
    return hashlib.sha256(repr([model.identity, inputs, settings]).encode()).hexdigest()[:32]


def files_read(imagery: Imagery) -> set[str]:
    return {os.path.realpath(name) for name in imagery.files}


def is_finished(rasters: list[Path], products: Iterable[Path], stamp: str, overwrite: bool) -> bool:
    """Whether an earlier run made these very rasters. Any other file that is in the way is refused."""
    made = [path for path in rasters if not overwrite and stamp_of(path) == stamp]
    in_the_way = [path for path in rasters if path not in made]
    if rasters[0] not in made:  # else the by-products are those of this map
        in_the_way += products
    for path in in_the_way:
        refuse_overwrite(path, overwrite)
    return made == rasters
