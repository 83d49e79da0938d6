"""Prediction files: writing PNGs and downsized previews, and reading the predictions of any tool."""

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
from ..geo.raster import RASTER_SUFFIXES, apply_lut, open_raster, window_strips, wrap_read_errors
from ..prepare.labels.masks import has_colours, pack_colour, read_keys, unpack_colour
from ..visualization.pictures import resize_labels, thumbnail_size

SUBMISSION_FILE = 'loveda_submission.zip'
PREVIEWS_FILE = 'previews.zip'
PREVIEW_SIDE = 6144  # the maximum side of a preview, in pixels; Potsdam's tiles are kept whole
_INDEX_FILE = 'index.json'  # inside the previews' zip
_BLOCK_SUFFIX = re.compile(r'_r\d+c\d+')  # in the id of a block that was cut from a larger scene


def prediction_path(folder: Path, scene_id: str) -> Path:
    return folder / f'{scene_id}.png'


def write_prediction(folder: Path, scene_id: str, labels: np.ndarray) -> None:
    """Write class indices, counted from 0, as a single-channel PNG."""
    with atomic_path(prediction_path(folder, scene_id)) as temporary:
        temporary.write_bytes(cv2.imencode('.png', labels)[1].tobytes())


def write_submission(folder: Path, scene_ids: Iterable[str]) -> Path:
    """Zip the PNGs for LoveDA's test server, which expects them at the top level. Return the zip's path."""
    with atomic_path(folder / SUBMISSION_FILE) as temporary, zipfile.ZipFile(temporary, 'w') as archive:
        for scene_id in scene_ids:
            archive.write(prediction_path(folder, scene_id), f'{scene_id}.png')
    return folder / SUBMISSION_FILE


def find_predictions(folder: Path, scenes: Sequence[Scene]) -> dict[str, Path]:
    """Return the prediction files by scene id, leaving out scenes that have none.

    A file matches if its stem is the id or, failing that, contains it between underscores, as in top_2_13_label.
    """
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
        if not candidates and scene.cut_from:  # try a prediction of the whole scene that this block is from
            parent = scene.cut_from['id'].casefold()
            candidates = sorted(
                exact[parent] or {path for path in partial[parent] if not _BLOCK_SUFFIX.search(path.stem)}
            )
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


def _find_scene_window(scene: Scene, raster: DatasetReader, path: Path) -> Window:
    """Return the scene's window in a prediction: all of it, or a block if it covers the scene's parent."""
    parent = scene.cut_from
    if raster.shape == (scene.height, scene.width):
        return Window(0, 0, scene.width, scene.height)
    if parent and raster.shape == (parent['height'], parent['width']):
        return Window(parent['left'], parent['top'], scene.width, scene.height)
    raise InputError(
        f'{path} is {raster.width} x {raster.height}, but scene {scene.id} is {scene.width} x {scene.height}. '
        "Predict at the scene's size."
    )


@dataclass(frozen=True)
class Numbering:
    """How predictions encode classes: as indices from ``first_class``, or as the original labels' class codes."""

    manifest: Manifest
    first_class: int = 0
    as_codes: bool = False

    @property
    def lut(self) -> dict[int, int]:
        """The lookup table from pixel value to class index. 0 and 255 map to IGNORE unless a class uses them."""
        if self.as_codes:
            unpredicted = dict.fromkeys((0, IGNORE, *self.manifest.ignored_codes), IGNORE)
            return unpredicted | {code: index for index, codes in enumerate(self.manifest.codes) for code in codes}
        indices = range(len(self.manifest.classes))
        return {0: IGNORE, IGNORE: IGNORE} | {index + self.first_class: index for index in indices}

    def unknown_value_error(self, path: Path, value: float) -> InputError:
        codes = format_list(code for codes in self.manifest.codes for code in codes)
        if self.as_codes:
            return InputError(
                f"{path} has the value {value}, which is not one of the dataset's codes ({codes}). "
                'Correct it, or pass --no-codes.'
            )
        expected = f'{self.first_class} to {self.first_class + len(self.manifest.classes) - 1}'
        if codes:
            expected += f' (or {codes} with --codes)'
        remedy = "If the predictions count classes from 1, as in mmseg's output, pass --first-class 1."
        if self.first_class:
            remedy = 'Correct the predictions, or remove --first-class if they count from 0.'
        return InputError(f'{path} has the value {value}, but the classes are {expected}. {remedy}')


def _read_class_values(path: Path, scene: Scene) -> set[float]:
    """Return the values in a prediction's CLASS_n tags (from ``mmrs predict``), or else in its pixels; none if RGB."""
    with open_raster(path) as raster, wrap_read_errors(path):
        if tagged := {int(match[1]) for tag in raster.tags() if (match := re.fullmatch(r'CLASS_(-?\d+)', tag))}:
            return set(tagged)
        if has_colours(raster):
            return set()
        strips = window_strips(_find_scene_window(scene, raster, path))
        values = {value for strip in strips for value in np.unique(read_keys(raster, strip, False)).tolist()}
        return values - {raster.nodata}


