"""Recovering the classes of masks that were saved as JPEG, which smears each edge into many values.

The true colours are estimated from "flat" pixels, which lie in wide uniform areas, and from "rough" pixels, around
which only the brightness is uniform. A grey mask is read as RGB with equal channels.
"""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import cv2
import numpy as np
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ...datasets.facts import Colour

# Colour differences, in 8-bit levels, for a mask that uses the whole range.
_FLAT_TOLERANCE = 6
_ROUGH_TOLERANCE = 24
_SAME_CLASS_DISTANCE = 16  # colours within this are one class
_OTHER_CLASS_DISTANCE = 56  # a colour further than this from every class is a new class
_MIN_LINE_CONTRAST = 96
_ABSENT_CLASS_PENALTY = 32  # how much nearer a class must be, if no pixel within SEARCH_RADIUS clearly has it

SEARCH_RADIUS = 4  # pixels
_MIN_FLAT_PIXELS = 4  # a colour with fewer pixels is noise
_MIN_ROUGH_PIXELS = 30
_MAX_COLOURS = 32  # the search for narrow classes stops at this many classes
_MAX_FLAT_COLOURS = 4096  # a picture with this many is a photo
_BLACK, _WHITE = (0, 0, 0), (255, 255, 255)
# JPEG keeps brightness sharp and colour coarse, so brightness counts for more.
_RGB_TO_WEIGHTED_YCC = np.array([(0.299, 0.587, 0.114), (-0.068, -0.132, 0.2), (0.2, -0.168, -0.032)], np.float32)


def read_picture(raster: DatasetReader, window: Window) -> np.ndarray:
    """Read a window as (H, W, 3) colours."""
    bands = [1, 2, 3] if raster.count >= 3 else [1, 1, 1]
    return np.ascontiguousarray(raster.read(bands, window=window).transpose(1, 2, 0))


def _count_colours(colours: np.ndarray) -> Counter[Colour]:
    packed, counts = np.unique(colours.astype(np.int32) @ (1 << 16, 1 << 8, 1), return_counts=True)
    pairs = zip(packed.tolist(), counts.tolist(), strict=True)
    return Counter({(key >> 16, key >> 8 & 255, key & 255): count for key, count in pairs})


def _is_uniform(picture: np.ndarray, side: int, tolerance: int) -> np.ndarray:
    """Return a mask of the pixels whose ``side`` x ``side`` neighbourhood varies by at most ``tolerance``."""
    spread = cv2.morphologyEx(picture, cv2.MORPH_GRADIENT, np.ones((side, side), np.uint8))
    return np.atleast_3d(spread).max(2) <= tolerance * int(picture.max()) / 255


def _count_flat_colours(picture: np.ndarray) -> Counter[Colour]:
    """Count the colours of wide uniform areas, which are very near the true ones."""
    return _count_colours(picture[_is_uniform(picture, 5, _FLAT_TOLERANCE)])


def _count_rough_colours(picture: np.ndarray) -> Counter[Colour]:
    """Count the colours of narrow areas too, such as roads and cars, in which only the brightness is uniform."""
    return _count_colours(picture[_is_uniform(cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY), 3, _ROUGH_TOLERANCE)])


def _find_line_colour(picture: np.ndarray) -> Colour | None:
    """Return the colour of lines too thin to have uniform patches, if they stand out from the background."""
    distances = np.abs(picture - np.median(picture[::4, ::4], axis=(0, 1)).astype(np.int16)).max(2)
    if distances.max() < _MIN_LINE_CONTRAST:
        return None
    red, green, blue = np.median(picture[distances > distances.max() / 2], axis=0).astype(int).tolist()
    return red, green, blue


def _distance(one: Colour, other: Colour) -> int:
    return max(abs(left - right) for left, right in zip(one, other, strict=True))


def _cluster_colours(flat: Counter[Colour], known: Iterable[Colour]) -> dict[Colour, Colour]:
    """Map each flat colour to its class's: a known colour close by, or else the commonest similar one."""
    radius = _SAME_CLASS_DISTANCE * max(map(max, flat), default=0) / 255
    class_colours, found = list(known), {}
    for colour, count in flat.most_common():
        nearest = min(class_colours, key=lambda other: _distance(colour, other), default=None)
        if nearest is None or _distance(colour, nearest) > radius:
            if count < _MIN_FLAT_PIXELS:
                continue
            nearest = next((pure for pure in (_BLACK, _WHITE) if _distance(colour, pure) <= radius), colour)
            class_colours.append(nearest)
        found[colour] = nearest
    return found


