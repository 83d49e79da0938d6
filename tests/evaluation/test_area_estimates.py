"""``mmrs sample`` and ``mmrs evaluate --stratified``."""

from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

from mmrs.evaluation.class_maps import open_maps
from mmrs.evaluation.confusion import confusion_matrix
from mmrs.evaluation.estimates import estimate_areas
from mmrs.evaluation.sampling import Strata, allocate, draw_sample
from mmrs.geo.blocks import BLOCK

from ..helpers import blocky_labels, write_raster
from .maps import NAMES, fill_in, read_pixels, to_pixels, write_map, write_points


def test_the_worked_example_of_olofsson_comes_out_to_the_hectare(score):
    names, pixels = ('loss', 'gain', 'forest', 'other'), np.array([200_000, 150_000, 3_200_000, 6_450_000])
    counts = np.array([[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]])
    transform = Affine(30, 0, 440_000, 0, -30, 5_800_000)
    write_map('map.tif', np.arange(4, dtype=np.uint8).repeat(pixels).reshape(2500, 4000), names, transform=transform)
    places = [start + 7 * np.arange(size) for start, size in zip(pixels.cumsum() - pixels, counts.sum(1), strict=True)]
    truth = np.tile(names, 4).repeat(counts.ravel())
    write_points('points.gpkg', *np.divmod(np.concatenate(places), 4000), truth, transform)
    metrics = score('map.tif', 'points.gpkg', '--stratified')
    found = metrics['area_estimates']
    expected = [(21_158, 6_158), (11_686, 3_756), (285_770, 15_510), (581_386, 16_282)]
    assert [(round(found[name]['hectares']), round(found[name]['ci95'])) for name in names] == expected
    assert (round(metrics['OA'], 2), round(metrics['OA_ci95'])) == (94.65, 2)
    for key, values, halves in (
        ('users_accuracy', [88, 73, 93, 96], [7, 10, 4, 2]),
        ('producers_accuracy', [75, 85, 93, 96], [21, 25, 3, 2]),
    ):
        assert [round(found[name][key]) for name in names] == values
        assert [round(found[name][f'{key}_ci95']) for name in names] == halves
    assert '21,158 ± 6,158' in metrics['printed'] and '21,158 ± 6,158' in metrics['report']
    assert 'not drawn by mmrs' in metrics['printed']


def make_town(seed=0, side=160):
    """Return true classes of unequal areas, and a map of them in which a fifth of the pixels are a guess."""
    generator = np.random.default_rng(seed)
    truth = generator.choice(3, (side, side), p=(0.12, 0.6, 0.28)).astype(np.uint8)
    return truth, np.where(generator.random(truth.shape) < 0.2, generator.integers(3, size=truth.shape), truth).astype(
        'u1'
    )


def test_the_intervals_cover_the_truth_95_times_in_a_hundred(tmp_path):
    """The points come from the sampler itself, so a bias in it would show too."""
    truth, labels = make_town()
    strata = Strata.measure(maps := open_maps(write_map(tmp_path / 'map.tif', labels)))
    hectares, covered = np.bincount(truth.ravel()) * 0.25 / 10_000, []
    for seed in range(1000):
        rows, columns = to_pixels(draw_sample(maps, strata, 450, seed).points)
        found = estimate_areas(
            confusion_matrix(truth[rows, columns], labels[rows, columns], 3), strata.square_metres, NAMES
        )
        pairs = zip(found['area_estimates'].values(), hectares, strict=True)
        covered.append([abs(each['hectares'] - true) <= each['ci95'] for each, true in pairs])
    assert all(93 <= rate <= 97 for rate in 100 * np.mean(covered, 0))


