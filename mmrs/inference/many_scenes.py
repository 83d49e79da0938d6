"""Mapping files and folders, in one process or in those of torchrun, Slurm or MPI."""

import datetime
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import torch.distributed as distributed

from ..common.dist import get_dist_info
from ..common.errors import InputError, format_list
from ..common.files import fingerprint
from ..geo.raster import RASTER_SUFFIXES
from ..sources.discovery import InputFile
from ..sources.imagery import ImagerySource
from .job import MapJob
from .mapping import MAP_SUFFIXES, map_scene
from .options import PredictOptions
from .resume import stamp_of
from .scene_files import as_scenes, list_inputs
from .sharding import Shard, shards_for

Outputs = list[tuple[ImagerySource, Path]]


def _is_output(path: Path, out: Path) -> bool:
    """What an earlier run left among the inputs. If ``out`` is one map, its by-products lie beside it."""
    if not path.resolve().is_relative_to((out.parent if out.suffix.lower() in MAP_SUFFIXES else out).resolve()):
        return False
    return path.name.endswith('.preview.png') or stamp_of(path) is not None


def without_outputs(inputs: Sequence[Path], out: Path) -> list[InputFile]:
    return [file for file in list_inputs(inputs) if file.path in inputs or not _is_output(file.path, out)]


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


def plan_outputs(inputs: Sequence[Path], out: Path, options: PredictOptions) -> Outputs:
    """Each scene with its map. A folder's layout is kept, and names that would collide are made longer."""
    files = without_outputs(inputs, out)
    scenes = as_scenes(files, inputs, options)
    found = {scene.path: Path(*scene.folders, Path(os.path.abspath(scene.path)).name) for scene in scenes}
    if out.suffix.lower() in RASTER_SUFFIXES and not out.is_dir():
        if len(found) > 1:
            raise InputError(f'There are {len(found)} scenes, but --out {out} is one file. Give a folder.')
        return [(source, out) for source in scenes.values()]
    outputs = {source: out / f'{name}{MAP_SUFFIXES[0]}' for source, name in _distinct_names(found).items()}
    if clashes := {path.resolve() for path in outputs.values()} & {file.path.resolve() for file in files}:
        raise InputError(
            f'{format_list(sorted(clashes), 3)} is an input, and would be replaced by a map. Give another --out.'
        )
    return [(source, outputs[source.path]) for source in scenes.values()]


def _lies_in_area(job: MapJob, source: ImagerySource) -> bool:
    with suppress(InputError), source.open() as imagery:  # which is then reported in its turn
        return (area := job.area_on(imagery)) is None or area.pixels > 0
    return True


def within_area(job: MapJob, outputs: Outputs) -> Outputs:
    """A scene that ``--area`` misses gets no map."""
    if not job.options.area:
        return outputs
    kept = [(source, out) for source, out in outputs if _lies_in_area(job, source)]
    if not kept:
        scenes = format_list((source for source, _ in outputs), 3)
        raise InputError(f'No polygon of --area {job.options.area} lies on {scenes}. Check the CRS of both.')
    return kept


def own_shares(job: MapJob) -> list[Shard]:
    """The scenes, and parts of scenes, that fall to this process."""
    place = get_dist_info()
    if place.world_size == 1:
        return [Shard(number) for number in range(len(job.sources))]
    return shards_for(place.rank, place.world_size, [job.count_windows(source) for source in job.sources])


def predict_many(job: MapJob, outputs: Outputs, shards: Sequence[Shard]) -> Iterator[tuple[str, str]]:
    """Yields 'wrote', 'kept', 'helped' or 'failed' for each share, with its map or its error."""
    for shard in shards:
        source, out = outputs[shard.scene]
        before = out.is_file() and fingerprint(out)
        try:
            map_scene(job, source, out, shard)
        except (InputError, OSError) as error:
            yield 'failed', str(error)
        else:
            if not shard.is_main:
                yield 'helped', str(out)
            else:
                yield 'kept' if fingerprint(out) == before else 'wrote', str(out)


def wait_for_other_ranks() -> None:
    """torchrun kills every rank as soon as one exits with an error, so none may leave early."""
    if get_dist_info().world_size > 1 and {'RANK', 'MASTER_ADDR'} <= set(os.environ):
        distributed.init_process_group('gloo', timeout=datetime.timedelta(days=7))
        distributed.barrier()
        distributed.destroy_process_group()