def _distance_to_blends(colours: np.ndarray, class_colours: Sequence[Colour]) -> np.ndarray:
    """Return each colour's distance to the nearest class colour, or chroma blend of two class colours."""
    corners = np.array(class_colours, float)
    min_distance = np.abs(colours[:, None] - corners).max(2).min(1)
    for one, other in itertools.permutations(corners, 2):
        shift = other - one
        shift -= shift @ _RGB_TO_WEIGHTED_YCC[0]  # brightness stays sharp
        fraction = np.clip((colours - one) @ shift / max(shift @ shift, 1), 0, 1)
        min_distance = np.minimum(
            min_distance, np.abs(colours - np.clip(one + fraction[:, None] * shift, 0, 255)).max(1)
        )
    return min_distance


def _find_narrow_classes(rough: Counter[Colour], class_colours: Sequence[Colour]) -> list[Colour]:
    """Return the colours of the classes that have no wide area."""
    colours, counts = np.array(list(rough), float).reshape(-1, 3), np.array(list(rough.values()))
    found: list[Colour] = []
    while class_colours and len(class_colours) + len(found) < _MAX_COLOURS:
        distances = _distance_to_blends(colours, [*class_colours, *found])
        is_new = distances > _OTHER_CLASS_DISTANCE
        colours, counts, distances = colours[is_new], counts[is_new], distances[is_new]
        if counts.sum() < _MIN_ROUGH_PIXELS:
            break
        is_alike = np.abs(colours - colours[distances.argmax()]).max(1) <= _OTHER_CLASS_DISTANCE
        if counts[is_alike].sum() >= _MIN_ROUGH_PIXELS:
            red, green, blue = np.average(colours[is_alike], 0, counts[is_alike]).round().astype(int).tolist()
            found.append((red, green, blue))
        colours, counts = colours[~is_alike], counts[~is_alike]
    return found


@dataclass
class JpegSurvey:
    """The candidate class colours of one JPEG. :func:`find_class_colours` combines those of all the masks."""

    flat: Counter[Colour] = field(default_factory=Counter)  # the pixel count of each flat colour
    narrow: list[Colour] = field(default_factory=list)  # the colours of classes that have no wide area
    line_colour: Colour | None = None

    def add(self, picture: np.ndarray) -> None:
        self.flat += _count_flat_colours(picture)
        self.line_colour = self.line_colour or _find_line_colour(picture)
        if not self.is_photo:
            wide = set(_cluster_colours(self.flat, []).values())
            self.narrow += _find_narrow_classes(_count_rough_colours(picture), [*wide, *self.narrow])

    @property
    def is_photo(self) -> bool:
        return not 0 < len(self.flat) < _MAX_FLAT_COLOURS


def find_class_colours(surveys: Sequence[JpegSurvey], known: Sequence[Colour], is_complete: bool) -> list[set[Colour]]:
    """Return the class colours of each JPEG. If ``known`` is the complete list, no narrow classes are added."""
    flat = Counter[Colour]()
    for survey in surveys:
        flat.update(survey.flat)
    true_colours = _cluster_colours(flat, known)
    all_colours = {*known, *true_colours.values()}
    per_mask = [{true_colours[colour] for colour in survey.flat if colour in true_colours} for survey in surveys]
    for survey, colours in zip(surveys, per_mask, strict=True):
        candidates = [] if is_complete else survey.narrow
        if len(all_colours) < 2 and survey.line_colour:
            candidates = [*candidates, survey.line_colour]
        for colour in candidates:
            if all(_distance(colour, other) > _OTHER_CLASS_DISTANCE for other in all_colours):
                colours.add(_WHITE if _distance(colour, _WHITE) < _OTHER_CLASS_DISTANCE else colour)
                all_colours |= colours
    return per_mask


def nearest_colours(picture: np.ndarray, colours: Sequence[Colour]) -> np.ndarray:
    """Return the index of the nearest colour for each pixel.

    Classes that are clearly present nearby are favoured, so that a blend of two classes is not taken for a third.
    """
    weighted = cv2.transform(picture.astype(np.float32), _RGB_TO_WEIGHTED_YCC)
    scale = max(map(max, colours)) / 255
    best, min_distance = np.zeros(picture.shape[:2], np.uint8), np.full(picture.shape[:2], np.inf, np.float32)
    for index, colour in enumerate(colours):
        distance = np.linalg.norm(weighted - _RGB_TO_WEIGHTED_YCC @ np.array(colour, np.float32), axis=2)
        if len(colours) > 2:
            clear = cv2.erode((distance <= _SAME_CLASS_DISTANCE * scale).astype(np.uint8), np.ones((3, 3), np.uint8))
            away = np.minimum(cv2.distanceTransform(1 - clear, cv2.DIST_C, 3), SEARCH_RADIUS)
            distance += _ABSENT_CLASS_PENALTY * scale * away / SEARCH_RADIUS
        best[distance < min_distance] = index
        np.minimum(min_distance, distance, out=min_distance)
    return best
