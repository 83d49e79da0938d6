"""v1/*.metrics.json are what the release that wrote the checkpoints scored them at."""

import json

import pytest

from ..tiny import write_config
from .test_released import V1


@pytest.mark.parametrize('stack', ['onedl', 'openmmlab'])
def test_a_released_checkpoint_scores_on_the_released_dataset_as_it_did(cli, tmp_path, stack):
    cli('test', write_config(tmp_path / 'tiny.py', V1 / 'data'), V1 / f'{stack}.pth', '--work-dir', tmp_path)
    then, now = (json.loads(path.read_bytes()) for path in (V1 / f'{stack}.metrics.json', tmp_path / 'metrics.json'))
    assert now['mIoU'] == pytest.approx(then['mIoU'])
    for key in ('confusion_matrix', 'classes'):
        assert now['protocols']['all_classes'][key] == then['protocols']['all_classes'][key]
