"""Predictions as files: writing ours, and reading any tool's.

MERGED: ``previews.zip``: each scene's prediction, at a size for looking at, and where the scenes are.
"""

import json
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ..common.concurrency import map_in_threads
from ..common.errors import InputError, format_list, logger
from ..common.files import atomic_path, visible_files
from ..common.limits import IGNORE
from ..datasets.manifest import Manifest
from ..datasets.scene import Scene
from ..geo.raster import RASTER_SUFFIXES, apply_lut, open_raster, read_errors, window_strips
from ..prepare.labels.masks import has_colours, pack, read_keys, unpack
from ..visualization.pictures import resize_labels, thumbnail_size

SUBMISSION_FILE = 'loveda_submission.zip'
_BLOCK = re.compile(r'_r\d+c\d+')
PREVIEWS_FILE = 'previews.zip'
PREVIEW_SIDE = 2048  # larger predictions are shrunk to this
_INDEX = 'index.json'


def prediction_path(folder: Path, scene_id: str) -> Path:
    return folder / f'{scene_id}.png'


def write_prediction(folder: Path, scene_id: str, labels: np.ndarray) -> None:
    """A single-channel PNG of class numbers from 0."""
    with atomic_path(prediction_path(folder, scene_id)) as scratch:
        scratch.write_bytes(cv2.imencode('.png', labels)[1].tobytes())


def write_submission(folder: Path, scene_ids: Iterable[str]) -> Path:
    """LoveDA's server wants the PNGs at the top level of a zip."""
    with atomic_path(folder / SUBMISSION_FILE) as scratch, zipfile.ZipFile(scratch, 'w') as archive:
        for scene_id in scene_ids:
            archive.write(prediction_path(folder, scene_id), f'{scene_id}.png')
    return folder / SUBMISSION_FILE


def find_predictions(folder: Path, scenes: Sequence[Scene]) -> dict[str, Path]:
    """Each scene's file: the one named as its id, or else the only one with the id as a whole part of its name."""
    if not folder.is_dir():
        raise InputError(f'{folder}: no such folder. Give the folder that holds the predictions.')
    files = [path for path in visible_files(folder) if path.suffix.lower() in RASTER_SUFFIXES]
    exact, partial = defaultdict(list), defaultdict(set)
    ids = {scene.id.casefold() for scene in scenes}
    for path in files:
        stem = path.stem.casefold()
        exact[stem].append(path)
        if stem not in ids and not stem.endswith(('.preview', '.probabilities')):
            words = stem.split('_')
            for start in range(len(words)):
                for end in range(start + 1, len(words) + 1):
                    partial['_'.join(words[start:end])].add(path)
    found = {}
    for scene in scenes:
        candidates = sorted(exact[scene.id.casefold()] or partial[scene.id.casefold()])
        if not candidates and scene.cut_from:  # a map of the whole scene that this block is from
            whole = scene.cut_from['id'].casefold()
            candidates = sorted(exact[whole] or {path for path in partial[whole] if not _BLOCK.search(path.stem)})
        if len(candidates) > 1:
            raise InputError(f'Scene {scene.id} has several predictions: {format_list(candidates)}. Keep one.')
        if candidates:
            found[scene.id] = candidates[0]
    if not found:
        raise InputError(
            f'{folder} holds no prediction for any scene. Expected names such as {scenes[0].id}.png or .tif; found '
            f'{format_list(path.name for path in files) or "no images"}. Rename them, '
            'or choose the --split that they are for.'
        )
    return found


def _window_of(scene: Scene, raster: DatasetReader, path: Path) -> Window:
    whole = scene.cut_from
    if raster.shape == (scene.height, scene.width):
        return Window(0, 0, scene.width, scene.height)
    if whole and raster.shape == (whole['height'], whole['width']):
        return Window(whole['left'], whole['top'], scene.width, scene.height)
    raise InputError(
        f'{path} is {raster.width} x {raster.height}, but scene {scene.id} is {scene.width} x {scene.height}. '
        "Predict at the scene's size."
    )


@dataclass(frozen=True)
class Numbering:
    """What the values of predictions mean."""

    manifest: Manifest
    first_class: int = 0
    as_codes: bool = False

    @property
    def table(self) -> dict[int, int]:
        if self.as_codes:
            unpredicted = dict.fromkeys((0, IGNORE, *self.manifest.ignored_codes), IGNORE)
            return unpredicted | {code: number for number, codes in enumerate(self.manifest.codes) for code in codes}
        numbers = range(len(self.manifest.classes))
        return {0: IGNORE, IGNORE: IGNORE} | {number + self.first_class: number for number in numbers}

    def fault(self, value: float) -> str:
        codes = format_list(code for codes in self.manifest.codes for code in codes)
        if self.as_codes:
            return f"the value {value}, which is none of the dataset's codes, {codes}. Correct it, or pass --no-codes."
        last = self.first_class + len(self.manifest.classes) - 1
        fault = f'the value {value}, but the classes are {self.first_class} to {last}'
        if codes:
            fault += f', or with --codes {codes}'
        return f"{fault}. If they count from 1, as in mmseg's output, pass --first-class 1."


