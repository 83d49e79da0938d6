"""Reading a folder as mmseg's converters leave it: PNG patches, named after their place in a scene."""

import re
from collections import defaultdict
from pathlib import Path

from ..common.errors import InputError, logger, raise_together
from ..common.files import is_hidden
from ..common.workers import map_in_threads
from ..geo.raster import RASTER_SUFFIXES, open_raster
from .facts import ISAID, SPLITS, DatasetFacts
from .manifest import IMAGES, LABELS
from .scene import Scene

_PLACED = re.compile(r'(.+)_(\d+)_(\d+)_(\d+)_(\d+)')


def source_scene(patch_id: str) -> str:
    match = _PLACED.fullmatch(patch_id)
    return match[1] if match else patch_id


def _rasters_in(folder: Path) -> dict[str, Path]:
    paths = sorted(folder.iterdir()) if folder.is_dir() else []
    return {
        path.stem.removesuffix('_instance_color_RGB'): path
        for path in paths
        if path.suffix.lower() in RASTER_SUFFIXES and not is_hidden(path.name)
    }


def _mark_overlaps(patches: list[Scene], facts: DatasetFacts | None) -> None:
    """Edge patches overlap their neighbours. Each shared pixel is scored in the first patch only."""
    earlier: dict[str, list[tuple[int, int, int, int]]] = defaultdict(list)
    for patch in patches:
        if not (match := _PLACED.fullmatch(patch.id)):
            continue
        numbers = [int(number) for number in match.groups()[1:]]
        top, bottom, left, right = numbers if facts is ISAID else (numbers[index] for index in (1, 3, 0, 2))
        if (bottom - top, right - left) != (patch.height, patch.width):
            continue
        patch.scored_elsewhere = [
            (max(0, other[0] - top), max(0, other[1] - left), other[2] - top, other[3] - left)
            for other in earlier[match[1]]
            if other[0] < bottom and top < other[2] and other[1] < right and left < other[3]
        ]
        earlier[match[1]].append((top, left, bottom, right))


def has_split_folders(root: Path) -> bool:
    return any((root / IMAGES / split).is_dir() for split in SPLITS)


def list_patches(
    root: Path, split: str, classes: int, facts: DatasetFacts | None, counts_from_one: bool
) -> list[Scene]:
    """All labels are read once here, so that a wrong value stops a run before it starts."""
    if not has_split_folders(root):
        logger.warning(f'{root / IMAGES} has no train and val folders, so every split is the same images.')
        split = ''
    images, labels = _rasters_in(root / IMAGES / split), _rasters_in(root / LABELS / split)
    kind = 'eroded' if facts and facts.patches_eroded else 'full'

    def inspect(name: str) -> Scene:
        if labels and name not in labels:
            raise InputError(f'{images[name]} has no labels in {root / LABELS / split}. Add them or remove the image.')
        with open_raster(images[name], GEOREF_SOURCES='NONE') as raster:
            scene = Scene(name, images[name], raster.height, raster.width, classes, counts_from_one=counts_from_one)
        if labels:
            scene.labels[kind] = labels[name]
            scene.read_labels()
        return scene

    patches, problems = map_in_threads(inspect, list(images), f'Checking {root / LABELS / split}')
    raise_together(f'{root} cannot be used:', problems)
    _mark_overlaps(patches, facts)
    return patches
