"""Resuming a prediction: recognising a finished map, and storing the strips of an unfinished one."""

import json
import os
import shutil
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import astuple
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..common.errors import InputError
from ..common.files import atomic_path
from ..geo.raster import Imagery, open_raster
from ..geo.remote import is_remote
from ..matching.values import Conversion
from ..sources.cache_key import cache_key, file_key
from ..sources.discovery import is_zarr
from ..sources.imagery import ImagerySource
from .backends.base import BackendSpec
from .model import SceneModel
from .options import PredictOptions
from .tiling.blender import Strip
from .tiling.sliding_window import SlidingWindow

KEY_TAG = 'MMRS_RUN'  # the GeoTIFF tag that holds a map's cache key
# Do not change these names or the npz key 'carry': a map that an earlier release left unfinished must still resume.
_BACKEND_FILE, _SUMS_SUFFIX = 'way.json', 'carry'
_OPTIONAL_ARRAYS = ('probabilities', 'confidence')
_DAMAGED_NPZ = (zipfile.BadZipFile, zlib.error, ValueError, KeyError, EOFError)


def files_read(imagery: Imagery) -> set[str]:
    return {os.path.realpath(name) for name in imagery.files}


def read_map_key(path: Path) -> str | None:
    """Return the cache key in a raster that mmrs predicted, or None for any other file."""
    with suppress(InputError), open_raster(path) as raster:
        return raster.tags().get(KEY_TAG)
    return None


def map_key(
    model: SceneModel, source: ImagerySource, imagery: Imagery, sliding: SlidingWindow, options: PredictOptions
) -> str:
    """Return a map's cache key, from the model, the files that are read and each option that changes the map."""
    paths = [Path(name) for name in files_read(imagery) if not name.endswith('.aux.xml')]
    files = [path for path in paths if os.path.isfile(path) or is_zarr(path)]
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
        settings.append(f'area {file_key(options.area)}')
    if options.min_area or options.simplify:
        settings.append(f'at least {options.min_area}, simplified by {options.simplify}')
    if remote := sorted(file_key(name) for name in imagery.files if is_remote(name)):
        settings.append([remote, imagery.grid.shape, tuple(imagery.grid.transform)])
    return cache_key([model.cache_key, sorted(map(file_key, files)), settings])


class StripStore:
    """An in-memory store of a small scene's strips, indexed by their row of windows, until the map is written."""

    def __init__(self) -> None:
        self._strips: dict[int, Strip] = {}

    def indices(self) -> set[int]:
        return set(self._strips)

    def put(self, indexed_strip: tuple[int, Strip]) -> None:
        index, strip = indexed_strip
        self._strips[index] = strip

    def get(self, index: int, *arrays: str) -> Strip:
        """Return a strip with its labels and at least the named ``arrays``: 'probabilities' or 'confidence'."""
        return self._strips[index]

    def overlap_sums(self, index: int) -> np.ndarray | None:
        """Return the partial sums that a strip leaves for the next strip, or None if they were not stored."""
        return None

    def shared_backend(self, choose: Callable[[], BackendSpec]) -> BackendSpec:
        """Return the backend first chosen for this map, so that all ranks and reruns use the same backend."""
        return choose()

    def wait_for(self, count: int, timeout: float) -> bool:
        """Wait until there are ``count`` strips. Return False if no new one arrives for ``timeout`` seconds."""
        found, last_arrival = -1, time.monotonic()
        while found < count and time.monotonic() - last_arrival < timeout:
            if (current := len(self.indices())) > found:
                found, last_arrival = current, time.monotonic()
            else:
                time.sleep(0.1)
        return found == count


class StripStoreGoneError(Exception):
    """Another process has finished the map and removed its strips."""


def _stores_folder(out: Path) -> Path:
    return out.with_name(f'.{out.name}.parts.partial')


def remove_strip_stores(out: Path) -> None:
    """Delete a map's stored strips, including those of earlier runs with other options."""
    shutil.rmtree(_stores_folder(out), ignore_errors=True)


class DiskStripStore(StripStore):
    """A store in a hidden folder beside the map ``out``, shared by all ranks and reruns with the same ``key``."""

    def __init__(self, out: Path, key: str) -> None:
        self._folder = _stores_folder(out) / key

    @contextmanager
    def _create(self, name: str, sync: bool = True, replace: bool = True) -> Iterator[BinaryIO]:
        try:
            with (
                atomic_path(self._folder / name, concurrent=True, sync=sync, replace=replace) as scratch,
                scratch.open('wb') as file,
            ):
                yield file
        except FileNotFoundError:
            raise StripStoreGoneError from None

    def indices(self) -> set[int]:
        return {int(path.stem) for path in self._folder.glob('*.npz')}

    def put(self, indexed_strip: tuple[int, Strip]) -> None:
        index, strip = indexed_strip
        if strip.overlap_sums is not None:
            with self._create(f'{index}.{_SUMS_SUFFIX}', sync=False) as file:  # if damaged, one row is rerun
                np.savez(file, carry=strip.overlap_sums)
        with self._create(f'{index}.npz') as file, zipfile.ZipFile(file, 'w', compresslevel=1) as archive:
            for name in ('top', 'labels', *_OPTIONAL_ARRAYS):
                if (array := getattr(strip, name)) is not None:
                    # Probabilities hardly compress.
                    archive.compression = zipfile.ZIP_STORED if name == 'probabilities' else zipfile.ZIP_DEFLATED
                    with archive.open(f'{name}.npy', 'w', force_zip64=True) as member:
                        np.save(member, array)
        (self._folder / f'{index - 1}.{_SUMS_SUFFIX}').unlink(missing_ok=True)

    def get(self, index: int, *arrays: str) -> Strip:
        path = self._folder / f'{index}.npz'
        try:
            with path.open('rb') as file, np.load(file) as stored:
                optional = {name: stored.get(name) if name in arrays else None for name in _OPTIONAL_ARRAYS}
                return Strip(int(stored['top']), stored['labels'], **optional)
        except _DAMAGED_NPZ as error:
            path.unlink()
            raise OSError(f'{path} was damaged, and has been removed. Run the command again.') from error

    def overlap_sums(self, index: int) -> np.ndarray | None:
        path = self._folder / f'{index}.{_SUMS_SUFFIX}'
        with suppress(OSError, *_DAMAGED_NPZ), path.open('rb') as file, np.load(file) as stored:
            return stored['carry']
        return None

    def shared_backend(self, choose: Callable[[], BackendSpec]) -> BackendSpec:
        path = self._folder / _BACKEND_FILE
        self._folder.mkdir(parents=True, exist_ok=True)
        if not path.is_file():
            content = json.dumps(astuple(choose())).encode()
            with self._create(_BACKEND_FILE, replace=False) as file:
                file.write(content)
        try:
            return BackendSpec(*json.loads(path.read_bytes()))
        except FileNotFoundError:
            raise StripStoreGoneError from None
        except (ValueError, TypeError):  # damaged
            return choose()
