"""Finding the scenes among the inputs of ``mmrs predict``, and choosing the path of each scene's output map."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..common.errors import InputError, format_list
from ..geo.raster import RASTER_SUFFIXES
from ..geo.remote import is_remote
from ..sources.diagnostics import Diagnostics
from ..sources.discovery import InputFile, list_files
from ..sources.imagery import ImagerySource
from ..sources.mosaic import MosaicSource
from .options import PredictOptions
from .resume import read_map_key

MAP_SUFFIXES = ('.tif', '.tiff')


@dataclass(frozen=True)
class SceneJob:
    """One scene to predict, and the path of its map."""

    source: ImagerySource
    out: Path

    def check_paths(self) -> None:
        if self.out.suffix.lower() not in MAP_SUFFIXES:
            raise InputError(f'The map is a GeoTIFF, so {self.out} must end in .tif. For a picture, add --preview.')
        if missing := [file for file in self.source.files if not (file.path.is_file() or is_remote(file.path))]:
            raise InputError(f'{missing[0]}: no such file. Check the path.')


def _is_earlier_output(path: Path, out: Path) -> bool:
    out_folder = out.parent if out.suffix.lower() in MAP_SUFFIXES else out
    if not path.resolve().is_relative_to(out_folder.resolve()):
        return False
    return path.name.endswith('.preview.png') or read_map_key(path) is not None


def list_inputs(inputs: Sequence[Path], out: Path) -> list[InputFile]:
    """List the rasters in ``inputs``, without those that an earlier run wrote to ``out``.

    A missing file is listed too, so that only its own scene fails.
    """
    files: dict[Path, InputFile] = {}
    for path in inputs:
        found = list_files([path], RASTER_SUFFIXES, 'INPUT') if path.is_dir() else [InputFile(path, (), None)]
        if not found:
            raise InputError(f'{path} holds no imagery. Expected: files that end in {format_list(RASTER_SUFFIXES)}.')
        files.update((file.path, file) for file in found)
    return [file for path, file in files.items() if path in inputs or not _is_earlier_output(path, out)]


def find_scenes(
    files: Sequence[InputFile], inputs: Sequence[Path], options: PredictOptions
) -> dict[InputFile, ImagerySource]:
    """Group the files into scenes as ``mmrs prepare`` does, or with ``--mosaic`` into one scene."""
    diagnostics = Diagnostics()
    scenes = options.find_scenes(files, inputs, diagnostics)
    if not scenes:
        raise InputError(
            f'There is no imagery in {format_list(inputs)}, only extra bands or earlier outputs. Check the path.'
        )
    diagnostics.log()
    for source in scenes.values():
        source.detect_margins = options.area is None  # finding nodata margins reads far beyond --area
    if options.mosaic:
        name = inputs[0] if len(inputs) == 1 else Path('mosaic')
        return {InputFile(name, (), None): MosaicSource(name, list(scenes.values()))}
    return scenes


def _candidate_names(scene: InputFile) -> list[Path]:
    """Return candidate names for a scene's map, from its relative path to its flattened absolute path."""
    relative, absolute = Path(*scene.folders, Path(os.path.abspath(scene.path)).name), scene.path.absolute()
    with_extension = relative.with_name(f'{relative.stem}_{relative.suffix[1:]}')
    flattened = '_'.join(absolute.parts[1:]).replace('.', '_')[-200:]
    return [relative.with_suffix(''), with_extension, Path(absolute.parent.name, with_extension), Path(flattened)]


def _unique_names(scenes: Sequence[InputFile]) -> list[Path]:
    """Return each scene's first candidate name that no other scene shares, ignoring case, or else its last."""
    candidates = [_candidate_names(scene) for scene in scenes]
    counts = Counter(key for names in candidates for key in {str(name).casefold() for name in names})
    return [next((name for name in names if counts[str(name).casefold()] == 1), names[-1]) for names in candidates]


def find_jobs(inputs: Sequence[Path], out: Path, options: PredictOptions) -> list[SceneJob]:
    """Pair each scene with its map's path: ``out`` if that names a raster, or else the inputs' layout under ``out``."""
    files = list_inputs(inputs, out)
    scenes = find_scenes(files, inputs, options)
    if out.suffix.lower() in RASTER_SUFFIXES and not out.is_dir():
        if len(scenes) > 1:
            raise InputError(f'There are {len(scenes)} scenes, but --out {out} is one file. Give a folder.')
        return [SceneJob(source, out) for source in scenes.values()]
    paths = [out / f'{name}{MAP_SUFFIXES[0]}' for name in _unique_names(list(scenes))]
    if clashes := {path.resolve() for path in paths} & {file.path.resolve() for file in files}:
        raise InputError(f'A map would overwrite the input {format_list(sorted(clashes), 3)}. Give another --out.')
    return list(map(SceneJob, scenes.values(), paths))
