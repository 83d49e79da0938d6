"""Masks that were saved as JPEG, which smears each edge into many values. A grey mask has grey colours here."""

from collections import Counter
from collections.abc import Iterable, Sequence

import cv2
import numpy as np
from rasterio.enums import Compression
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ...datasets.facts import Colour

# In levels of 255, for a mask that uses the whole range.
_FLAT = 6
_SAME_CLASS = 16
_DOUBT = 48  # how much nearer a class must be, if no pixel close by clearly has it
REACH = 6  # pixels
_LEAST_FLAT_PIXELS = 4
_BLACK, _WHITE = (0, 0, 0), (255, 255, 255)
# JPEG keeps brightness sharp and colour coarse, so brightness counts for more.
_WEIGHTS = np.array([(0.299, 0.587, 0.114), (-0.084, -0.166, 0.25), (0.25, -0.209, -0.041)], np.float32)


def is_lossy(raster: DatasetReader) -> bool:
    return raster.dtypes[0] == 'uint8' and (raster.driver == 'JPEG' or raster.compression == Compression.jpeg)


def read_picture(raster: DatasetReader, window: Window) -> np.ndarray:
    bands = [1, 2, 3] if raster.count >= 3 else [1, 1, 1]
    return np.ascontiguousarray(raster.read(bands, window=window).transpose(1, 2, 0))


def _counted(colours: np.ndarray) -> Counter[Colour]:
    packed, counts = np.unique(colours.astype(np.int32) @ (1 << 16, 1 << 8, 1), return_counts=True)
    pairs = zip(packed.tolist(), counts.tolist(), strict=True)
    return Counter({(key >> 16, key >> 8 & 255, key & 255): count for key, count in pairs})


def flat_colours(picture: np.ndarray) -> Counter[Colour]:
    """The colours of the pixels that lie in even patches, which are near the true ones."""
    spread = cv2.morphologyEx(picture, cv2.MORPH_GRADIENT, np.ones((5, 5), np.uint8)).max(2)
    return _counted(picture[spread <= _FLAT * int(picture.max()) / 255])


def boldest_colour(picture: np.ndarray) -> Colour | None:
    """That of thin lines on an even ground, which have no even patches of their own."""
    distances = np.abs(picture - np.median(picture[::4, ::4], axis=(0, 1)).astype(np.int16)).max(2)
    if distances.max() < 2 * _DOUBT:
        return None
    red, green, blue = np.median(picture[distances > distances.max() / 2], axis=0).astype(int).tolist()
    return red, green, blue


def _distance(one: Colour, other: Colour) -> int:
    return max(abs(left - right) for left, right in zip(one, other, strict=True))


def true_colours(flat: Counter[Colour], known: Iterable[Colour]) -> dict[Colour, Colour]:
    """For each even colour, the one that was drawn: a known one close by, or else the commonest of its like."""
    radius = _SAME_CLASS * max(map(max, flat), default=0) / 255
    drawn, found = list(known), {}
    for colour, count in flat.most_common():
        nearest = min(drawn, key=lambda other: _distance(colour, other), default=None)
        if nearest is None or _distance(colour, nearest) > radius:
            if count < _LEAST_FLAT_PIXELS:
                continue
            nearest = next((pure for pure in (_BLACK, _WHITE) if _distance(colour, pure) <= radius), colour)
            drawn.append(nearest)
        found[colour] = nearest
    return found


def nearest_colours(picture: np.ndarray, colours: Sequence[Colour]) -> np.ndarray:
    """For each pixel, the index of its colour. A blend of two classes must not pass for a third."""
    weighted = cv2.transform(picture.astype(np.float32), _WEIGHTS)
    scale = max(map(max, colours)) / 255
    best, least = np.zeros(picture.shape[:2], np.uint8), np.full(picture.shape[:2], np.inf, np.float32)
    for index, colour in enumerate(colours):
        distance = np.linalg.norm(weighted - _WEIGHTS @ np.array(colour, np.float32), axis=2)
        if len(colours) > 2:
            clear = cv2.erode((distance <= _SAME_CLASS * scale).astype(np.uint8), np.ones((3, 3), np.uint8))
            distance += _DOUBT * scale * (1 - cv2.dilate(clear, np.ones((2 * REACH + 1,) * 2, np.uint8)))
        best[distance < least] = index
        np.minimum(least, distance, out=least)
    return best
