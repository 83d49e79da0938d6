"""Pairing a user's images with their masks by name, and splitting them by scene."""

import hashlib
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..common.errors import InputError, listing
from ..common.files import visible_files
from ..geo.raster import RASTER_SUFFIXES

_ROLES = 'images?|imgs?|masks?|labels?|lbl|gt|ann|annotations?|sat|seg|instance_color_rgb'
_ROLE_AFFIX = re.compile(rf'^(?:{_ROLES})[_\-. ]|[_\-. ](?:{_ROLES})$')
_MASK_AFFIX = re.compile(
    r'^(?:mask|label|gt)[_\-. ]|[_\-. ](?:masks?|labels?|lbl|gt|instance_color_rgb)$', re.IGNORECASE
)
_SPLIT_FOLDER = re.compile(r'(train|val|test)(?:ing|id|idation)?(?:[_\- ].*)?', re.IGNORECASE)


@dataclass(frozen=True)
class UserFile:
    path: Path
    folders: tuple[str, ...]  # below the root that it was found in
    split: str | None

    @property
    def place(self) -> tuple[str, ...]:
        """Its folders without those that only say what it is, as in "Tile 1/masks"."""
        telling = (folder for folder in self.folders if not _SPLIT_FOLDER.fullmatch(folder))
        return tuple(folder for folder in telling if not re.fullmatch(rf'(?:{_ROLES})(?:_\w+)?', folder.lower()))


def folded(name: str) -> str:
    return unicodedata.normalize('NFC', name).casefold()


def list_files(roots: Sequence[Path], suffixes: Sequence[str], flag: str) -> list[UserFile]:
    files = []
    for root in roots:
        if not root.exists():
            raise InputError(f'{flag} {root}: no such file or folder. Check the path.')
        for path in visible_files(root) if root.is_dir() else [root]:
            folders = path.relative_to(root).parts[:-1]
            # With several roots, such as train_images and val_images, their own names count too.
            named = (_SPLIT_FOLDER.fullmatch(folder) for folder in (*folders[::-1], *[root.name] * (len(roots) > 1)))
            if path.suffix.lower() in suffixes:
                files.append(UserFile(path, folders, next((match[1].lower() for match in named if match), None)))
    return files


def list_images(roots: Sequence[Path]) -> list[UserFile]:
    images = list_files(roots, RASTER_SUFFIXES, '--images')
    if not images:
        found = listing(path.name for root in roots for path in (visible_files(root) if root.is_dir() else [root]))
        raise InputError(
            f'No image in {listing(roots)}. Expected: GeoTIFF, PNG or JPEG files. Found: {found or "no files"}.'
        )
    return images


def _is_mask_by_name(file: UserFile) -> bool:
    in_mask_folder = any(re.match('mask|label|gt|ann', folder.lower()) for folder in file.folders)
    return in_mask_folder or bool(_MASK_AFFIX.search(file.path.stem))


def separate(images: list[UserFile], masks: list[UserFile]) -> tuple[list[UserFile], list[UserFile]]:
    """Tell images from masks where one folder holds the other, or they share one."""
    image_paths, mask_paths = ({file.path.resolve() for file in files} for files in (images, masks))
    if image_paths == mask_paths:
        return [file for file in images if not _is_mask_by_name(file)], list(filter(_is_mask_by_name, masks))
    if mask_paths < image_paths:
        return [file for file in images if file.path.resolve() not in mask_paths], masks
    return images, [file for file in masks if file.path.resolve() not in image_paths]


def pair(images: list[UserFile], masks: list[UserFile]) -> tuple[dict[UserFile, UserFile], list[str]]:
    """Each image's mask, and what could not be paired. Exact names go first, then those with a word such as _mask."""
    pairs: dict[UserFile, UserFile] = {}
    for with_place, exact in ((True, True), (True, False), (False, True), (False, False)):
        groups: dict[object, tuple[list[UserFile], list[UserFile]]] = defaultdict(lambda: ([], []))
        taken = {*pairs, *pairs.values()}
        for side, files in enumerate((images, masks)):
            for file in (file for file in files if file not in taken):
                name = folded(file.path.stem) if exact else _ROLE_AFFIX.sub('', folded(file.path.stem))
                groups[name, with_place and (file.split, *map(folded, file.place))][side].append(file)
        pairs.update((left[0], right[0]) for left, right in groups.values() if len(left) == len(right) == 1)
    taken = {*pairs, *pairs.values()}
    problems = [
        f'{file.path} has no single mask of the same name. Add or rename one.' for file in images if file not in taken
    ]
    problems += [
        f'{file.path} has no single image of the same name. Add or rename one.' for file in masks if file not in taken
    ]
    return {image: pairs[image] for image in images if image in pairs}, problems


def scene_ids(images: Sequence[UserFile]) -> list[str]:
    """File names, with as much of the path as it takes to tell them apart on any file system."""

    def spellings(file: UserFile) -> list[str]:
        digest = hashlib.sha256(str(file.path).encode(errors='replace')).hexdigest()[:8]
        placed = '_'.join((*file.place, file.path.stem))
        names = [file.path.stem, placed, '_'.join(filter(None, (file.split, placed))), f'{file.path.stem}_{digest}']
        return [unicodedata.normalize('NFC', name) for name in names]

    options = [spellings(file) for file in images]
    counts = [Counter(names[level].casefold() for names in options) for level in range(4)]
    level = next((level for level in range(3) if max(counts[level].values()) == 1), None)
    if level is not None:
        return [names[level] for names in options]
    return [names[0] if counts[0][names[0].casefold()] == 1 else names[3] for names in options]


def assign_splits(images: Sequence[UserFile], ids: Sequence[str], val: float, test: float, seed: int) -> list[str]:
    """Folders named train, val and test decide. Without a val folder, whole scenes are drawn for it by the seed."""
    if not (val >= 0 and test >= 0 and val + test < 1):
        raise InputError(
            f'--val-fraction {val} and --test-fraction {test} must be at least 0 and leave some scenes to train on.'
        )
    splits = [file.split or 'train' for file in images]
    pool = [index for index, split in enumerate(splits) if split == 'train']
    pool.sort(key=lambda index: hashlib.sha256(f'{seed}:{ids[index]}'.encode(errors='replace')).digest())
    total = len(pool)
    for split, fraction in (('val', val), ('test', test)):
        if fraction and split not in splits:
            for _ in range(min(max(1, round(fraction * total)), len(pool) - 1)):
                splits[pool.pop()] = split
    return splits
