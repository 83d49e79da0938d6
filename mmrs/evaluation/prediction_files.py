"""Predictions as files: writing ours, and reading any tool's."""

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

from ..common.errors import InputError, listing, logger
from ..common.files import atomic_path, visible_files
from ..common.limits import IGNORE
from ..common.workers import map_in_threads
from ..datasets.manifest import Manifest
from ..datasets.scene import Scene
from ..geo.raster import RASTER_SUFFIXES, open_raster, reading, strips_of
from ..prepare.labels.masks import has_colours, look_up, pack, read_keys, unpack

SUBMISSION_FILE = 'loveda_submission.zip'
_BLOCK = re.compile(r'_r\d+c\d+')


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
            raise InputError(f'Scene {scene.id} has several predictions: {listing(candidates)}. Keep one.')
        if candidates:
            found[scene.id] = candidates[0]
    if not found:
        raise InputError(
            f'{folder} holds no prediction for any scene. Expected names such as {scenes[0].id}.png or .tif; found '
            f'{listing(path.name for path in files) or "no images"}. Rename them, '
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

    about: Manifest
    first_class: int = 0
    as_codes: bool = False

    @property
    def table(self) -> dict[int, int]:
        if self.as_codes:
            unpredicted = dict.fromkeys((0, IGNORE, *self.about.ignored_codes), IGNORE)
            return unpredicted | {code: number for number, codes in enumerate(self.about.codes) for code in codes}
        numbers = range(len(self.about.classes))
        return {0: IGNORE, IGNORE: IGNORE} | {number + self.first_class: number for number in numbers}

    def fault(self, value: float) -> str:
        codes = listing(code for codes in self.about.codes for code in codes)
        if self.as_codes:
            return f"the value {value}, which is none of the dataset's codes, {codes}. Correct it, or pass --no-codes."
        last = self.first_class + len(self.about.classes) - 1
        fault = f'the value {value}, but the classes are {self.first_class} to {last}'
        if codes:
            fault += f', or with --codes {codes}'
        return f"{fault}. If they count from 1, as in mmseg's output, pass --first-class 1."


def _values_in(path: Path, scene: Scene) -> set[float]:
    """Those that a map names as its classes, as ours do, or else those that it holds."""
    with open_raster(path) as raster, reading(path):
        if named := {int(match[1]) for tag in raster.tags() if (match := re.fullmatch(r'CLASS_(-?\d+)', tag))}:
            return set(named)
        if has_colours(raster):
            return set()
        strips = strips_of(_window_of(scene, raster, path))
        values = {value for strip in strips for value in np.unique(read_keys(raster, strip, False)).tolist()}
        return values - {raster.nodata}


def choose_numbering(
    paths: Mapping[str, Path], scenes: Sequence[Scene], about: Manifest, first_class: int, as_codes: bool | None
) -> Numbering:
    """Unless the user says, the dataset's codes are taken where only they fit the values of all the files."""
    numbers, codes = Numbering(about, first_class), Numbering(about, as_codes=True)
    if as_codes and not about.codes:
        raise InputError('This dataset has no codes, since its labels had only names or colours. Leave --codes out.')
    if as_codes is not None:
        return codes if as_codes else numbers
    if first_class or not about.codes or numbers.table == codes.table:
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
    with open_raster(path) as raster, reading(path):
        window, by_colour = _window_of(scene, raster, path), has_colours(raster)
        if by_colour:
            table = {0: IGNORE} | {pack(colour): number for number, colour in enumerate(numbering.about.palette)}
        elif raster.nodata is not None and raster.nodata % 1 == 0:
            table = {int(raster.nodata): IGNORE} | numbering.table
        else:
            table = numbering.table
        parts = []
        for strip in strips_of(window):
            keys = read_keys(raster, strip, by_colour)
            labels, unknown = look_up(keys, table)
            parts.append(labels)
            if unknown.any() and by_colour:
                raise InputError(
                    f"{path} has the colour {unpack(keys[unknown][0].item())}, which is not in the dataset's palette. "
                    'Save class numbers instead.'
                )
            if unknown.any():
                raise InputError(f'{path} has {numbering.fault(keys[unknown][0].item())}')
    return np.concatenate(parts)
