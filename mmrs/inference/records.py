"""The record of what a map was made from, which its tags hold."""

import json
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..common.errors import InputError
from ..geo.raster import Imagery, open_raster
from ..geo.remote import is_remote
from ..matching.values import Conversion
from ..sources.cache_key import cache_key, file_key
from ..sources.discovery import is_zarr
from ..sources.imagery import ImagerySource
from ..sources.records import is_overview, record_vectors
from .model import SceneModel
from .options import PredictOptions
from .tiling.sliding_window import SlidingWindow

KEY_TAG, RECORD_TAG = 'MMRS_RUN', 'MMRS_RECORD'  # earlier releases wrote only the first
_CHANGES = {'model': 'another model or config', 'imagery': 'other imagery', 'area': 'another --area'}


def files_read(imagery: Imagery) -> set[str]:
    return {os.path.realpath(name) for name in imagery.files}


def read_map_tags(path: Path) -> dict[str, str]:
    """Return the cache key and any record in a raster that mmrs predicted. For any other file, it is empty."""
    with suppress(InputError), open_raster(path) as raster:
        return {tag: value for tag, value in raster.tags().items() if tag in (KEY_TAG, RECORD_TAG)}
    return {}


@dataclass(frozen=True)
class MapRecord:
    """What a map is made from.

    Args:
        key: A hash of the weights, the options, and the sizes and times of the files.
        released_key: The same as earlier releases made it, in which a file of overviews counts.
        parts: A hash for each of the model with its config, the imagery and the area, with all their sidecars.
    """

    key: str
    released_key: str
    parts: dict[str, str]

    @property
    def tags(self) -> dict[str, str]:
        return {KEY_TAG: self.key, RECORD_TAG: json.dumps(self.parts)}

    @property
    def digest(self) -> str:
        return cache_key(self.tags)

    def matches(self, tags: dict[str, str]) -> bool:
        return tags == self.tags if RECORD_TAG in tags else tags.get(KEY_TAG) in (self.key, self.released_key)

    def describe_change(self, tags: dict[str, str]) -> str:
        """Say what else a raster with these tags was made from."""
        with suppress(KeyError, ValueError, TypeError):
            stored = json.loads(tags[RECORD_TAG])
            changes = [text for part, text in _CHANGES.items() if stored[part] != self.parts[part]]
            return ' and '.join(changes) or 'other options, or files that have been saved again since'
        return 'another model, other imagery or other options'


def _list_settings(
    source: ImagerySource, imagery: Imagery, sliding: SlidingWindow, options: PredictOptions
) -> list[object]:
    """Return each option that changes the map."""
    settings: list[object] = [
        sliding.window,
        sliding.overlap,
        options.window if options.resample else None,
        imagery.bands,
        options.input_range and list(options.input_range),
        options.symmetries,
        *source.cache_key_parts,
        *source.conformance_key_parts,
    ]
    if isinstance(sliding.convert, Conversion):
        settings.append(sliding.convert)
    if options.codes:
        settings.append('codes')
    if options.nodata is not None:
        settings.append(f'nodata {options.nodata}')
    if options.area:
        settings.append(f'area {file_key(options.area) if isinstance(options.area, Path) else options.area.record}')
    if options.min_area or options.simplify:
        settings.append(f'at least {options.min_area}, simplified by {options.simplify}')
    if remote := sorted(file_key(name) for name in imagery.files if is_remote(name)):
        settings.append([remote, imagery.grid.shape, tuple(imagery.grid.transform)])
    return settings


def record_map(
    model: SceneModel, source: ImagerySource, imagery: Imagery, sliding: SlidingWindow, options: PredictOptions
) -> MapRecord:
    """Return the record of the map that these would make."""
    names = [name for name in files_read(imagery) if not name.endswith('.aux.xml')]
    file_keys = {name: file_key(name) for name in names if os.path.isfile(name) or is_zarr(Path(name))}
    settings = _list_settings(source, imagery, sliding, options)
    without_overviews = [key for name, key in file_keys.items() if not is_overview(name)]
    parts = {
        'model': cache_key((model.cache_key, model.config_record), 16),
        'imagery': cache_key(source.record, 16),
        'area': record_vectors(options.area_file)[:16] if options.area_file else '',
    }
    key, released_key = (
        cache_key([model.cache_key, sorted(keys), settings]) for keys in (without_overviews, file_keys.values())
    )
    return MapRecord(key, released_key, parts)
