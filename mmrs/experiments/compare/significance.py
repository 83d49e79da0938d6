"""Whether a lead is more than the noise of the choice of scenes, and of seeds."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...evaluation.confusion import class_iou

RESAMPLES = 10_000
CONFIDENCE = 0.95
FEW_SCENES = 5  # with fewer, one side wins them all by chance more often than one time in ten
_AT_ONCE = 500


class Interval(NamedTuple):
    low: float
    high: float


class Spread(NamedTuple):
    """Over seeds. One seed has no deviation."""

    mean: float
    sd: float | None


def spread_of(values: Sequence[float | None]) -> Spread | None:
    known = [value for value in values if value is not None]
    if not known:
        return None
    return Spread(float(np.mean(known)), float(np.std(known, ddof=1)) if len(known) > 1 else None)


def known_mean(values: np.ndarray, axis: int) -> np.ndarray:
    """The mean of what is not NaN; NaN, and no warning, where nothing is left."""
    count = np.sum(~np.isnan(values), axis)
    return np.where(count > 0, np.nansum(values, axis) / np.maximum(count, 1), np.nan)


def mean_iou(counts: np.ndarray, out_of_mean: Collection[int]) -> np.ndarray:
    """(..., 3, classes) counts to their mIoU."""
    return known_mean(np.delete(class_iou(counts), list(out_of_mean), -1), -1)


@dataclass
class PooledScenes:
    """mIoU as the tables have it: from the pixels of all scenes together."""

    counts: np.ndarray  # (seeds, scenes, 3, classes)
    out_of_mean: Collection[int] = ()

    def score(self, draws: np.ndarray) -> np.ndarray:
        """How often each scene is drawn, (resamples, scenes), to scores, (resamples, seeds)."""
        return mean_iou(np.tensordot(draws, self.counts, (1, 1)), self.out_of_mean)


@dataclass
class AveragedScenes:
    """The mean of the scenes' own mIoUs, for runs that kept no counts."""

    miou: np.ndarray  # (seeds, scenes), NaN for a scene with nothing to score

    def score(self, draws: np.ndarray) -> np.ndarray:
        total, count = draws @ np.nan_to_num(self.miou).T, draws @ ~np.isnan(self.miou).T
        return np.where(count > 0, total / np.maximum(count, 1), np.nan)


Scenes = PooledScenes | AveragedScenes


def _draws(scenes: int) -> Iterator[np.ndarray]:
    """Always the same ones, which pairs the entries and makes a comparison repeatable."""
    random = np.random.default_rng(0)
    for _ in range(RESAMPLES // _AT_ONCE):
        drawn = random.integers(scenes, size=(_AT_ONCE, scenes))
        yield np.array([np.bincount(resample, minlength=scenes) for resample in drawn], float)


@dataclass
class Bootstrap:
    """One entry's score: of each seed on the scenes as they are, and of their mean on each resample."""

    scenes: int
    by_seed: np.ndarray
    resampled: np.ndarray

    @classmethod
    def of(cls, source: Scenes, scenes: int) -> 'Bootstrap':
        resampled = np.concatenate([source.score(draws).mean(1) for draws in _draws(scenes)])
        return cls(scenes, source.score(np.ones((1, scenes)))[0], resampled)


def scene_interval(one: Bootstrap, other: Bootstrap) -> Interval | None:
    """The percentile interval of a paired bootstrap."""
    if one.scenes < 2:
        return None
    tail = (1 - CONFIDENCE) / 2
    return Interval(*map(float, np.nanquantile(one.resampled - other.resampled, (tail, 1 - tail))))


def seed_interval(one: np.ndarray, other: np.ndarray) -> Interval | None:
    """Student's interval for the difference of two means, with one variance for both."""
    from scipy.stats import t

    freedom = len(one) + len(other) - 2
    if freedom < 1:
        return None
    variance = (len(one) * one.var() + len(other) * other.var()) / freedom
    margin = t.ppf((1 + CONFIDENCE) / 2, freedom) * np.sqrt(variance * (1 / len(one) + 1 / len(other)))
    difference = one.mean() - other.mean()
    return Interval(float(difference - margin), float(difference + margin))


@dataclass(frozen=True)
class Difference:
    points: float
    over_scenes: Interval | None
    over_seeds: Interval | None
    verdict: str


def difference_between(one: Bootstrap, other: Bootstrap) -> Difference:
    """A lead counts only where every interval that there is leaves zero out."""
    points = float(one.by_seed.mean() - other.by_seed.mean())
    over_scenes, over_seeds = scene_interval(one, other), seed_interval(one.by_seed, other.by_seed)
    side = 'ahead' if points > 0 else 'behind'
    if points == 0 or any(interval and interval.low <= 0 <= interval.high for interval in (over_scenes, over_seeds)):
        verdict = 'within noise'
    elif one.scenes < FEW_SCENES:
        verdict = f'{side}, on too few scenes to tell'
    elif over_seeds is None:
        verdict = f'{side}, on one seed'
    else:
        verdict = side
    return Difference(points, over_scenes, over_seeds, verdict)