def choose_numbering(
    paths: Mapping[str, Path], scenes: Sequence[Scene], manifest: Manifest, first_class: int, as_codes: bool | None
) -> Numbering:
    """Choose between class indices and codes. If ``as_codes`` is None, use codes only if they fit the files better."""
    indices, codes = Numbering(manifest, first_class), Numbering(manifest, as_codes=True)
    if as_codes and not manifest.codes:
        raise InputError('This dataset has no codes, since its labels had only names or colours. Remove --codes.')
    if as_codes is not None:
        return codes if as_codes else indices
    if first_class or not manifest.codes or indices.lut == codes.lut:
        return indices
    by_scene, _ = map_in_threads(lambda scene: _read_class_values(paths[scene.id], scene), scenes, 'Checking values')
    values: set[float] = set().union(*by_scene)
    from_codes, from_indices = ([each.lut.get(int(value)) for value in values] for each in (codes, indices))

    def count_unmatched(classes: list[int | None]) -> tuple[int, int]:
        """Return how many values are unknown, and how many map to IGNORE. Lower is a better fit."""
        return classes.count(None), classes.count(IGNORE)

    if count_unmatched(from_codes) < count_unmatched(from_indices):
        logger.warning(
            "The predictions seem to hold the dataset's own codes, and were read as codes. "
            'If they hold class indices, pass --no-codes.'
        )
        return codes
    if count_unmatched(from_codes) == count_unmatched(from_indices) and from_codes != from_indices:
        logger.warning(
            "The predictions were read as class indices from 0. If they hold the dataset's codes, pass --codes."
        )
    return indices


def read_prediction(path: Path, scene: Scene, numbering: Numbering) -> np.ndarray:
    """Read a scene's prediction as class indices, from a single-band raster or one in the dataset's colours."""
    with open_raster(path) as raster, wrap_read_errors(path):
        window, by_colour = _find_scene_window(scene, raster, path), has_colours(raster)
        if by_colour:
            lut = {0: IGNORE} | {pack_colour(colour): index for index, colour in enumerate(numbering.manifest.palette)}
        elif raster.nodata is not None and raster.nodata % 1 == 0:
            lut = {int(raster.nodata): IGNORE} | numbering.lut
        else:
            lut = numbering.lut
        strips = []
        for strip in window_strips(window):
            keys = read_keys(raster, strip, by_colour)
            labels, unknown = apply_lut(keys, lut)
            strips.append(labels)
            if unknown.any() and by_colour:
                raise InputError(
                    f'{path} has the colour {unpack_colour(keys[unknown][0].item())}, '
                    "which is not in the dataset's palette. "
                    'Save class indices instead.'
                )
            if unknown.any():
                raise numbering.unknown_value_error(path, keys[unknown][0].item())
    return np.concatenate(strips)


def encode_preview(prediction: np.ndarray) -> bytes:
    height, width = prediction.shape
    small = resize_labels(prediction, thumbnail_size(height, width, PREVIEW_SIDE))
    return cv2.imencode('.png', small, [cv2.IMWRITE_PNG_COMPRESSION, 3])[1].tobytes()


def decode_preview(png: bytes) -> np.ndarray:
    return np.asarray(cv2.imdecode(np.frombuffer(png, np.uint8), cv2.IMREAD_UNCHANGED))


def write_previews(folder: Path, previews: Mapping[str, bytes], data_root: Path | None) -> None:
    """Write ``previews.zip``: each scene's downsized prediction, and the dataset's path.

    Members are numbered, since a scene's id may not be a safe file name.
    """
    contents = {'data_root': data_root and str(data_root.resolve()), 'scenes': list(previews)}
    with atomic_path(folder / PREVIEWS_FILE) as temporary, zipfile.ZipFile(temporary, 'w') as archive:
        archive.writestr(_INDEX_FILE, json.dumps(contents))
        for index, png in enumerate(previews.values()):
            archive.writestr(f'{index}.png', png)


@dataclass(frozen=True)
class Previews:
    """A run's ``previews.zip``: the downsized predictions that ``mmrs compare`` draws."""

    path: Path
    data_root: Path | None
    members: dict[str, str]  # each PNG's name in the zip, by scene id

    @classmethod
    def find(cls, folder: Path) -> 'Previews | None':
        """Return a folder's previews, or None if they are missing or damaged, since only pictures need them."""
        path = folder / PREVIEWS_FILE
        try:
            with zipfile.ZipFile(path) as archive:
                contents = json.loads(archive.read(_INDEX_FILE))
            members = {scene: f'{index}.png' for index, scene in enumerate(contents['scenes'])}
            return cls(path, contents['data_root'] and Path(contents['data_root']), members)
        except (OSError, zipfile.BadZipFile, KeyError, ValueError):
            return None

    def read(self, scene_id: str) -> np.ndarray:
        with zipfile.ZipFile(self.path) as archive:
            return decode_preview(archive.read(self.members[scene_id]))
