"""Sharding a scene over ranks, and resuming an interrupted prediction."""

import os
from collections import Counter

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from mmrs import load_model, predict_scene
from mmrs.inference import predictor
from mmrs.inference.backends.torch_backend import TorchBackend
from mmrs.inference.sharding import shards_for

from ..helpers import UTM, blocky_labels, painted, read_raster, write_area, write_raster

IMAGE = painted(blocky_labels(728, 150, block=16))  # 30 rows of 6 windows


@given(
    windows=st.lists(st.integers(0, 500), min_size=1, max_size=20),
    ranks=st.integers(1, 9),
    rows=st.lists(st.integers(0, 9), min_size=1, max_size=30),
)
def test_every_row_is_assigned_to_one_rank_and_every_scene_has_one_main_rank(windows, ranks, rows):
    by_rank = [shards_for(rank, ranks, windows) for rank in range(ranks)]
    shards = [shard for own in by_rank for shard in own]
    taken = Counter((shard.scene, row) for shard in shards for row in shard.rows(rows))
    assert taken == {(scene, row): 1 for scene in range(len(windows)) for row in range(len(rows))}
    assert sorted(shard.scene for shard in shards if shard.is_main) == list(range(len(windows)))
    # A rank waits for others only in its last shard.
    assert not any(shard.is_main and not shard.is_whole for own in by_rank for shard in own[:-1])


def test_fourteen_tiles_keep_eight_ranks_busy():
    rows = [sum(len(shard.rows([16] * 16)) for shard in shards_for(rank, 8, [256] * 14)) for rank in range(8)]
    assert rows == [28] * 8


def test_an_area_in_one_corner_keeps_every_rank_busy():
    by_row = [0] * 20 + [4] * 6 + [12] * 4
    shards = [shard for rank in range(3) for shard in shards_for(rank, 3, [sum(by_row)])]
    assert [shard.rows(by_row) for shard in shards] == [range(26), range(26, 28), range(28, 30)]


@pytest.fixture
def windows_run(monkeypatch):
    """A counter of the windows that the network has ``run``. At ``limit``, the prediction is interrupted."""
    call, count = TorchBackend.__call__, Counter(limit=10**9)

    def counting_call(self, windows):
        if count['run'] >= count['limit']:
            raise KeyboardInterrupt
        count['run'] += len(windows)
        return call(self, windows)

    monkeypatch.setattr(TorchBackend, '__call__', counting_call)
    return count


@pytest.fixture(scope='module')
def reference(model, tmp_path_factory):
    """A folder with the scene, and the outputs of one uninterrupted process."""
    folder = tmp_path_factory.mktemp('reference')
    predict_scene(model, write_raster(folder / 'scene.tif', IMAGE, **UTM), folder / 'map.tif', probabilities=True)
    return folder


def assert_same_rasters(folder, other):
    assert sorted(os.listdir(folder)) == ['map.probabilities.tif', 'map.tif', 'map.tif.aux.xml']
    for name in ('map.probabilities.tif', 'map.tif'):
        np.testing.assert_array_equal(read_raster(folder / name), read_raster(other / name))


def test_a_run_interrupted_at_80_percent_resumes_with_under_30_percent(model, reference, tmp_path, windows_run):
    windows_run['limit'] = 0.8 * 180
    with pytest.raises(KeyboardInterrupt):
        predict_scene(model, reference / 'scene.tif', tmp_path / 'map.tif', probabilities=True)
    windows_run.update(limit=10**9, run=-windows_run['run'])
    predict_scene(model, reference / 'scene.tif', tmp_path / 'map.tif', probabilities=True)
    assert 0.2 * 180 <= windows_run['run'] <= 0.3 * 180
    assert_same_rasters(tmp_path, reference)


