"""Finding a user's files, and pairing images with their labels by name."""

import functools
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
# Words that mark labels wherever they stand, and short ones that do so only among neutral words: not in Ann Arbor.
_LABEL_WORD = re.compile(
    r'(?:seg)?(?:mask|label)s?(?:ids?|maps?|dir|imgs?|images?)?|(?:ground)?truths?|annotations?|segmentations?(?:class)?'
)
_SHORT_LABEL_WORD = re.compile(r'(?:gt|ann|anno|annot|lbl)s?(?:dir|fine|coarse)?')
_NEUTRAL_WORD = re.compile(
    r'train(?:ing)?|val(?:id|idation)?|test(?:ing)?|images?|imgs?|rgb|png|jpe?g|tiff?|txt|json|dir|data(?:set)?|sets?'
    r'|files|tiles|patches|scenes|split|fine|coarse|ground|v|\d+'
)
_IMAGE_FOLDER = re.compile(r'images?|imgs?|jpegimages', re.IGNORECASE)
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


def _list_words(name: str) -> list[str]:
    """Return a name's words in lower case. They end at punctuation, at digits and at the capitals of camelCase."""
    return re.findall(r'\d+|[^\W\d_]+', re.sub(r'(?<=[a-z])(?=[A-Z])', ' ', unicodedata.normalize('NFC', name)).lower())


@functools.lru_cache(4096)
def _is_generic(name: str) -> bool:
    """Tell whether a name has only words for roles, splits and formats, as ann_dir has and ann_arbor has not."""
    patterns = (_LABEL_WORD, _SHORT_LABEL_WORD, _NEUTRAL_WORD)
    return all(any(pattern.fullmatch(word) for pattern in patterns) for word in _list_words(name))


def is_in_image_folder(file: InputFile) -> bool:
    return any(map(_IMAGE_FOLDER.fullmatch, file.folders))


def split_from_folders(folders: Sequence[str]) -> str | None:
    """Return the split of the innermost folder that is named after one, or None.

    A folder such as val_gardena counts only if there is none such as train or val_images.
    """
    matches = [match for folder in reversed(folders) if (match := _SPLIT_FOLDER.fullmatch(folder))]
    return min(matches, key=lambda match: not _is_generic(match[0]))[1].lower() if matches else None


def _drop_accidental_splits(folders: dict[Path, list[str]]) -> dict[Path, list[str]]:
    """Drop a folder such as val_gardena or train_station, where no other split is named and other files have none."""
    paths = {tuple(names) for names in folders.values()}
    splits = {split_from_folders(names) for names in paths}
    if len(splits) != 2 or None not in splits:
        return folders
    generic = set(filter(_is_generic, {name for names in paths for name in names}))
    return {path: [name for name in names if name in generic] for path, names in folders.items()}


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
    folders: dict[Path, tuple[str, ...]] = {}
    split_folders: dict[Path, list[str]] = {}
    for root, parts in zip(roots, absolute, strict=True):
        if not (root.exists() or is_remote(root)):
            raise InputError(f'{flag} {root}: no such file or folder. Check the path.')
        for path in _list_folder(root) if root.is_dir() and not is_zarr(root) else [root]:
            folders.setdefault(path, path.relative_to(root).parts[:-1])
            split_folders.setdefault(path, [*parts[shared:], *folders[path]])
    split_folders = _drop_accidental_splits(split_folders)
    return [InputFile(path, names, split_from_folders(split_folders[path])) for path, names in folders.items()]


def _is_mask_folder(name: str) -> bool:
    first = next(iter(_list_words(name)), '')
    if _SHORT_LABEL_WORD.fullmatch(first):
        return _is_generic(name)
    return first.startswith(('mask', 'label', 'annotation')) and bool(_LABEL_WORD.fullmatch(first))


def _is_mask_by_name(file: InputFile) -> bool:
    return any(map(_is_mask_folder, file.folders)) or bool(_MASK_AFFIX.search(file.path.stem))


def _mentions_labels(file: InputFile) -> bool:
    return any(map(_LABEL_WORD.fullmatch, _list_words(' '.join((*file.folders, file.path.stem)))))


def _find_masks_by_compounds(files: Sequence[InputFile]) -> list[InputFile]:
    """Return the files in a folder such as roadmasks/ or with a name such as a_roadmask, if they have images.

    Annecy and Damask look the same, so the images must lie in images/, or have the start of the masks' names.
    """
    compound = re.compile(r'mask|label|truth|segmentation|(?:^|/)(?:gt|ann)')
    masks, images = list[InputFile](), list[InputFile]()
    for file in files:
        (masks if compound.search('/'.join((*file.folders, file.path.stem)).lower()) else images).append(file)
    stems = {file.path.stem for file in images}
    lie_apart = all(map(is_in_image_folder, images)) and not any(map(is_in_image_folder, masks))
    if lie_apart and pair_by_name(images, masks):
        return masks
    extend_names = all(any(mask.path.stem[:end] in stems for end in range(len(mask.path.stem))) for mask in masks)
    return masks if extend_names and all(compound.search(mask.path.stem.lower()) for mask in masks) else []


def _find_masks(files: Sequence[InputFile]) -> list[InputFile]:
    """Return the masks among images and masks, by the surest kind of name that any of them has."""
    return (
        list(filter(_is_mask_by_name, files))
        or list(filter(_mentions_labels, files))
        or _find_masks_by_compounds(files)
    )


def separate_masks(images: list[InputFile], masks: list[InputFile]) -> tuple[list[InputFile], list[InputFile]]:
    """Return the images and the masks without overlap, for when one's folder holds or equals the other's."""
    image_paths, mask_paths = ({file.path.resolve() for file in files} for files in (images, masks))
    if image_paths == mask_paths:
        found = _find_masks(masks)
        found_paths = {file.path.resolve() for file in found}
        if found_paths == image_paths:
            return images, []
        return [file for file in images if file.path.resolve() not in found_paths], found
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
    pairs: dict[InputFile, InputFile] = {}
    for place in (_get_exact_place, _get_place, None):
        for names in spellings:
            _pair_remaining(pairs, names, place)
    if not pairs and not strict:  # if some names match as they are, the rest are taken to have no label file
        for names in (
            _drop_one_sided_words(sides, _split_words),
            _drop_one_sided_words(sides, _split_letters_and_numbers),
            [_drop_common_affixes(files) for files in sides],
        ):
            attempt: dict[InputFile, InputFile] = {}
            for place in (_get_exact_place, _get_place, None):
                _pair_remaining(attempt, names, place)
            pairs = max(pairs, attempt, key=len)
    return {image: pairs[image] for image in images if image in pairs}


def _get_place(file: InputFile) -> object:
    return file.split, *map(normalise_name, file.identifying_folders)


def _get_exact_place(file: InputFile) -> object:
    """Return a file's place, with folders such as ann_arbor and val_gardena, which only start like a role or split."""
    return _get_place(file), *(normalise_name(folder) for folder in file.folders if not _is_generic(folder))


def _pair_remaining(
    pairs: dict[InputFile, InputFile],
    names: Sequence[dict[InputFile, str]],
    place: Callable[[InputFile], object] | None,
) -> None:
    """Add to ``pairs`` each image and label file that share a name, and a place, which no other unpaired file has."""
    groups: dict[object, tuple[list[InputFile], list[InputFile]]] = defaultdict(lambda: ([], []))
    for side, taken in enumerate((set(pairs), set(pairs.values()))):
        for file, name in names[side].items():
            if name and file not in taken:
                groups[name, place and place(file)][side].append(file)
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
