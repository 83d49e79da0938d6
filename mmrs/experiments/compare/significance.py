"""Testing whether a difference in a score exceeds the noise from the choice of scenes and of seeds."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...evaluation.confusion import class_iou
from ...evaluation.objects import object_f1

RESAMPLES = 10_000
CONFIDENCE = 0.95
MIN_SCENES = 5  # with fewer, the chance that either of two equal models wins every scene is over 10%
_RESAMPLES_PER_BATCH = 500


class Interval(NamedTuple):
    """A confidence interval."""

    low: float
    high: float


class MeanStd(NamedTuple):
    """A mean and standard deviation over seeds. ``sd`` is None for one seed."""

    mean: float
    sd: float | None


def mean_std(values: Sequence[float | None]) -> MeanStd | None:
    """Return the mean and standard deviation of the values that are not None."""
    known = [value for value in values if value is not None]
    if not known:
        return None
    return MeanStd(float(np.mean(known)), float(np.std(known, ddof=1)) if len(known) > 1 else None)


def nanmean(values: np.ndarray, axis: int) -> np.ndarray:
    """Return ``np.nanmean``, without its warning where all values are NaN."""
    count = np.sum(~np.isnan(values), axis)
    return np.where(count > 0, np.nansum(values, axis) / np.maximum(count, 1), np.nan)


def mean_iou(counts: np.ndarray, out_of_mean: Collection[int]) -> np.ndarray:
    """Convert counts (..., 3, classes) to their mIoU."""
    return nanmean(np.delete(class_iou(counts), list(out_of_mean), -1), -1)


@dataclass
class PooledScenes:
    """A scorer that pools the pixels of all scenes, which gives the usual dataset-level mIoU."""

    counts: np.ndarray  # (seeds, scenes, 3, classes)
    out_of_mean: Collection[int] = ()

    def score(self, draws: np.ndarray) -> np.ndarray:
        """Return the scores (resamples, seeds), given how often each scene was drawn (resamples, scenes)."""
        return mean_iou(np.tensordot(draws, self.counts, (1, 1)), self.out_of_mean)


@dataclass
class AveragedScenes:
    """A scorer that averages the per-scene mIoUs, for runs that saved no per-scene pixel counts."""

    miou: np.ndarray  # (seeds, scenes), NaN for a scene with nothing to score

    def score(self, draws: np.ndarray) -> np.ndarray:
        total, count = draws @ np.nan_to_num(self.miou).T, draws @ ~np.isnan(self.miou).T
        return np.where(count > 0, total / np.maximum(count, 1), np.nan)


@dataclass
class PooledObjects:
    """A scorer that pools the objects of all scenes, which gives the object F1."""

    counts: np.ndarray  # (seeds, scenes, classes, 3): the matched, labelled and predicted objects

    def score(self, draws: np.ndarray) -> np.ndarray:
        return nanmean(object_f1(np.tensordot(draws, self.counts, (1, 1))), -1)


SceneScorer = PooledScenes | AveragedScenes | PooledObjects


def _draw_resamples(num_scenes: int) -> Iterator[np.ndarray]:
    """Yield batches of draw counts (resamples, scenes). The seed is fixed, so all entries get the same resamples."""
    rng = np.random.default_rng(0)
    for _ in range(RESAMPLES // _RESAMPLES_PER_BATCH):
        drawn = rng.integers(num_scenes, size=(_RESAMPLES_PER_BATCH, num_scenes))
        yield np.array([np.bincount(resample, minlength=num_scenes) for resample in drawn], float)


@dataclass
class Bootstrap:
    """An entry's scores on the actual scenes and on bootstrap resamples of them."""

    num_scenes: int
    by_seed: np.ndarray  # (seeds,): on the actual scenes
    resampled: np.ndarray  # (resamples,): the mean over seeds

    @classmethod
    def from_scorer(cls, scorer: SceneScorer, num_scenes: int) -> 'Bootstrap':
        resampled = np.concatenate([scorer.score(draws).mean(1) for draws in _draw_resamples(num_scenes)])
        return cls(num_scenes, scorer.score(np.ones((1, num_scenes)))[0], resampled)


def scene_interval(one: Bootstrap, other: Bootstrap) -> Interval | None:
    """Return the percentile interval of a paired bootstrap, or None for a single scene."""
    if one.num_scenes < 2:
        return None
    tail = (1 - CONFIDENCE) / 2
    return Interval(*map(float, np.nanquantile(one.resampled - other.resampled, (tail, 1 - tail))))


def seed_interval(one: np.ndarray, other: np.ndarray) -> Interval | None:
    """Return Student's t interval for a difference of means, with pooled variance, or None for one seed each."""
    from scipy.stats import t

    dof = len(one) + len(other) - 2
    if dof < 1:
        return None
    variance = (len(one) * one.var() + len(other) * other.var()) / dof
    margin = t.ppf((1 + CONFIDENCE) / 2, dof) * np.sqrt(variance * (1 / len(one) + 1 / len(other)))
    difference = one.mean() - other.mean()
    return Interval(float(difference - margin), float(difference + margin))


@dataclass(frozen=True)
class Difference:
    """A difference in a score, with its confidence intervals. The field names are keys in ``comparison.json``."""

    points: float  # the difference, in percentage points
    over_scenes: Interval | None
    over_seeds: Interval | None
    verdict: str


def compute_difference(one: Bootstrap, other: Bootstrap) -> Difference:
    """Return ``one`` minus ``other``. It is significant only if every available interval excludes zero."""
    points = float(one.by_seed.mean() - other.by_seed.mean())
    over_scenes, over_seeds = scene_interval(one, other), seed_interval(one.by_seed, other.by_seed)
    direction = 'ahead' if points > 0 else 'behind'
    if points == 0 or any(interval and interval.low <= 0 <= interval.high for interval in (over_scenes, over_seeds)):
        verdict = 'within noise'
    elif one.num_scenes < MIN_SCENES:
        verdict = f'{direction}, on too few scenes to tell'
    elif over_seeds is None:
        verdict = f'{direction}, on one seed'
    else:
        verdict = direction
    return Difference(points, over_scenes, over_seeds, verdict)
