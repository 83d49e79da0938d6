"""Finding a user's files, and pairing images with their labels by name."""

import hashlib
import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..common.errors import InputError
from ..common.files import visible_files
from ..geo.remote import is_remote

# Words in a file's or folder's name that give its role, image or label, and so do not identify the scene.
_ROLES = 'images?|imgs?|masks?|labels?|lbl|gt|ann|annotations?|sat|seg|instance_color_rgb|jpegimages|segmentationclass'
_ROLE_AFFIX = re.compile(rf'^(?:{_ROLES})[_\-. ]|[_\-. ](?:{_ROLES})$')
_MASK_AFFIX = re.compile(
    r'^(?:mask|label|gt)[_\-. ]|[_\-. ](?:masks?|labels?|lbl|gt|instance_color_rgb)$', re.IGNORECASE
)
_ZARR_MARKS = ('.zgroup', '.zarray', 'zarr.json')
_SPLIT_FOLDER = re.compile(r'(train|val|test)(?:ing|id|idation)?(?:20\d\d)?(?:[_\- ].*)?', re.IGNORECASE)


@dataclass(frozen=True)
class InputFile:
    """A file that was found under one of the user's paths."""

    path: Path
    folders: tuple[str, ...]  # below the root that it was found in
    split: str | None
    band_files: tuple[tuple[str, Path], ...] = ()  # each band's name and file, if the scene is a stack of files
    is_raster: bool = field(default=False, compare=False)  # set only among the files of --labels

    def __str__(self) -> str:
        return str(self.path)

    @property
    def identifying_folders(self) -> tuple[str, ...]:
        """The folders that identify the file, without those that name a split or a role: "Tile 1" of "Tile 1/masks"."""
        folders = (folder for folder in self.folders if not _SPLIT_FOLDER.fullmatch(folder))
        return tuple(folder for folder in folders if not re.fullmatch(rf'(?:{_ROLES})(?:_\w+)?', folder.lower()))


def normalise_name(name: str) -> str:
    return unicodedata.normalize('NFC', name).casefold()


def common_prefix_length(sequences: Sequence[Sequence[str]]) -> int:
    """Return how many leading items all the sequences share."""
    columns = list(zip(*sequences, strict=False))
    return next((index for index, column in enumerate(columns) if len(set(column)) > 1), len(columns))


def split_from_folders(folders: Sequence[str]) -> str | None:
    """Return the split of the innermost folder that is named after one, or None."""
    matches = (_SPLIT_FOLDER.fullmatch(folder) for folder in reversed(folders))
    return next((match[1].lower() for match in matches if match), None)


def is_zarr(path: Path) -> bool:
    """Return whether a path is a Zarr store: a folder that is one raster."""
    return path.suffix.lower() == '.zarr' and any((path / name).is_file() for name in _ZARR_MARKS)


def _list_folder(root: Path) -> list[Path]:
    """List a folder's files, with each Zarr store in place of its chunks."""
    paths: list[Path] = []
    for path in visible_files(root):
        if not (paths and paths[-1].suffix.lower() == '.zarr' and path.is_relative_to(paths[-1])):
            stores = filter(is_zarr, path.parents) if '.zarr' in str(path).lower() else ()
            paths.append(next((store for store in stores if store.is_relative_to(root)), path))
    return paths


def list_files(roots: Sequence[Path], flag: str) -> list[InputFile]:
    """List each file under ``roots`` once, at any depth. ``flag`` is for messages."""
    # The parts in which several roots differ may name a split too, as in train/images and val/images.
    absolute = [Path(os.path.abspath(root)).parts for root in roots]
    shared = common_prefix_length(absolute)
    files: dict[Path, InputFile] = {}
    for root, parts in zip(roots, absolute, strict=True):
        if not (root.exists() or is_remote(root)):
            raise InputError(f'{flag} {root}: no such file or folder. Check the path.')
        for path in _list_folder(root) if root.is_dir() and not is_zarr(root) else [root]:
            folders = path.relative_to(root).parts[:-1]
            files.setdefault(path, InputFile(path, folders, split_from_folders([*parts[shared:], *folders])))
    return list(files.values())


def _is_mask_by_name(file: InputFile) -> bool:
    in_mask_folder = any(re.match('mask|label|gt|ann', folder.lower()) for folder in file.folders)
    return in_mask_folder or bool(_MASK_AFFIX.search(file.path.stem))


def _mentions_labels(file: InputFile) -> bool:
    return bool(re.search('mask|label|truth|segmentation', '/'.join((*file.folders, file.path.stem)).lower()))


def separate_masks(images: list[InputFile], masks: list[InputFile]) -> tuple[list[InputFile], list[InputFile]]:
    """Return the images and the masks without overlap, for when one's folder holds or equals the other's."""
    image_paths, mask_paths = ({file.path.resolve() for file in files} for files in (images, masks))
    if image_paths == mask_paths:
        is_mask = _is_mask_by_name if any(map(_is_mask_by_name, masks)) else _mentions_labels
        if all(map(is_mask, images)):
            return images, []
        return [file for file in images if not is_mask(file)], list(filter(is_mask, masks))
    if mask_paths < image_paths:
        return [file for file in images if file.path.resolve() not in mask_paths], masks
    return images, [file for file in masks if file.path.resolve() not in image_paths]


