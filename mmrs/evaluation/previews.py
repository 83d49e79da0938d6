"""``previews.zip``: each scene's prediction, at a size for looking at, and where the scenes are."""

import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from ..common.files import atomic_path
from ..geo.pictures import shrink_labels, thumbnail_size

PREVIEWS_FILE = 'previews.zip'
PREVIEW_SIDE = 2048  # larger predictions are shrunk to this
_INDEX = 'index.json'


def encode_preview(prediction: np.ndarray) -> bytes:
    height, width = prediction.shape
    small = shrink_labels(prediction, thumbnail_size(height, width, PREVIEW_SIDE))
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
