"""Storing the strips of an unfinished map, so that ranks share them and a rerun resumes."""

import json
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

from ..common.files import atomic_path
from .backends.base import BackendSpec
from .tiling.blender import Strip

# Do not change these names or the npz key 'carry': a map that an earlier release left unfinished must still resume.
_BACKEND_FILE, _SUMS_SUFFIX = 'way.json', 'carry'
_OPTIONAL_ARRAYS = ('probabilities', 'confidence', 'cores')
_DAMAGED_NPZ = (zipfile.BadZipFile, zlib.error, ValueError, KeyError, EOFError)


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
        """Return a strip with its labels and at least the named ``arrays``, such as 'probabilities'."""
        return self._strips[index]

    def overlap_sums(self, index: int) -> np.ndarray | None:
        """Return the partial sums that a strip leaves for the next strip, or None if they were not stored."""
        return None

    def shared_backend(self, choose: Callable[[], BackendSpec]) -> BackendSpec:
        """Return the backend first chosen for this map, so that all ranks and reruns use the same backend."""
        return choose()

    def wait_for(self, indices: set[int], timeout: float) -> bool:
        """Wait until these strips are there. Return False if no new one arrives for ``timeout`` seconds."""
        missing, last_arrival = indices - self.indices(), time.monotonic()
        while missing and time.monotonic() - last_arrival < timeout:
            time.sleep(0.1)
            if arrived := missing & self.indices():
                missing, last_arrival = missing - arrived, time.monotonic()
        return not missing


class StripStoreGoneError(Exception):
    """Another process has finished the map and removed its strips."""


def _stores_folder(out: Path) -> Path:
    return out.with_name(f'.{out.name}.parts.partial')


def remove_strip_stores(out: Path) -> None:
    """Delete a map's stored strips, including those of earlier runs with other options."""
    shutil.rmtree(_stores_folder(out), ignore_errors=True)


class DiskStripStore(StripStore):
    """A store in a hidden folder beside the map ``out``, shared by all ranks and reruns with the same ``key``.

    If an earlier release left a store under ``released_key``, that one is used.
    """

    def __init__(self, out: Path, key: str, released_key: str | None = None) -> None:
        is_released = released_key and (_stores_folder(out) / released_key).is_dir()
        self._folder = _stores_folder(out) / (released_key if released_key and is_released else key)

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
            for name in ('top', 'labels', 'columns', *_OPTIONAL_ARRAYS):
                if (array := getattr(strip, name)) is not None:
                    # Scores hardly compress.
                    archive.compression = (
                        zipfile.ZIP_STORED if name in ('probabilities', 'cores') else zipfile.ZIP_DEFLATED
                    )
                    with archive.open(f'{name}.npy', 'w', force_zip64=True) as member:
                        np.save(member, array)
        (self._folder / f'{index - 1}.{_SUMS_SUFFIX}').unlink(missing_ok=True)

    def get(self, index: int, *arrays: str) -> Strip:
        path = self._folder / f'{index}.npz'
        try:
            with path.open('rb') as file, np.load(file) as stored:
                optional = {name: stored.get(name) if name in arrays else None for name in _OPTIONAL_ARRAYS}
                return Strip(int(stored['top']), stored['labels'], columns=stored.get('columns'), **optional)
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