def _split_words(stem: str) -> list[str]:
    return [word.lstrip('0') or '0' for word in re.findall(r'[^\W_]+', stem)]


def _split_letters_and_numbers(stem: str) -> list[str]:
    return [word.lstrip('0') or '0' for word in re.findall(r'\d+|[^\W\d_]+', stem)]


def _drop_one_sided_words(
    sides: Sequence[Sequence[InputFile]], split_name: Callable[[str], list[str]]
) -> list[dict[InputFile, str]]:
    """Return the names of images and of labels, without words that are common on only one side, such as S1Hand."""
    words = [{file: split_name(normalise_name(file.path.stem)) for file in files} for files in sides]
    common_words = []
    for side in words:
        counts = Counter(word for name in side.values() for word in set(name))
        common_words.append({word for word, count in counts.items() if count > len(side) / 2})
    one_sided = [common_words[0] - common_words[1], common_words[1] - common_words[0]]
    # With a single file on either side, a differing number more likely means another tile than another sensor.
    if min(map(len, sides)) < 2 and all(any(word[-1].isdecimal() for word in side) for side in one_sided):
        one_sided = [set(), set()]
    return [
        {file: ' '.join(word for word in name if word not in dropped) for file, name in side.items()}
        for side, dropped in zip(words, one_sided, strict=True)
    ]


def _drop_common_affixes(files: Sequence[InputFile]) -> dict[InputFile, str]:
    """Return the names without the prefix and the suffix that all of them share."""
    names = [_split_letters_and_numbers(normalise_name(file.path.stem)) for file in files]
    start = common_prefix_length(names)
    end = common_prefix_length([name[start:][::-1] for name in names])
    return {file: ' '.join(name[start : len(name) - end]) for file, name in zip(files, names, strict=True)}


def pair_by_name(
    images: Sequence[InputFile], labels: Sequence[InputFile], strict: bool = False
) -> dict[InputFile, InputFile]:
    """Map each image to the label file of the same name, if it has one.

    Equal names are paired first, then those that differ by a word such as _mask. Unless ``strict``, and only if that
    pairs nothing, names may differ by any consistent word.
    """
    sides = (images, labels)
    spellings = [
        [{file: normalise_name(file.path.stem) for file in files} for files in sides],
        [{file: _ROLE_AFFIX.sub('', normalise_name(file.path.stem)) for file in files} for files in sides],
    ]
    attempts = [(names, by_folder) for by_folder in (True, False) for names in spellings]
    pairs: dict[InputFile, InputFile] = {}
    for names, by_folder in attempts:
        _pair_remaining(pairs, names, by_folder)
    if not pairs and not strict:  # if some names match as they are, the rest are taken to have no label file
        for names in (
            _drop_one_sided_words(sides, _split_words),
            _drop_one_sided_words(sides, _split_letters_and_numbers),
            [_drop_common_affixes(files) for files in sides],
        ):
            attempt: dict[InputFile, InputFile] = {}
            for by_folder in (True, False):
                _pair_remaining(attempt, names, by_folder)
            pairs = max(pairs, attempt, key=len)
    return {image: pairs[image] for image in images if image in pairs}


def _pair_remaining(pairs: dict[InputFile, InputFile], names: Sequence[dict[InputFile, str]], by_folder: bool) -> None:
    """Add to ``pairs`` each image and label file that share a name which no other unpaired file has."""
    groups: dict[object, tuple[list[InputFile], list[InputFile]]] = defaultdict(lambda: ([], []))
    for side, taken in enumerate((set(pairs), set(pairs.values()))):
        for file, name in names[side].items():
            if name and file not in taken:
                folders = (file.split, *map(normalise_name, file.identifying_folders)) if by_folder else ()
                groups[name, folders][side].append(file)
    pairs.update((left[0], right[0]) for left, right in groups.values() if len(left) == len(right) == 1)


def scene_ids(images: Sequence[InputFile]) -> list[str]:
    """Return an id for each image: its stem, with as much of the path as makes it unique on any file system.

    Prepared datasets store these ids, so they must not change.
    """

    def candidate_ids(file: InputFile) -> list[str]:
        digest = hashlib.sha256(str(file.path).encode(errors='replace')).hexdigest()[:8]
        with_folders = '_'.join((*file.identifying_folders, file.path.stem))
        names = [
            file.path.stem,
            with_folders,
            '_'.join(filter(None, (file.split, with_folders))),
            f'{file.path.stem}_{digest}',
        ]
        return [unicodedata.normalize('NFC', name) for name in names]

    candidates = [candidate_ids(file) for file in images]
    counts = [Counter(names[level].casefold() for names in candidates) for level in range(4)]
    level = next((level for level in range(3) if max(counts[level].values()) == 1), None)
    if level is not None:
        return [names[level] for names in candidates]
    return [names[0] if counts[0][names[0].casefold()] == 1 else names[3] for names in candidates]
