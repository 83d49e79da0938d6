"""Writing predictions as PNGs, and storing their downsized previews."""

import json
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from ..common.files import atomic_path
from ..geo.object_files import objects_path
from ..geo.pixel_grid import PixelGrid
from ..geo.writing import tiled_writer
from ..visualization.pictures import resize_labels, thumbnail_size

SUBMISSION_FILE = 'loveda_submission.zip'
PREVIEWS_FILE = 'previews.zip'
PREVIEW_SIDE = 6144  # the maximum side of a preview, in pixels; Potsdam's tiles are kept whole
_INDEX_FILE = 'index.json'  # inside the previews' zip


def prediction_path(folder: Path, scene_id: str) -> Path:
    return folder / f'{scene_id}.png'


def write_prediction(folder: Path, scene_id: str, labels: np.ndarray, object_ids: np.ndarray | None = None) -> None:
    """Write class indices, counted from 0, as a single-channel PNG, and any object ids beside it."""
    path = prediction_path(folder, scene_id)
    if object_ids is not None:
        with tiled_writer(objects_path(path), 1, 'int32', **PixelGrid(*labels.shape).profile()) as out:
            out.write(object_ids, 1)
    elif path.exists():  # any ids there are those of the prediction that is replaced
        objects_path(path).unlink(missing_ok=True)
    with atomic_path(path) as temporary:
        temporary.write_bytes(cv2.imencode('.png', labels)[1].tobytes())


def write_submission(folder: Path, scene_ids: Iterable[str]) -> Path:
    """Zip the PNGs for LoveDA's test server, which expects them at the top level. Return the zip's path."""
    with atomic_path(folder / SUBMISSION_FILE) as temporary, zipfile.ZipFile(temporary, 'w') as archive:
        for scene_id in scene_ids:
            archive.write(prediction_path(folder, scene_id), f'{scene_id}.png')
    return folder / SUBMISSION_FILE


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
    lut: np.ndarray | None = None  # from the run's class indices to those of a comparison

    @classmethod
    def find(cls, folder: Path, lut: np.ndarray | None = None) -> 'Previews | None':
        """Return a folder's previews, or None if they are missing or damaged, since only pictures need them."""
        path = folder / PREVIEWS_FILE
        try:
            with zipfile.ZipFile(path) as archive:
                contents = json.loads(archive.read(_INDEX_FILE))
            members = {scene: f'{index}.png' for index, scene in enumerate(contents['scenes'])}
            return cls(path, contents['data_root'] and Path(contents['data_root']), members, lut)
        except (OSError, zipfile.BadZipFile, KeyError, ValueError):
            return None

    def read(self, scene_id: str) -> np.ndarray:
        with zipfile.ZipFile(self.path) as archive:
            labels = decode_preview(archive.read(self.members[scene_id]))
        return labels if self.lut is None else self.lut[labels]