def _values_in(path: Path, scene: Scene) -> set[float]:
    """Those that a map names as its classes, as ours do, or else those that it holds."""
    with open_raster(path) as raster, read_errors(path):
        if named := {int(match[1]) for tag in raster.tags() if (match := re.fullmatch(r'CLASS_(-?\d+)', tag))}:
            return set(named)
        if has_colours(raster):
            return set()
        strips = window_strips(_window_of(scene, raster, path))
        values = {value for strip in strips for value in np.unique(read_keys(raster, strip, False)).tolist()}
        return values - {raster.nodata}


def choose_numbering(
    paths: Mapping[str, Path], scenes: Sequence[Scene], manifest: Manifest, first_class: int, as_codes: bool | None
) -> Numbering:
    """Unless the user says, the dataset's codes are taken where only they fit the values of all the files."""
    numbers, codes = Numbering(manifest, first_class), Numbering(manifest, as_codes=True)
    if as_codes and not manifest.codes:
        raise InputError('This dataset has no codes, since its labels had only names or colours. Leave --codes out.')
    if as_codes is not None:
        return codes if as_codes else numbers
    if first_class or not manifest.codes or numbers.table == codes.table:
        return numbers
    found, _ = map_in_threads(lambda scene: _values_in(paths[scene.id], scene), scenes, 'Checking values')
    values: set[float] = set().union(*found)

    def misfits(numbering: Numbering) -> tuple[int, int]:
        """How many of the values mean nothing, and how many mean that there is no prediction."""
        meanings = [numbering.table.get(int(value)) for value in values]
        return meanings.count(None), meanings.count(IGNORE)

    if misfits(codes) < misfits(numbers):
        logger.warning("The predictions hold the dataset's own codes, and were read so. --no-codes overrides that.")
        return codes
    if misfits(codes) == misfits(numbers) and any(codes.table.get(int(v)) != numbers.table.get(int(v)) for v in values):
        logger.warning(
            "The predictions were read as class numbers from 0. If they hold the dataset's codes, pass --codes."
        )
    return numbers


def read_prediction(path: Path, scene: Scene, numbering: Numbering) -> np.ndarray:
    """From values, or from the dataset's colours."""
    with open_raster(path) as raster, read_errors(path):
        window, by_colour = _window_of(scene, raster, path), has_colours(raster)
        if by_colour:
            table = {0: IGNORE} | {pack(colour): number for number, colour in enumerate(numbering.manifest.palette)}
        elif raster.nodata is not None and raster.nodata % 1 == 0:
            table = {int(raster.nodata): IGNORE} | numbering.table
        else:
            table = numbering.table
        parts = []
        for strip in window_strips(window):
            keys = read_keys(raster, strip, by_colour)
            labels, unknown = apply_lut(keys, table)
            parts.append(labels)
            if unknown.any() and by_colour:
                raise InputError(
                    f"{path} has the colour {unpack(keys[unknown][0].item())}, which is not in the dataset's palette. "
                    'Save class numbers instead.'
                )
            if unknown.any():
                raise InputError(f'{path} has {numbering.fault(keys[unknown][0].item())}')
    return np.concatenate(parts)


def encode_preview(prediction: np.ndarray) -> bytes:
    height, width = prediction.shape
    small = resize_labels(prediction, thumbnail_size(height, width, PREVIEW_SIDE))
    return cv2.imencode('.png', small, [cv2.IMWRITE_PNG_COMPRESSION, 3])[1].tobytes()


def decode_preview(png: bytes) -> np.ndarray:
    return np.asarray(cv2.imdecode(np.frombuffer(png, np.uint8), cv2.IMREAD_UNCHANGED))


def write_previews(folder: Path, previews: Mapping[str, bytes], data_root: Path | None) -> None:
    """Members are numbered, since a scene's id may be any text."""
    index = {'data_root': data_root and str(data_root.resolve()), 'scenes': list(previews)}
    with atomic_path(folder / PREVIEWS_FILE) as scratch, zipfile.ZipFile(scratch, 'w') as archive:
        archive.writestr(_INDEX, json.dumps(index))
        for number, png in enumerate(previews.values()):
            archive.writestr(f'{number}.png', png)


@dataclass(frozen=True)
class Previews:
    path: Path
    data_root: Path | None
    members: dict[str, str]  # by scene

    @classmethod
    def find(cls, folder: Path) -> 'Previews | None':
        """None where the folder has none that can be read. The scores do not depend on them."""
        path = folder / PREVIEWS_FILE
        try:
            with zipfile.ZipFile(path) as archive:
                index = json.loads(archive.read(_INDEX))
            members = {scene: f'{number}.png' for number, scene in enumerate(index['scenes'])}
            return cls(path, index['data_root'] and Path(index['data_root']), members)
        except (OSError, zipfile.BadZipFile, KeyError, ValueError):
            return None

    def read(self, scene_id: str) -> np.ndarray:
        with zipfile.ZipFile(self.path) as archive:
            return decode_preview(archive.read(self.members[scene_id]))
