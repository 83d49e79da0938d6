"""Mapping files and folders, in one process or under torchrun."""

import datetime
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch.distributed as distributed

from ..common.errors import InputError, listing
from ..common.files import fingerprint, visible_files
from ..geo.raster import RASTER_SUFFIXES
from .mapping import MAP_SUFFIXES, predict_scene, stamp_of
from .model import SceneModel


def _is_output(path: Path, out: Path) -> bool:
    """What an earlier run left among the inputs."""
    if not path.resolve().is_relative_to(out.resolve()):
        return False
    return path.name.endswith('.preview.png') or stamp_of(path) is not None


def plan_outputs(inputs: Sequence[Path], out: Path) -> dict[Path, Path]:
    """Each scene's map. A folder's layout is kept, and names that would collide are made longer."""
    found: dict[Path, Path] = {}
    for given in inputs:
        if not given.is_dir():
            found[given] = Path(given.name)
            continue
        scenes = [
            path
            for path in visible_files(given)
            if path.suffix.lower() in RASTER_SUFFIXES and not _is_output(path, out)
        ]
        if not scenes:
            raise InputError(f'{given} holds no imagery. Expected: files that end in {listing(RASTER_SUFFIXES)}.')
        found.update((path, path.relative_to(given)) for path in scenes)
    if out.suffix.lower() in RASTER_SUFFIXES and not out.is_dir():
        if len(found) > 1:
            raise InputError(f'There are {len(found)} scenes, but --out {out} is one file. Give a folder.')
        return dict.fromkeys(found, out)

    def spellings(source: Path, relative: Path) -> list[Path]:
        with_type = relative.with_name(f'{relative.stem}_{relative.suffix[1:]}')
        whole = '_'.join(source.absolute().parts[1:]).replace('.', '_')[-200:]
        return [relative.with_suffix(''), with_type, Path(source.absolute().parent.name, with_type), Path(whole)]

    options = {source: spellings(source, relative) for source, relative in found.items()}
    counts = Counter(name for names in options.values() for name in {str(name).casefold() for name in names})
    chosen = {
        source: next((name for name in names if counts[str(name).casefold()] == 1), names[-1])
        for source, names in options.items()
    }
    outputs = {source: out / f'{name}{MAP_SUFFIXES[0]}' for source, name in chosen.items()}
    if clashes := {path.resolve() for path in outputs.values()} & {path.resolve() for path in outputs}:
        raise InputError(
            f'{listing(sorted(clashes), 3)} is an input, and would be replaced by a map. Give another --out.'
        )
    return outputs


def predict_many(model: SceneModel, outputs: dict[Path, Path], **options: Any) -> Iterator[tuple[str, str]]:
    """This rank's share of the scenes. Yields 'wrote', 'kept' or 'failed' for each, with its map or its error."""
    rank, ranks = int(os.environ.get('RANK', 0)), int(os.environ.get('WORLD_SIZE', 1))
    for source, out in list(outputs.items())[rank::ranks]:
        before = out.is_file() and fingerprint(out)
        try:
            predict_scene(model, source, out, progress=rank == 0, **options)
        except (InputError, OSError) as error:
            yield 'failed', str(error)
        else:
            yield 'kept' if fingerprint(out) == before else 'wrote', str(out)


def wait_for_other_ranks() -> None:
    """torchrun kills every rank as soon as one exits with an error, so none may leave early."""
    if int(os.environ.get('WORLD_SIZE', 1)) > 1 and 'MASTER_ADDR' in os.environ:
        distributed.init_process_group('gloo', timeout=datetime.timedelta(days=7))
        distributed.barrier()
        distributed.destroy_process_group()
