"""Finding the scenes among the inputs of ``mmrs predict``, and choosing the path of each scene's output map."""

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ..checkpoints.card import ModelCard
from ..common.errors import InputError, format_list
from ..geo.raster import RASTER_SUFFIXES, open_raster
from ..geo.remote import is_remote
from ..sources.band_files import without_extra_bands
from ..sources.diagnostics import Diagnostics
from ..sources.discovery import InputFile, is_zarr, list_files
from ..sources.imagery import ImagerySource
from ..sources.mosaic import MosaicSource
from ..sources.raster_files import SortedFiles, sort_files
from .options import BY_PRODUCT_SUFFIXES, PredictOptions
from .records import read_map_tags

MAP_SUFFIXES = ('.tif', '.tiff')


@dataclass(frozen=True)
class SceneJob:
    """One scene to predict, and the path of its map."""

    source: ImagerySource
    out: Path


def check_paths(files: Sequence[Path], out: Path) -> None:
    if out.suffix.lower() not in MAP_SUFFIXES:
        raise InputError(f'The map is a GeoTIFF, so {out} must end in .tif. For a picture, add --preview.')
    if missing := [path for path in files if not (path.is_file() or is_zarr(path) or is_remote(path))]:
        raise InputError(f'{missing[0]}: no such file. Check the path.')


def _is_earlier_output(path: Path, out: Path) -> bool:
    out_folder = out.parent if out.suffix.lower() in MAP_SUFFIXES else out
    if not path.resolve().is_relative_to(out_folder.resolve()):
        return False
    if suffix := next((suffix for suffix in BY_PRODUCT_SUFFIXES if path.name.endswith(suffix)), None):
        stem = path.name.removesuffix(suffix)
        return suffix.endswith('.png') or any(read_map_tags(path.with_name(stem + each)) for each in MAP_SUFFIXES)
    return path.suffix.lower() in MAP_SUFFIXES and bool(read_map_tags(path))


def list_inputs(inputs: Sequence[Path], out: Path, used: Sequence[Path | None] = ()) -> list[InputFile]:
    """List the rasters in ``inputs``, without those that an earlier run wrote to ``out``, and name the other files.

    A missing file is listed too, so that only its own scene fails. ``used`` are files that the command reads otherwise.
    """
    files: dict[Path, InputFile] = {}
    diagnostics = Diagnostics()
    for path in inputs:
        found = (
            sort_files(list_files([path], 'INPUT')) if path.is_dir() else SortedFiles([InputFile(path, (), None)], [])
        )
        if not found.rasters:
            others = format_list(file.path.name for file in found.others) or 'no files'
            raise InputError(f'{path} holds no imagery. Expected: rasters that GDAL opens. Found: {others}.')
        found.others = [file for file in found.others if not _is_earlier_output(file.path, out)]
        found.report(diagnostics, [path for path in used if path])
        files.update((file.path, file) for file in found.rasters)
    diagnostics.log()
    return [file for path, file in files.items() if path in inputs or not _is_earlier_output(path, out)]


def _recall_stack(files: Sequence[InputFile], options: PredictOptions, card: ModelCard) -> PredictOptions:
    """Return the options with the ``--stack`` of training, unless it is given or a file already has all the bands."""
    trained = card.description
    if options.stack is not None or not trained or trained.stack is None or len(files) < 2:
        return options
    with suppress(InputError), open_raster(files[0].path) as raster:
        if not trained.stack or raster.count < (trained.band_count or 0):
            return replace(options, stack=trained.stack)
    return options


def find_scenes(
    files: Sequence[InputFile], inputs: Sequence[Path], options: PredictOptions, card: ModelCard
) -> dict[InputFile, ImagerySource]:
    """Group the files into scenes as ``mmrs prepare`` did for the model, or with ``--mosaic`` into one scene."""
    diagnostics = Diagnostics()
    own_files = without_extra_bands(files, options.extra_bands)
    scenes = _recall_stack(own_files, options, card).find_scenes(files, inputs, diagnostics)
    if not scenes:
        raise InputError(
            f'There is no imagery in {format_list(inputs)}, only extra bands or earlier outputs. Check the path.'
        )
    diagnostics.log()
    for source in scenes.values():
        # Finding margins reads far beyond --area. A remote file is worth that only if its margin could hide a tile.
        source.detect_margins = options.area is None
        source.detect_margins_late = options.mosaic or not is_remote(source.files[0].path)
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


def find_jobs(
    files: Sequence[InputFile], inputs: Sequence[Path], out: Path, options: PredictOptions, card: ModelCard
) -> list[SceneJob]:
    """Pair each scene with its map's path: ``out`` if that names a raster, or else the inputs' layout under ``out``."""
    scenes = find_scenes(files, inputs, options, card)
    if out.suffix.lower() in RASTER_SUFFIXES and not out.is_dir():
        if len(scenes) > 1:
            raise InputError(f'There are {len(scenes)} scenes, but --out {out} is one file. Give a folder.')
        return [SceneJob(source, out) for source in scenes.values()]
    paths = [out / f'{name}{MAP_SUFFIXES[0]}' for name in _unique_names(list(scenes))]
    if clashes := {path.resolve() for path in paths} & {file.path.resolve() for file in files}:
        raise InputError(f'A map would overwrite the input {format_list(sorted(clashes), 3)}. Give another --out.')
    return list(map(SceneJob, scenes.values(), paths))
