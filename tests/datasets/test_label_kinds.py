import numpy as np
import pytest

from mmrs import InputError
from mmrs.datasets import LoadRandomWindow, PotsdamSceneDataset, SceneDataset

from ..helpers import write_raster
from ..prepare import downloads


@pytest.mark.parametrize('kind', [None, 'full', 'eroded'])
def test_training_reads_the_chosen_labels_and_scoring_reads_both(cli, tmp_path, kind):
    source = downloads.lay_out(downloads.potsdam(), 'inner zips', tmp_path / 'source')
    cli('prepare', 'potsdam', source, '--out', tmp_path / 'data')
    dataset = PotsdamSceneDataset(tmp_path / 'data', labels=kind, pipeline=[LoadRandomWindow(64)])
    np.testing.assert_array_equal(dataset[0]['gt_seg_map'], downloads.labels_of('2_10', eroded=kind == 'eroded'))
    scene = dataset.catalog.scenes[0]
    assert list(scene.labels) == ['full', 'eroded']
    np.testing.assert_array_equal(scene.scoring_labels('full'), downloads.labels_of('2_10'))


def test_a_kind_that_was_not_prepared_is_refused(tiny):
    with pytest.raises(InputError, match='no eroded labels for train0'):
        SceneDataset(tiny.data, labels='eroded')
    with pytest.raises(InputError, match="labels='thin' is not known"):
        SceneDataset(tiny.data, labels='thin')


@pytest.mark.parametrize('kind', ['full', 'eroded'])
def test_patches_give_the_one_kind_that_they_have(tmp_path, kind):
    write_raster(tmp_path / 'img_dir/train/a.png', np.ones((3, 8, 8), np.uint8))
    write_raster(tmp_path / 'ann_dir/train/a.png', np.full((8, 8), 3, np.uint8))
    assert (PotsdamSceneDataset(tmp_path, labels=kind, pipeline=[LoadRandomWindow(8)])[0]['gt_seg_map'] == 2).all()
