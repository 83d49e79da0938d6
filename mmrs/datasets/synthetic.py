"""A synthetic town for the demo, zipped as the Potsdam download is."""

import io
import zipfile
from pathlib import Path

import cv2
import numpy as np
from affine import Affine, dumpsw
from numpy.typing import ArrayLike
from rasterio.io import MemoryFile

from ..common.files import atomic_path
from .facts import POTSDAM
from .manifest import SYNTHETIC_MARK

PAVED, BUILDING, GRASS, TREE, CAR, CLUTTER = range(6)
_ROOF_COLOURS = ((168, 78, 58), (140, 66, 54), (186, 110, 78), (84, 88, 104))
_CAR_COLOURS = ((205, 30, 35), (30, 70, 180), (240, 240, 240), (225, 195, 40))
_TILE_IDS = (*POTSDAM.split_ids['train'][:6], *POTSDAM.split_ids['val'][:2])
_BLOCK_SIZE, _ROAD_WIDTH = 170, 34


class _Town:
    """A town that is drawn upright, and rotated at the end so that its streets run at any angle."""

    def __init__(self, side: int, seed: int) -> None:
        self.side, self.random = side, np.random.default_rng(seed)
        self.labels = np.full((side, side), GRASS, np.uint8)
        self.image = np.array((104, 138, 74), np.float32) + self._texture(40, 12)[..., None]

    def _texture(self, grain: int, strength: float) -> np.ndarray:
        """Return smooth noise with blobs of about ``grain`` pixels, and a standard deviation near ``strength``."""
        coarse = self.random.normal(0, strength, (self.side // grain + 2,) * 2).astype(np.float32)
        return cv2.resize(coarse, (self.side, self.side), interpolation=cv2.INTER_CUBIC)

    def _paint(self, mask: np.ndarray, label: int, colour: ArrayLike, shadow_offset: int = 0) -> None:
        """Paint a mask, with a shadow ``shadow_offset`` pixels to the south-east."""
        rows, columns = np.divmod(np.flatnonzero(mask), self.side)
        if shadow_offset:
            self.image[(rows + shadow_offset) % self.side, (columns + shadow_offset) % self.side] *= 0.6
        self.image[rows, columns] = np.add(colour, self.random.normal(0, 5, 3))
        self.labels[rows, columns] = label

    def _box(self, top: int, left: int, height: int, width: int) -> np.ndarray:
        mask = np.zeros_like(self.labels, bool)
        mask[top : top + height, left : left + width] = True
        return mask

    def _draw_street(self, offset: int, is_vertical: bool) -> None:
        road = self._box(offset, 0, _ROAD_WIDTH, self.side)
        self._paint(road.T if is_vertical else road, PAVED, (128, 128, 132))

    def _draw_cars(self, offset: int, is_vertical: bool) -> None:
        for along in range(0, self.side, 44):
            if self.random.random() < 0.45:
                top = offset + self.random.choice((3, _ROAD_WIDTH - 15))
                car, glass = self._box(top, along, 12, 26), self._box(top + 2, along + 16, 8, 4)
                self._paint(car.T if is_vertical else car, CAR, self.random.choice(_CAR_COLOURS), 2)
                self._paint(glass.T if is_vertical else glass, CAR, (40, 48, 60))

    def _draw_parcel(self, top: int, left: int) -> None:
        if self.random.random() < 0.65:
            height, width = self.random.integers(34, 56, 2)
            self._paint(self._box(top + 6, left + 6, height, width), BUILDING, self.random.choice(_ROOF_COLOURS), 6)
            sunny_side = self.image[top + 6 : top + 6 + height // 2, left + 6 : left + 6 + width]
            sunny_side *= 1.18
        elif self.random.random() < 0.4:
            self._paint(self._box(top + 14, left + 14, *self.random.integers(18, 36, 2)), CLUTTER, (196, 176, 132), 2)
        else:
            for _ in range(3):
                crown = np.zeros_like(self.labels)
                centre = self.random.integers(12, 56, 2) + np.array((left, top))
                cv2.circle(crown, centre.tolist(), int(self.random.integers(13, 22)), (1,), -1)
                self._paint(crown > 0, TREE, (52, 96, 48), 5)

    def draw(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the RGB image and its labels."""
        streets = [
            (offset, is_vertical) for offset in range(0, self.side, _BLOCK_SIZE) for is_vertical in (False, True)
        ]
        for step in (self._draw_street, self._draw_cars):
            for street in streets:
                step(*street)
        corners = [
            offset + _ROAD_WIDTH + half * (_BLOCK_SIZE - _ROAD_WIDTH) // 2
            for offset in range(0, self.side, _BLOCK_SIZE)
            for half in (0, 1)
        ]
        for top in corners:
            for left in corners:
                self._draw_parcel(top, left)
        foliage = self._texture(4, 14) * (self.labels == TREE)
        self.image += foliage[..., None] + self.random.normal(0, 5, self.image.shape)
        rotation = cv2.getRotationMatrix2D((self.side / 2, self.side / 2), self.random.uniform(0, 360), 1)
        image = cv2.warpAffine(self.image.clip(0, 255).astype(np.uint8), rotation, self.labels.shape)
        return image, cv2.warpAffine(self.labels, rotation, self.labels.shape, flags=cv2.INTER_NEAREST)


def draw_town(side: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return an RGB image (side, side, 3) of a random town, and its labels in the ISPRS classes."""
    margin = side // 4
    image, labels = _Town(side + 2 * margin, seed).draw()
    return image[margin:-margin, margin:-margin], labels[margin:-margin, margin:-margin]


def _encode_tiff(image: np.ndarray, **georeference: object) -> bytes:
    with MemoryFile() as memory:
        with memory.open('GTiff', image.shape[1], image.shape[0], 3, dtype='uint8', **georeference) as raster:
            raster.write(image.transpose(2, 0, 1))
        return memory.read()


def _encode_zip(files: dict[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, 'w', zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def write_synthetic_potsdam(path: Path, side: int = 512) -> None:
    """Write a zip of synthetic tiles, laid out as the Potsdam download is."""
    images, full, eroded = {}, {}, {}
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (7, 7))
    for seed, tile in enumerate(_TILE_IDS):
        image, labels = draw_town(side, seed)
        colours, name = np.array(POTSDAM.palette, np.uint8)[labels], f'top_potsdam_{tile}'
        transform = Affine(0.05, 0, 367000 + 0.05 * side * seed, 0, -0.05, 5808000)
        images[f'2_Ortho_RGB/{name}_RGB.tif'] = _encode_tiff(image, crs='EPSG:25833', transform=transform)
        images[f'2_Ortho_RGB/{name}_RGB.tfw'] = dumpsw(transform).encode()
        full[f'{name}_label.tif'] = _encode_tiff(colours)
        is_inner = cv2.erode(labels, disc) == cv2.dilate(labels, disc)
        eroded[f'{name}_label_noBoundary.tif'] = _encode_tiff(colours * is_inner[..., None])
    archives = {'2_Ortho_RGB.zip': images, '5_Labels_all.zip': full, '5_Labels_all_noBoundary.zip': eroded}
    content = {f'Potsdam/{name}': _encode_zip(files) for name, files in archives.items()}
    with atomic_path(path) as scratch:
        scratch.write_bytes(
            _encode_zip({**content, f'Potsdam/{SYNTHETIC_MARK}': b'Drawn by mmrs demo. Not the ISPRS data.\n'})
        )
