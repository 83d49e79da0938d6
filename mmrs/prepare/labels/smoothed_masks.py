"""Recovering the classes of masks that were resized with smoothing, which blends their edges into many other values."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import combinations

import cv2
import numpy as np

from ...datasets.facts import Colour
from .jpeg_masks import SEARCH_RADIUS, nearest_colours

_KERNEL = np.ones((3, 3), np.uint8)
_MIN_FLAT_FRACTION = 0.1  # of a colour's pixels that lie in uniform areas, for it to be a class
_MIN_CLASS_DISTANCE = 32  # in 8-bit levels; between closer values, smoothing leaves too few others to tell
_MAX_RINGING = 24  # how far a bicubic or Lanczos filter overshoots a class's value
_MAX_RIPPLE = 4  # how far what is left of that overshoot can move a uniform area
_SEVERAL_COLOURS = 6
_MANY_COLOURS = 32  # with as many, half may be the peaks of thin lines rather than slopes
_MIN_LINE_CONTRAST = 96
_THIN_CLASS_PENALTY = 4  # in levels; how much better a blend must fit, for each class of it that fills no area nearby


def _count(keys: np.ndarray) -> Counter[int]:
    """Count a flat array's values by its runs, which are few in a mask."""
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    values, runs = np.unique(keys[starts], return_inverse=True)
    counts = np.bincount(runs, np.diff(starts, append=len(keys)), len(values)).astype(int)
    return Counter(dict(zip(values.tolist(), counts.tolist(), strict=True)))


def _to_colours(keys: Iterable[int]) -> np.ndarray:
    return np.array([(key >> 16, key >> 8 & 255, key & 255) for key in keys], int).reshape(-1, 3)


def _project(pixels: np.ndarray, one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's nearest blend of two colours, as the fraction of ``other``, and its distance from that."""
    step = other - one
    fraction = np.clip((pixels - one) @ step / (step @ step), 0, 1)
    return fraction, np.abs(pixels - one - fraction[:, None] * step).max(1)


def _lie_between(blends: np.ndarray, colours: np.ndarray) -> bool:
    """Return whether there are several blends, most of which lie between two of the colours."""
    if len(colours) < 2 or len(blends) < _SEVERAL_COLOURS:
        return False
    distances = np.min([_project(blends, *pair)[1] for pair in combinations(colours, 2)], 0)
    return bool(np.mean(distances <= _MAX_RIPPLE) > 0.5)


def find_smoothed_classes(pictures: Iterable[np.ndarray], colour_count: int) -> list[Colour] | None:
    """Return the class colours of a smoothed mask, given as (H, W, 3) strips, or None if it is not one.

    In such a mask, a few colours fill areas. All the others lie only on slopes between their neighbours.
    """
    total, flat, sloped = Counter[int](), Counter[int](), Counter[int]()
    for picture in pictures:
        keys = picture[..., 0].astype(np.int32) << 16 | picture[..., 1].astype(np.int32) << 8 | picture[..., 2]
        low, high = cv2.erode(picture, _KERNEL), cv2.dilate(picture, _KERNEL)
        is_flat = (low == high).all(2)
        flat.update(_count(keys[is_flat]))
        if len(flat) >= colour_count - 1:
            return None
        total.update(_count(keys[~is_flat]))
        sloped.update(_count(keys[((low < picture) & (picture < high)).any(2)]))
    total.update(flat)
    classes: list[int] = []
    for key, count in flat.most_common():
        is_ripple = (np.abs(_to_colours(classes) - _to_colours([key])).max(1) <= _MAX_RIPPLE).any()
        if count >= _MIN_FLAT_FRACTION * total[key] and not is_ripple:
            classes.append(key)
    blends, colours = [key for key in total if key not in classes], _to_colours(classes)
    if (
        not classes
        or len(blends) < 2
        or any(abs(a - b).max() < _MIN_CLASS_DISTANCE for a, b in combinations(colours, 2))
    ):
        return None
    distances = np.abs(_to_colours(blends)[:, None] - colours).max(2).min(1)
    nearest = _MAX_RINGING if distances.max() > _MAX_RINGING else _MAX_RIPPLE
    far = [key for key, distance in zip(blends, distances, strict=True) if distance > nearest]
    on_slopes = sum(sloped[key] for key in far) / max(1, sum(total[key] for key in far))
    # A thin line has a peak between its two slopes, so with other evidence, fewer pixels need lie on slopes.
    is_mixed = np.ptp(colours, 1).any() and _lie_between(_to_colours(far), colours)  # any grey lies between greys
    min_on_slopes = 0.5 if is_mixed or len(blends) >= _MANY_COLOURS else 0.9
    if len(classes) == 1 and distances.max() >= _MIN_LINE_CONTRAST:  # the other class may have only thin lines
        peak = _to_colours(blends)[distances.argmax()]
        with_lines = np.vstack((colours, np.where(peak == colours[0], peak, 255 * (peak > colours[0]))))
        if _lie_between(_to_colours(blends), with_lines):
            colours, min_on_slopes = with_lines, 0.3
    if on_slopes < min_on_slopes or (len(colours) == 1 and len(blends) < _MANY_COLOURS):
        return None
    return [(red, green, blue) for red, green, blue in colours.tolist()]


def unblend_colours(picture: np.ndarray, colours: Sequence[Colour]) -> np.ndarray:
    """Return the index of each pixel's class colour, where a blend of two classes is the nearer of the two.

    By colour alone, the edge between black and white would be a ring of a grey class.
    """
    indices, corners = nearest_colours(picture, colours), np.array(colours, np.float32)
    if len(colours) < 3:
        return indices
    rows, columns = np.nonzero(cv2.morphologyEx(picture, cv2.MORPH_GRADIENT, _KERNEL).any(2))
    reach = np.ones((2 * SEARCH_RADIUS + 1,) * 2, np.uint8)
    fills = (cv2.inRange(picture, corner - _MAX_RINGING, corner + _MAX_RINGING) for corner in corners.astype(float))
    is_nearby = np.array([cv2.dilate(cv2.erode(fill, _KERNEL), reach)[rows, columns] > 0 for fill in fills])
    is_stray = ~is_nearby[indices[rows, columns], np.arange(len(rows))]
    rows, columns, is_nearby = rows[is_stray], columns[is_stray], is_nearby[:, is_stray]
    pixels, min_cost = picture[rows, columns], np.full(len(rows), float(_MAX_RINGING))
    # Of pairs that fit alike, the one with the closest colours comes first, and wins.
    for one, other in sorted(combinations(range(len(colours)), 2), key=lambda pair: np.ptp(corners[[*pair]], 0).max()):
        fraction, distance = _project(pixels, corners[one], corners[other])
        cost = distance.round() + _THIN_CLASS_PENALTY * (~is_nearby[[one, other]]).sum(0)
        is_best = cost < min_cost
        indices[rows[is_best], columns[is_best]] = np.where(fraction[is_best] < 0.5, one, other)
        min_cost[is_best] = cost[is_best]
    return indices