def test_points_are_uniform_across_blocks_and_avoid_nodata(cli, tmp_path):
    labels = np.zeros((40, 3 * BLOCK), np.uint8)
    labels[:, :100], labels[:4, BLOCK:] = 255, 1
    cli('sample', write_map(tmp_path / 'map.tif', labels), '--points', 3000, '--out', tmp_path / 'points.gpkg')
    rows, columns = read_pixels(tmp_path / 'points.gpkg')
    assert len(set(zip(rows, columns, strict=True))) == 3000 and set(labels[rows, columns]) == {0, 1}
    expected = np.bincount(np.nonzero(labels == 0)[1] // (BLOCK // 2))
    found = np.bincount(columns[labels[rows, columns] == 0] // (BLOCK // 2))
    assert chisquare(found, expected * found.sum() / expected.sum()).pvalue > 0.01


@given(st.lists(st.integers(0, 10**7), min_size=1, max_size=12).filter(any), st.integers(24, 3000))
def test_the_allocation_adds_up_and_starves_no_class(pixels, total):
    sizes = allocate(total, np.array(pixels) * 0.09, np.array(pixels))
    assert sizes.sum() == min(total, sum(pixels))
    assert all(min(count, 2) <= size <= count for size, count in zip(sizes, pixels, strict=True))


@pytest.fixture
def sample(cli, score):
    """Draw and label a sample, and return the truth."""

    def draw(name='points.gpkg'):
        truth, labels = make_town()
        write_map('map.tif', labels)
        for each in {name, 'points.gpkg'}:
            cli('sample', 'map.tif', '--points', 300, '--out', each)
        fill_in(name, np.array(NAMES)[truth[read_pixels('points.gpkg')]])
        return truth

    return draw


@pytest.mark.parametrize('name', ['points.gpkg', 'points.geojson', 'points.csv'])
def test_a_labelled_sample_corrects_the_areas(name, sample, score):
    true = np.mean(sample(name) == 0) * 160**2 * 0.25 / 10_000
    metrics = score('map.tif', name, '--stratified')
    water = metrics['area_estimates']['water']
    assert abs(water['hectares'] - true) < water['ci95'] < abs(water['mapped_hectares'] - true)
    assert 'not drawn by mmrs' not in metrics['printed'] and 'caveats' not in metrics


def test_a_sample_does_not_show_the_maps_class_and_is_never_overwritten(cli, score):
    write_map('map.tif', labels := make_town()[1])
    command = 'sample', 'map.tif', '--points', 90, '--out', 'points.gpkg'
    cli(*command)
    meta, _, _, (_, classes, checks) = pyogrio.raw.read('points.gpkg')
    assert list(meta['fields']) == ['id', 'class', 'map_check'] and not any(classes) and len(set(checks)) == 90
    assert np.count_nonzero(np.diff(labels[read_pixels('points.gpkg')])) > 30
    assert '--overwrite' in cli.fails(*command)
    assert 'have no class yet' in cli.fails('evaluate', 'map.tif', 'points.gpkg', '--stratified', '--out', 'scores')


def test_only_a_stratified_sample_gets_intervals(sample, score, cli):
    write_map('truth.tif', sample())
    for reference in ('points.gpkg', 'truth.tif'):
        metrics = score('map.tif', reference)
        assert 'area_estimates' not in metrics and '±' not in metrics['printed'] + metrics['report']
        assert ('--stratified' in metrics['printed']) == (reference == 'points.gpkg')
    assert 'needs points' in cli.fails('evaluate', 'map.tif', 'truth.tif', '--stratified', '--out', 'other')


def test_a_sample_of_another_map_is_refused(sample, cli):
    write_map('other.tif', sample())
    assert 'drawn from another map' in cli.fails('evaluate', 'other.tif', 'points.gpkg', '--stratified', '--out', 'a')


def test_a_class_without_points_is_refused(cli, score):
    write_map('map.tif', labels := blocky_labels(32, 32))
    write_points('points.gpkg', *(each[:40] for each in np.nonzero(labels < 2)), ['water', 'forest'] * 20)
    assert 'town has fewer than 2' in cli.fails('evaluate', 'map.tif', 'points.gpkg', '--stratified', '--out', 'a')


def test_maps_that_cannot_be_sampled_say_why(cli, score):
    write_raster('plain.png', labels := blocky_labels(32, 32))
    for name in ('maps/a.tif', 'maps/b.tif'):
        write_map(name, labels)
    for source, points, cause in (('plain.png', 60, 'no CRS'), ('maps', 60, 'overlap'), ('maps/a.tif', 5, 'too few')):
        assert cause in cli.fails('sample', source, '--points', points, '--out', 'points.gpkg')


def test_deleted_points_and_a_class_that_no_point_met_get_warnings(sample, score):
    sample('points.csv')
    lines = Path('points.csv').read_text().splitlines(keepends=True)
    Path('points.csv').write_text(''.join(lines[:5] + lines[25:]).replace('water', 'town'))
    metrics = score('map.tif', 'points.csv', '--stratified')
    assert 'lacks at least 20 points' in metrics['report'] and 'No point of the sample is water' in metrics['report']
