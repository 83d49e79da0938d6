"""Fitting straight walls to the stair steps of an outline."""

from dataclasses import dataclass

import cv2
import numpy as np
import shapely

ALONG, ACROSS, FREE = range(3)  # a wall lies along the main direction, across it, or at any angle
_FREE_WALL_COST = 2.5  # against a square one
_EVEN_BREAKS, _MAX_CORNER_BREAKS = 20, 60  # the places at which an arc's walls may meet
_DIRECTION_TOLERANCE = 12  # degrees
# The part of an outline that must run in its main directions. A circle has 0.27, and an ellipse of 2 to 1 has 0.38.
_MIN_SQUARE_FRACTION = 0.34
# The area against that of the ellipse with the same second moments. A rectangle has 0.955.
_MAX_ROUNDNESS = 0.988


@dataclass
class Walls:
    """The walls along an arc, each fitted to a run of its samples."""

    corners: np.ndarray  # (N + 1, 2): where the runs meet
    kinds: np.ndarray  # (N,)
    moments: np.ndarray  # (N, 6): each run's count, its means of x and y, and its central sums of xx, xy and yy


def sample_outline(points: np.ndarray) -> np.ndarray:
    """Return the middle of each pixel edge along a line of pixel corners. They scatter less than the corners."""
    edges = np.diff(points, axis=0)
    steps = np.sign(edges).repeat(np.abs(edges).sum(1).astype(int), 0)
    return points[0] + steps.cumsum(0) - steps / 2


def find_main_direction(samples: np.ndarray) -> float | None:
    """Return the angle of a ring's walls, from 0 to 90 degrees in radians, or None if it is round or irregular."""
    from scipy.ndimage import gaussian_filter1d  # slow to import, and seldom needed

    moments = cv2.moments((samples - samples[0]).astype(np.float32))
    spread = max(moments['mu20'] * moments['mu02'] - moments['mu11'] ** 2, 0) ** 0.5
    if moments['m00'] ** 2 >= _MAX_ROUNDNESS * 4 * np.pi * spread:
        return None
    steps = np.diff(samples, axis=0, append=samples[:1])
    xs, ys = gaussian_filter1d(steps, np.clip(len(samples) / 64, 1, 4), 0, mode='wrap').T
    lengths = np.bincount(np.degrees(np.arctan2(ys, xs)).round().astype(int) % 90, np.hypot(xs, ys), 90)
    mode = gaussian_filter1d(lengths, _DIRECTION_TOLERANCE / 2, mode='wrap').argmax()
    near = lengths.take(mode + np.arange(-_DIRECTION_TOLERANCE, _DIRECTION_TOLERANCE + 1), mode='wrap')
    return float(np.radians(mode)) if near.sum() >= _MIN_SQUARE_FRACTION * lengths.sum() else None


def _sum_powers(samples: np.ndarray) -> np.ndarray:
    """Return the running sums of 1, x, y, xx, xy and yy, from 0."""
    xs, ys = samples.T
    sums = np.zeros((len(samples) + 1, 6))
    np.cumsum(np.column_stack((np.ones(len(xs)), xs, ys, xs * xs, xs * ys, ys * ys)), 0, out=sums[1:])
    return sums


def _to_moments(sums: np.ndarray) -> np.ndarray:
    count, x, y, xx, xy, yy = np.moveaxis(sums, -1, 0)
    count = np.maximum(count, 1)
    return np.stack((count, x / count, y / count, xx - x * x / count, xy - x * y / count, yy - y * y / count), -1)


def _make_walls(samples: np.ndarray, ends: np.ndarray, breaks: np.ndarray, kinds: np.ndarray) -> Walls:
    moments = _to_moments(np.diff(_sum_powers(samples - samples[0])[breaks], axis=0))
    moments[:, 1:3] += samples[0]
    inner = (samples[breaks[1:-1] - 1] + samples[breaks[1:-1]]) / 2
    return Walls(np.concatenate((ends[:1], inner, ends[1:])), kinds, moments)


def _simplify(samples: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the breaks that Douglas-Peucker keeps: indices of samples from 0 to their count."""
    if len(samples) < 3:
        return np.array([0, len(samples)])
    line = shapely.linestrings(np.column_stack((samples, np.arange(len(samples)))))
    kept = shapely.get_coordinates(shapely.simplify(line, tolerance, preserve_topology=False), include_z=True)
    return np.unique([0, *kept[1:-1, 2].astype(int), len(samples)])


def trace_walls(samples: np.ndarray, ends: np.ndarray, tolerance: float) -> Walls:
    """Follow an arc with walls at any angle. ``ends`` are its nodes."""
    breaks = _simplify(samples, tolerance)
    return _make_walls(samples, ends, breaks, np.full(len(breaks) - 1, FREE))


def _list_breaks(samples: np.ndarray) -> np.ndarray:
    tolerance = 0.8
    while len(corners := _simplify(samples, tolerance)) > _MAX_CORNER_BREAKS:
        tolerance *= 1.5
    return np.union1d(corners, np.linspace(0, len(samples), _EVEN_BREAKS).round().astype(int))


def square_walls(samples: np.ndarray, ends: np.ndarray, direction: float, wall_cost: float) -> Walls:
    """Return the walls with the least sum of the samples' squared distances and ``wall_cost`` for each wall.

    It is found by dynamic programming. Two walls in a row are never parallel, unless one is free.
    """
    cos, sin = np.cos(direction), np.sin(direction)
    sums = _sum_powers((samples - samples[0]) @ np.array(((cos, -sin), (sin, cos))))

    def measure_costs(runs: np.ndarray) -> np.ndarray:
        *_, uu, uv, vv = np.moveaxis(_to_moments(runs), -1, 0)
        free = (uu + vv) / 2 - np.hypot((uu - vv) / 2, uv)
        return np.stack((vv + wall_cost, uu + wall_cost, free + _FREE_WALL_COST * wall_cost), -1)

    if (whole := measure_costs(sums[-1])).min() <= 2 * wall_cost:  # two walls cannot be better
        return _make_walls(samples, ends, np.array([0, len(samples)]), np.array([whole.argmin()]))
    breaks = _list_breaks(samples)
    costs = measure_costs(sums[breaks, None] - sums[None, breaks])  # by a wall's last break, its first, and its kind
    barred = np.diag([np.inf, np.inf, 0])
    # The least cost up to each break, by the kind of the wall that ends there, and by that of the next.
    ending, before = np.zeros((len(breaks), 3)), np.zeros((len(breaks), 3))
    for last in range(1, len(breaks)):
        ending[last] = (before[:last] + costs[last, :last]).min(0)
        before[last] = (ending[last] + barred).min(1)
    chosen, kinds = [len(breaks) - 1], [int(ending[-1].argmin())]
    while first := int((before[: chosen[-1], kinds[-1]] + costs[chosen[-1], : chosen[-1], kinds[-1]]).argmin()):
        chosen.append(first)
        kinds.append(int((ending[first] + barred[kinds[-1]]).argmin()))
    return _make_walls(samples, ends, breaks[[0, *chosen[::-1]]], np.array(kinds[::-1]))
