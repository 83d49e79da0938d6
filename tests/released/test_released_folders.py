"""v1_folder/ holds synthetic sources, and what the first release prepared from them and drew from v1/data."""

import itertools
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from mmrs.datasets import LoadRandomWindow, SceneDataset, WindowSampler

from .test_released import V1

FOLDER = Path(__file__).parent / 'v1_folder'
COMMANDS = {'dense': ('--labels', 'mask.png'), 'sparse': ('--labels', 'samples.geojson', '--uncovered', 'ignore')}


def drawn_labels(data, window, count):
    dataset = SceneDataset(data, pipeline=[window])
    return [dataset[draw]['gt_seg_map'] for draw in itertools.islice(WindowSampler(dataset, seed=0), count)]


@pytest.mark.parametrize('name', COMMANDS)
def test_a_released_command_runs_again_on_its_folder_and_keeps_the_scenes(cli, tmp_path, monkeypatch, name):
    monkeypatch.chdir(shutil.copytree(FOLDER, tmp_path / 'copy'))
    for source in ('scene.tif', 'mask.png', 'samples.geojson'):
        os.utime(source, (1e9, 1e9))  # as when they were prepared
    words = ('prepare', 'folder', '--images', 'scene.tif', *COMMANDS[name], '--out', name)
    for _ in range(2):
        assert '1 scenes were there from an earlier run' in cli(*words)
    for path in (FOLDER / name).rglob('*.tif'):
        assert path.relative_to(FOLDER).read_bytes() == path.read_bytes()
    then, now = (json.loads((root / name / 'dataset.json').read_bytes()) for root in (FOLDER, Path()))
    assert all(now[key] == then[key] for key in then.keys() - {'splits'})
    cli(*words, '--overwrite')
    assert Path(name, 'img_dir/val').is_dir()


def test_dense_labels_give_the_windows_that_they_gave():
    window = LoadRandomWindow(32, scale_range=(0.5, 1.4), cat_max_ratio=0.6, mosaic=2)
    counts = [np.bincount(labels.ravel(), minlength=3)[:3].tolist() for labels in drawn_labels(V1 / 'data', window, 20)]
    assert counts == json.loads((FOLDER / 'windows.json').read_bytes())


def test_sparse_labels_are_found_without_preparing_again():
    assert all((labels != 255).any() for labels in drawn_labels(FOLDER / 'sparse', LoadRandomWindow(8), 30))
