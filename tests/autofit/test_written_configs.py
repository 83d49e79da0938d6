"""The configs that `mmrs config` and `mmrs fit` write: for mmseg's patches, and after their folder has moved."""

import json
import shlex
import shutil
import sys
from pathlib import Path

import mmseg
import numpy as np
import pytest
import torch
from mmengine.registry import DefaultScope
from mmseg.registry import DATASETS

from mmrs.autofit import planner
from mmrs.common.config import load_config, nested_dicts, set_data_root
from mmrs.common.errors import InputError
from mmrs.datasets.facts import POTSDAM
from mmrs.engine import TimedTrainLoop

from ..helpers import ROOT, blocky_labels, painted, read_raster, run_python, write_raster


def write_patches(root, names=('a', 'b', 'c'), values=(0, 1, 2)):
    for seed, (name, split) in enumerate(zip(names, ('train', 'train', 'val'), strict=True)):
        labels = blocky_labels(32, 32, seed=seed)
        write_raster(root / 'img_dir' / split / f'{name}.png', painted(labels, seed))
        write_raster(root / 'ann_dir' / split / f'{name}.png', np.array(values, np.uint8)[labels])
    return root


def build_dataset(config):
    with DefaultScope.overwrite_default_scope('mmseg'):
        return DATASETS.build(config.train_dataloader.dataset)


def test_a_written_config_moves_with_its_data(cli, tiny, tmp_path, monkeypatch):
    shutil.copytree(tiny.data, tmp_path / 'old/data')
    monkeypatch.chdir(tmp_path / 'old')
    cli('config', 'scsm_nano', 'data', '--out', 'configs/mine.py')
    text = Path('configs/mine.py').read_text()
    assert "'mmrs::scsm/scsm_nano_dubai-256.py'" in text and str(ROOT) not in text and str(tmp_path) not in text
    monkeypatch.chdir(tmp_path)
    config = load_config((tmp_path / 'old').rename(tmp_path / "it's new") / 'configs/mine.py')
    assert {part['data_root'] for part in nested_dicts(config.to_dict()) if 'data_root' in part} == {
        str(tmp_path / "it's new/data")
    }
    assert len(build_dataset(config)) == 3


@pytest.mark.slow
def test_a_written_config_trains_in_mmsegs_own_script(cli, tiny, tmp_path):
    cli('config', 'scsm_nano', tiny.data, '--out', tmp_path / 'mine.py')
    script = Path(mmseg.__file__).parent / '.mim/tools/train.py'
    options = ('train_cfg.max_iters=1', 'train_dataloader.num_workers=0', 'train_cfg.val_begin=9')
    result = run_python(script, tmp_path / 'mine.py', '--work-dir', tmp_path / 'work', '--cfg-options', *options)
    assert (tmp_path / 'work/iter_1.pth').is_file(), result.stderr


@pytest.mark.slow
def test_a_moved_fit_resumes_and_then_counts_as_finished(cli, tiny, tmp_path, monkeypatch):
    timm = pytest.importorskip('timm')
    old, new = tmp_path / 'old', tmp_path / 'new'
    shutil.copytree(tiny.data, old / 'data')
    torch.save(timm.create_model('test_efficientnet').state_dict(), old / 'encoder.pth')
    monkeypatch.setattr(planner, 'measure_speed', lambda *_: planner.Speed(seconds_per_crop=15, seconds_per_window=0))
    monkeypatch.setattr(TimedTrainLoop, '_seconds_since_last_look', lambda self: 60)

    def fit(data, weights, out):
        return 'fit', data, '--encoder', 'test_efficientnet', '--weights', weights, '--minutes', 3, '--out', out

    with monkeypatch.context() as patch, pytest.raises(SystemExit):  # so it still needs the weights after the move
        patch.setattr('mmrs.autofit.pipeline.run_stage', lambda *_: sys.exit())
        cli(*fit(old / 'data', old / 'encoder.pth', old / 'fit'))
    assert str(tmp_path) not in (old / 'fit/config.py').read_text()
    old.rename(new)
    assert load_config(new / 'fit/config.py').model.backbone.init_cfg.checkpoint == str(new / 'encoder.pth')

    # Now the fit leaves its data and weights behind, so that its relative paths lead nowhere.
    alone = (new / 'fit').rename(tmp_path / 'fit')
    cli(*fit(new / 'data', new / 'encoder.pth', alone))
    assert json.loads((alone / 'metrics.json').read_bytes())['split'] == 'val'
    assert 'already holds a finished fit' in cli(*fit(new / 'data', new / 'encoder.pth', alone))
    other = shutil.copy(new / 'encoder.pth', new / 'other.pth')
    assert 'different settings: weights' in cli.fails(*fit(new / 'data', other, alone))


