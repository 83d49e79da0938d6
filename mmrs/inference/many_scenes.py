"""Mapping files and folders, in one process or in those of torchrun, Slurm or MPI."""

import datetime
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch.distributed as distributed

from ..common.errors import InputError, listing
from ..common.files import fingerprint
from ..common.ranks import own_place
from ..geo.raster import RASTER_SUFFIXES
from ..prepare.imagery import ImagerySource
from .mapping import MAP_SUFFIXES, map_scene, stamp_of
from .model import SceneModel
from .options import MapOptions
from .scene_files import as_scenes, list_inputs

Outputs = list[tuple[ImagerySource, Path]]


def _is_output(path: Path, out: Path) -> bool:
    """What an earlier run left among the inputs."""
    if not path.resolve().is_relative_to(out.resolve()):
        return False
    return path.name.endswith('.preview.png') or stamp_of(path) is not None


def _spellings(source: Path, relative: Path) -> list[Path]:
    """Names for a scene's map, from the shortest to one that no other scene has."""
    with_type = relative.with_name(f'{relative.stem}_{relative.suffix[1:]}')
    whole = '_'.join(source.absolute().parts[1:]).replace('.', '_')[-200:]
    return [relative.with_suffix(''), with_type, Path(source.absolute().parent.name, with_type), Path(whole)]


def _distinct_names(found: dict[Path, Path]) -> dict[Path, Path]:
    """Each scene's shortest spelling that is its alone, in any letter case."""
    spellings = {source: _spellings(source, relative) for source, relative in found.items()}
    claims = Counter[str]()
    for names in spellings.values():
        claims.update({str(name).casefold() for name in names})
    chosen = {}
    for source, names in spellings.items():
        unclaimed = [name for name in names if claims[str(name).casefold()] == 1]
        chosen[source] = unclaimed[0] if unclaimed else names[-1]
    return chosen


def plan_outputs(inputs: Sequence[Path], out: Path, options: MapOptions) -> Outputs:
    """Each scene with its map. A folder's layout is kept, and names that would collide are made longer."""
    files = [file for file in list_inputs(inputs) if file.path in inputs or not _is_output(file.path, out)]
    scenes = as_scenes(files, inputs, options)
    found = {scene.path: Path(*scene.folders, scene.path.name) for scene in scenes}
    if out.suffix.lower() in RASTER_SUFFIXES and not out.is_dir():
        if len(found) > 1:
            raise InputError(f'There are {len(found)} scenes, but --out {out} is one file. Give a folder.')
        return [(source, out) for source in scenes.values()]
    outputs = {source: out / f'{name}{MAP_SUFFIXES[0]}' for source, name in _distinct_names(found).items()}
    if clashes := {path.resolve() for path in outputs.values()} & {file.path.resolve() for file in files}:
        raise InputError(
            f'{listing(sorted(clashes), 3)} is an input, and would be replaced by a map. Give another --out.'
        )
    return [(source, outputs[source.path]) for source in scenes.values()]


def own_share(outputs: Outputs) -> Outputs:
    """The scenes that fall to this process."""
    place = own_place()
    return outputs[place.rank :: place.ranks]


def predict_many(model: SceneModel, outputs: Outputs, options: MapOptions) -> Iterator[tuple[str, str]]:
    """Yields 'wrote', 'kept' or 'failed' for each scene, with its map or its error."""
    for source, out in outputs:
        before = out.is_file() and fingerprint(out)
        try:
            map_scene(model, source, out, options)
        except (InputError, OSError) as error:
            yield 'failed', str(error)
        else:
            yield 'kept' if fingerprint(out) == before else 'wrote', str(out)


def wait_for_other_ranks() -> None:
    """torchrun kills every rank as soon as one exits with an error, so none may leave early."""
    if own_place().ranks > 1 and {'RANK', 'MASTER_ADDR'} <= set(os.environ):
        distributed.init_process_group('gloo', timeout=datetime.timedelta(days=7))
        distributed.barrier()
        distributed.destroy_process_group()