@pytest.mark.parametrize(('overlap', 'is_damaged'), [(8, False), (20, False), (0, False), (8, True)])
def test_a_scene_of_few_rows_repeats_no_row_on_resuming(model, tmp_path, windows_run, overlap, is_damaged):
    image = IMAGE[:, : 32 + 15 * (32 - overlap)].copy()  # 16 rows
    image[:, image.shape[1] // 2 :, :60] = 0  # windows without data leave no overlap sums
    scene = write_raster(tmp_path / 'scene.tif', image, **UTM)

    def predict_and_count(name, limit=10**9):
        windows_run['run'], windows_run['limit'] = 0, limit
        predict_scene(model, scene, tmp_path / name / 'map.tif', probabilities=True, overlap=overlap, nodata=0)
        return windows_run['run']

    whole = predict_and_count('whole')
    with pytest.raises(KeyboardInterrupt):
        predict_and_count('stopped', 0.8 * whole)
    finished = windows_run['run']
    (sums_file,) = tmp_path.glob('stopped/.*/*/*.carry')
    if is_damaged:
        sums_file.write_bytes(sums_file.read_bytes()[:-200])
    assert (finished + predict_and_count('stopped') == whole) is not is_damaged
    assert_same_rasters(tmp_path / 'stopped', tmp_path / 'whole')


def test_a_damaged_strip_is_predicted_again_and_other_options_reuse_no_strip(tiny, reference, tmp_path, windows_run):
    model, windows_run['limit'] = load_model(tiny.checkpoint), 60
    for options in ({'overlap': 4}, {'probabilities': True}):
        with pytest.raises(KeyboardInterrupt):
            predict_scene(model, reference / 'scene.tif', tmp_path / 'map.tif', **options)
        windows_run['run'] = 0
    windows_run['limit'] = 10**9
    for strip in tmp_path.glob('.*/*/3.npz'):
        strip.write_bytes(strip.read_bytes()[:100])
    with pytest.raises(OSError, match='was damaged'):
        predict_scene(model, reference / 'scene.tif', tmp_path / 'map.tif', probabilities=True)
    predict_scene(model, reference / 'scene.tif', tmp_path / 'map.tif', probabilities=True)
    assert_same_rasters(tmp_path, reference)


def test_two_ranks_split_an_area_at_the_bottom_evenly(cli, tiny, reference, tmp_path, monkeypatch, windows_run):
    area = write_area(tmp_path / 'area.gpkg', shapely.box(0, 490, 150, 728))
    monkeypatch.setenv('SLURM_NTASKS', '2')
    for rank in '10':
        monkeypatch.setenv('SLURM_PROCID', rank)
        windows_run['run'] = 0
        cli('predict', tiny.checkpoint, reference / 'scene.tif', '--out', tmp_path / 'map.tif', '--area', area)
        assert 5 * 6 <= windows_run['run'] <= 7 * 6
    labels = read_raster(tmp_path / 'map.tif')
    np.testing.assert_array_equal(labels[..., 490:, :], read_raster(reference / 'map.tif')[..., 490:, :])
    assert (labels[..., :490, :] == 255).all()


@pytest.mark.parametrize('ranks', ['210', '20'])
def test_slurm_ranks_share_one_scene_and_cover_for_a_lost_rank(
    cli, tiny, reference, tmp_path, monkeypatch, windows_run, ranks
):
    monkeypatch.setenv('SLURM_NTASKS', '3')
    monkeypatch.setattr(predictor, '_TIMEOUT_SECONDS', 0.3)
    for rank in ranks:
        monkeypatch.setenv('SLURM_PROCID', rank)
        printed = cli(
            'predict', tiny.checkpoint, reference / 'scene.tif', '--out', tmp_path / 'map.tif', '--probabilities'
        )
        assert ('Wrote' if rank == '0' else 'Predicted a shard') in printed
    assert ('predicts the rest' in printed) == ('1' not in ranks)
    assert windows_run['run'] == 180 + 2 * 6  # each of the two cuts repeats a row
    assert_same_rasters(tmp_path, reference)
