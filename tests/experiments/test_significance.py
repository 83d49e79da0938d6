import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from mmrs.evaluation.confusion import count_class_pixels, scores
from mmrs.experiments.compare.significance import (
    AveragedScenes,
    Bootstrap,
    PooledScenes,
    compute_difference,
    scene_interval,
    seed_interval,
)


def matrices(seed, seeds=1, scenes=12, accuracy=0.7):
    """(seeds, scenes, 4, 5) confusion matrices of the same labels. Some scenes lack some classes."""
    labelled = np.random.default_rng(0).integers(-300, 900, (scenes, 4)).clip(0) + np.array([50, 0, 0, 0])
    random, result = np.random.default_rng(seed), np.zeros((seeds, scenes, 4, 5), int)
    for run, scene, label in np.ndindex(result.shape[:3]):
        probabilities = (1 - accuracy) * random.dirichlet(np.ones(5)) + accuracy * np.eye(5)[label]
        result[run, scene, label] = random.multinomial(labelled[scene, label], probabilities)
    return result


def pooled(stack, out_of_mean=(), ignored=()):
    counts = np.array([[count_class_pixels(matrix, ignored) for matrix in run] for run in stack], float)
    return Bootstrap.from_scorer(PooledScenes(counts, out_of_mean), stack.shape[1])


def scipys_interval(statistic, scenes):
    """Return scipy's bootstrap interval, from the same random numbers as ours so that the two agree exactly."""
    options = {'n_resamples': 10_000, 'method': 'percentile', 'paired': True, 'random_state': np.random.default_rng(0)}
    return stats.bootstrap((np.arange(scenes),) * 2, statistic, vectorized=False, **options).confidence_interval


@pytest.mark.parametrize(('out_of_mean', 'ignored'), [((3,), ()), ((), (3,))])
def test_the_bootstrap_equals_scipys(out_of_mean, ignored):
    one, other = matrices(1, seeds=2, accuracy=0.72), matrices(2)

    def miou(stack, drawn):
        total = stack[:, drawn].sum(1).astype(float)
        total[:, list(ignored)] = 0
        hits = np.einsum('sii->si', total[:, :, :4])
        return 100 * np.mean((hits / (total.sum(2) + total.sum(1)[:, :4] - hits))[:, :3])

    assert miou(other, np.arange(12)) == pytest.approx(scores(other[0].sum(0), 'abcd', out_of_mean, ignored)['mIoU'])
    expected = scipys_interval(lambda left, right: miou(one, left) - miou(other, right), 12)
    ours = scene_interval(pooled(one, out_of_mean, ignored), pooled(other, out_of_mean, ignored))
    assert ours == pytest.approx(tuple(expected), abs=1e-9)


def test_the_bootstrap_of_the_scenes_own_scores_equals_scipys():
    one, other = np.random.default_rng(1).uniform(20, 80, (2, 1, 15))
    one[0, 3] = other[0, 3] = np.nan
    expected = scipys_interval(lambda left, right: np.nanmean(one[0, left]) - np.nanmean(other[0, right]), 15)
    ours = scene_interval(*(Bootstrap.from_scorer(AveragedScenes(each), 15) for each in (one, other)))
    assert ours == pytest.approx(tuple(expected), abs=1e-9)


@given(seed=st.integers(0, 999), sizes=st.sampled_from([(2, 2), (3, 3), (5, 2)]))
def test_the_interval_over_seeds_equals_scipys(seed, sizes):
    one, other = (np.random.default_rng((seed, side)).normal(50, 2, sizes[side]) for side in (0, 1))
    assert seed_interval(one, other) == pytest.approx(tuple(stats.ttest_ind(one, other).confidence_interval()))


@settings(max_examples=6)
@given(seed=st.integers(0, 999), seeds=st.integers(1, 3), scenes=st.sampled_from([1, 3, 12]))
def test_two_copies_of_a_run_have_no_difference(seed, seeds, scenes):
    difference = compute_difference(*(pooled(matrices(seed, seeds, scenes)) for _ in range(2)))
    assert (difference.points, difference.verdict) == (0, 'within noise')
    assert difference.over_scenes == ((0, 0) if scenes > 1 else None)


def test_verdicts():
    def verdict(one, other, scenes=12):
        noise = np.random.default_rng(0).normal(0, 0.1, (2, 1, scenes))
        sides = (AveragedScenes(np.array(means)[:, None] + noise[side]) for side, means in enumerate((one, other)))
        return compute_difference(*(Bootstrap.from_scorer(side, scenes) for side in sides)).verdict

    assert verdict([60, 60.2, 59.9], [50, 50.3, 49.8]) == 'ahead'
    assert verdict([50], [60]) == 'behind, on one seed'
    assert verdict([60, 60.2], [50, 50.1], scenes=3) == 'ahead, on too few scenes to tell'
    assert verdict([52, 48, 53], [50, 47, 52]) == 'within noise'  # ahead on every scene, but the seeds overlap
    assert verdict([50, 50], [50, 50]) == 'within noise'  # the seeds agree, but the scenes do not
