"""Telling a finished map of ours from any other file.

MERGED: A map's strips until it is whole: where a killed run finds them again, and several processes bring them together.
"""

import hashlib
import json
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import astuple
from pathlib import Path

import numpy as np

from ..common.errors import InputError
from ..common.files import check_overwrite, fingerprint
from ..geo.raster import Imagery, open_raster
from ..geo.remote import is_remote, remote_fingerprint
from ..sources.imagery import ImagerySource
from .backends.catalog import BackendSpec
from .model import SceneModel
from .options import PredictOptions
from .tiling.blender import Strip
from .tiling.sliding_window import SlidingWindow

STAMP = 'MMRS_RUN'
_ARRAYS = ('labels', 'probabilities', 'confidence')
_DAMAGE = (zipfile.BadZipFile, zlib.error, ValueError, KeyError, EOFError)


def stamp_of(path: Path) -> str | None:
    """What a file of ours was made from, or None for any other file."""
    with suppress(InputError), open_raster(path) as raster:
        return raster.tags().get(STAMP)
    return None


def stamp_for(
    model: SceneModel, source: ImagerySource, imagery: Imagery, sliding: SlidingWindow, options: PredictOptions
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
    settings += source.cache_key_parts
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
        check_overwrite(path, overwrite)
    return made == rasters


class Parts:
    """In memory, for a scene that is mapped in a moment."""

    def __init__(self) -> None:
        self._strips: dict[int, Strip] = {}

    def numbers(self) -> set[int]:
        return set(self._strips)

    def put(self, number: int, strip: Strip) -> None:
        self._strips[number] = strip

    def get(self, number: int, *names: str) -> Strip:
        """With its labels, and at least the other arrays that are named."""
        return self._strips[number]

    def carry(self, number: int) -> np.ndarray | None:
        """That strip's, if it was kept."""
        return None

    def agreed_way(self, choose: Callable[[], BackendSpec]) -> BackendSpec:
        return choose()


class PartsGoneError(Exception):
    """Another process has finished the map."""


def _parts_folder(out: Path) -> Path:
    return out.with_name(f'.{out.name}.parts.partial')


def remove_stored_parts(out: Path) -> None:
    """With those of earlier runs under other settings."""
    shutil.rmtree(_parts_folder(out), ignore_errors=True)


class StoredParts(Parts):
    """In a hidden folder beside the map. ``key`` changes with all that the strips depend on."""

    def __init__(self, out: Path, key: str) -> None:
        self._folder = _parts_folder(out) / key

    def _path(self, number: int) -> Path:
        return self._folder / f'{number}.npz'

    @contextmanager
    def _scratch(self) -> Iterator[Path]:
        """Two processes may write the same part at once."""
        scratch = self._folder / f'{uuid.uuid4().hex}.partial'
        try:
            yield scratch
        except FileNotFoundError:
            raise PartsGoneError from None
        finally:
            scratch.unlink(missing_ok=True)

    def numbers(self) -> set[int]:
        return {int(path.stem) for path in self._folder.glob('*.npz')}

    def _carry_path(self, number: int) -> Path:
        return self._folder / f'{number}.carry'

    def carry(self, number: int) -> np.ndarray | None:
        with suppress(OSError, *_DAMAGE), self._carry_path(number).open('rb') as file, np.load(file) as stored:
            return stored['carry']
        return None

    def put(self, number: int, strip: Strip) -> None:
        """Only the latest carry is kept. It is not flushed to the disk, since a damaged one costs just a row."""
        if strip.carry is not None:
            with self._scratch() as scratch:
                with scratch.open('wb') as file:
                    np.savez(file, carry=strip.carry)
                scratch.replace(self._carry_path(number))
        self._put_arrays(number, strip)
        self._carry_path(number - 1).unlink(missing_ok=True)

    def _put_arrays(self, number: int, strip: Strip) -> None:
        with self._scratch() as scratch:
            with scratch.open('wb') as file:
                with zipfile.ZipFile(file, 'w', compresslevel=1) as archive:
                    for name in ('top', *_ARRAYS):
                        if (array := getattr(strip, name)) is not None:
                            # Probabilities would hardly shrink.
                            archive.compression = (
                                zipfile.ZIP_STORED if name == 'probabilities' else zipfile.ZIP_DEFLATED
                            )
                            with archive.open(f'{name}.npy', 'w', force_zip64=True) as member:
                                np.save(member, array)
                file.flush()
                os.fsync(file.fileno())
            scratch.replace(self._path(number))

    def get(self, number: int, *names: str) -> Strip:
        try:
            with self._path(number).open('rb') as file, np.load(file) as stored:
                others = {name: stored[name] if name in names and name in stored else None for name in _ARRAYS[1:]}
                return Strip(int(stored['top']), stored['labels'], **others)
        except _DAMAGE as error:
            self._path(number).unlink()
            raise OSError(f'{self._path(number)} was damaged, and has been removed. Run the command again.') from error

    def agreed_way(self, choose: Callable[[], BackendSpec]) -> BackendSpec:
        """The first that any process chose for this map, so that all of it is made alike."""
        path = self._folder / 'way.json'
        self._folder.mkdir(parents=True, exist_ok=True)
        with self._scratch() as scratch:
            if not path.is_file():
                scratch.write_text(json.dumps(astuple(choose())))
                try:
                    os.link(scratch, path)  # which, unlike renaming, fails if another was first
                except OSError:
                    if not path.is_file():  # a file system without links
                        scratch.replace(path)
            with suppress(ValueError, TypeError):
                return BackendSpec(*json.loads(path.read_bytes()))
        return choose()
