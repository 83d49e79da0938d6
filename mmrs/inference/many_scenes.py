"""Mapping files and folders, in one process or in those of torchrun, Slurm or MPI."""

import datetime
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch.distributed as distributed

from ..common.errors import InputError, listing
from ..common.files import fingerprint, visible_files
from ..common.ranks import own_place
from ..geo.raster import RASTER_SUFFIXES
from .mapping import MAP_SUFFIXES, map_scene, stamp_of
from .model import SceneModel
from .options import MapOptions


def _is_output(path: Path, out: Path) -> bool:
    """What an earlier run left among the inputs."""
    if not path.resolve().is_relative_to(out.resolve()):
        return False
    return path.name.endswith('.preview.png') or stamp_of(path) is not None


def _find_scenes(inputs: Sequence[Path], out: Path) -> dict[Path, Path]:
    """Each scene, and its path below the folder that it was found in."""
    found: dict[Path, Path] = {}
    for given in inputs:
        if not given.is_dir():
            found[given] = Path(given.name)
            continue
        rasters = [path for path in visible_files(given) if path.suffix.lower() in RASTER_SUFFIXES]
        scenes = [path for path in rasters if not _is_output(path, out)]
        if not scenes:
            raise InputError(f'{given} holds no imagery. Expected: files that end in {listing(RASTER_SUFFIXES)}.')
        found.update((path, path.relative_to(given)) for path in scenes)
    return found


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


def plan_outputs(inputs: Sequence[Path], out: Path) -> dict[Path, Path]:
    """Each scene's map. A folder's layout is kept, and names that would collide are made longer."""
    found = _find_scenes(inputs, out)
    if out.suffix.lower() in RASTER_SUFFIXES and not out.is_dir():
        if len(found) > 1:
            raise InputError(f'There are {len(found)} scenes, but --out {out} is one file. Give a folder.')
        return dict.fromkeys(found, out)
    outputs = {source: out / f'{name}{MAP_SUFFIXES[0]}' for source, name in _distinct_names(found).items()}
    if clashes := {path.resolve() for path in outputs.values()} & {path.resolve() for path in outputs}:
        raise InputError(
            f'{listing(sorted(clashes), 3)} is an input, and would be replaced by a map. Give another --out.'
        )
    return outputs


def own_share(outputs: dict[Path, Path]) -> dict[Path, Path]:
    """The scenes that fall to this process."""
    place = own_place()
    return dict(list(outputs.items())[place.rank :: place.ranks])


def predict_many(model: SceneModel, outputs: dict[Path, Path], options: MapOptions) -> Iterator[tuple[str, str]]:
    """Yields 'wrote', 'kept' or 'failed' for each scene, with its map or its error."""
    for source, out in outputs.items():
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