def test_patches_get_a_class_per_value_and_their_own_statistics(cli, tmp_path):
    root = write_patches(tmp_path / 'patches')
    assert 'became class_0 to class_2' in cli('config', 'scsm_nano', root, '--out', tmp_path / 'mine.py')
    config = load_config(tmp_path / 'mine.py')
    pixels = np.hstack([read_raster(root / f'img_dir/train/{name}.png').reshape(3, -1) for name in 'ab'])
    assert config.model.data_preprocessor.mean == pytest.approx(pixels.mean(1))
    assert config.model.data_preprocessor.std == pytest.approx(pixels.std(1))
    cli('train', tmp_path / 'mine.py', '--work-dir', tmp_path, '--max-iters', 1, '--crop-size', 32)
    assert torch.load(tmp_path / 'iter_1.pth', weights_only=True)['meta']['card']['classes'][-1] == 'class_2'


@pytest.mark.parametrize(
    ('text', 'flags'),
    [
        ('name,value\nwater,2\n{{ fileDirname }},1\n', ()),
        ('name\nunlabelled\n{{ fileDirname }}\nwater\n', ()),
        ('name\n{{ fileDirname }}\nwater\n', ('--reduce-zero-label',)),
    ],
)
def test_a_class_file_that_starts_at_one_ignores_zero(cli, tmp_path, text, flags):
    root = write_patches(tmp_path / 'patches')
    (tmp_path / 'classes.csv').write_text(text)
    cli('config', 'scsm_nano', root, '--out', tmp_path / 'mine.py', '--classes', tmp_path / 'classes.csv', *flags)
    dataset = build_dataset(config := load_config(tmp_path / 'mine.py'))
    assert dataset.metainfo['classes'] == ('{{ fileDirname }}', 'water') and config.model.decode_head.num_classes == 2
    stored = read_raster(root / 'ann_dir/train/a.png')
    np.testing.assert_array_equal(dataset.catalog.scenes[0].read_labels(), np.array([255, 0, 1])[stored])


def test_a_benchmarks_patches_are_recognised(cli, tmp_path):
    root = write_patches(tmp_path / 'patches', ('2_10_0_0_32_32', '2_11_0_0_32_32', '2_13_0_0_32_32'))
    assert 'named as in ISPRS Potsdam' in cli('config', 'scsm_nano', root, '--out', tmp_path / 'a.py')
    dataset = build_dataset(load_config(tmp_path / 'a.py'))
    assert dataset.metainfo['classes'] == POTSDAM.classes and dataset.catalog.scenes[0].reduce_zero_label
    cli('config', 'scsm_nano', root, '--out', tmp_path / 'b.py', '--dataset', 'folder')
    assert load_config(tmp_path / 'b.py').model.decode_head.num_classes == 3


def test_labels_that_are_not_class_numbers_get_a_remedy_that_works(cli, tiny, tmp_path):
    root, out = write_patches(tmp_path / 'patches', values=(0, 100, 200)), ('--out', tmp_path / 'mine.py')
    command = shlex.split(cli.fails('config', 'scsm_nano', root, *out).splitlines()[-1])
    cli(*command[1:-1], tmp_path / 'prepared')
    assert 'is prepared' in cli.fails('config', 'scsm_nano', tmp_path / 'prepared', *out, '--reduce-zero-label')
    cli('config', 'scsm_nano', tmp_path / 'prepared', *out)
    assert load_config(tmp_path / 'mine.py').model.decode_head.num_classes == 3


def test_data_root_replaces_one_folder_of_several():
    config = load_config('scsm_r50_potsdam-512')
    members = [{'data_root': 'data/potsdam'}, {'data_root': 'data/vaihingen'}]
    config.train_dataloader.dataset = {'type': 'ConcatDataset', 'datasets': members}
    set_data_root(config, 'here')
    assert [member.data_root for member in config.train_dataloader.dataset.datasets] == ['here', 'data/vaihingen']
    assert config.test_dataloader.dataset.data_root == 'here'
    config.train_dataloader.dataset.datasets[0].data_root = 'third'
    with pytest.raises(InputError, match='cannot tell which'):
        set_data_root(config, 'there')
