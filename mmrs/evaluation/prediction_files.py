"""Predictions as files: writing ours, and reading any tool's."""

import zipfile
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

import cv2
import numpy as np

from ..common.errors import InputError, listing
from ..common.files import atomic_path, visible_files
from ..common.limits import IGNORE
from ..datasets.scene import Scene
from ..geo.pictures import Palette
from ..geo.raster import RASTER_SUFFIXES, open_raster, reading, strips
from ..prepare.labels.masks import has_colours, look_up, pack, read_keys, unpack

SUBMISSION_FILE = 'loveda_submission.zip'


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


def read_prediction(path: Path, scene: Scene, palette: Palette, first_class: int = 0) -> np.ndarray:
    """From class numbers that start at ``first_class``, or from the dataset's colours."""
    with open_raster(path) as raster, reading(path):
        if raster.shape != (scene.height, scene.width):
            raise InputError(
                f'{path} is {raster.width} x {raster.height}, but scene {scene.id} is {scene.width} x {scene.height}. '
                "Predict at the scene's size."
            )
        by_colour = has_colours(raster)
        table = {0: IGNORE, IGNORE: IGNORE} if not by_colour else {0: IGNORE}
        table |= {pack(colour) if by_colour else number + first_class: number for number, colour in enumerate(palette)}
        prediction = np.empty(raster.shape, np.uint8)
        for window in strips(*raster.shape):
            keys = read_keys(raster, window, by_colour)
            prediction[window.toslices()], unknown = look_up(keys, table)
            if unknown.any():
                key = keys[unknown][0].item()
                raise InputError(
                    f"{path} has the colour {unpack(key)}, which is not in the dataset's palette. "
                    'Save class numbers instead.'
                    if by_colour
                    else f'{path} has the value {key}, but the classes are {first_class} to '
                    f"{first_class + len(palette) - 1}. If they count from 1, as in mmseg's output, "
                    'pass --first-class 1.'
                )
    return prediction
