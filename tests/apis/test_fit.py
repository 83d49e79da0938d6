import json
import shutil
import signal

import numpy as np
import pytest
import torch

import mmrs
from mmrs.apis import export_model
from mmrs.autofit import planner
from mmrs.autofit.planner import Speed
from mmrs.common.config import load_config
from mmrs.engine import TimedTrainLoop

from ..helpers import read_raster, weights_of

timm = pytest.importorskip('timm')


@pytest.fixture
def stop_at(monkeypatch):
    """The set of iterations at which the run is interrupted. Each iteration takes a minute on the loop's clock."""
    stops, run_iter = set(), TimedTrainLoop.run_iter

    def run_iter_or_stop(self, batch):
        if self.iter in stops:
            self._on_signal(signal.SIGINT, None)
        run_iter(self, batch)

    monkeypatch.setattr(TimedTrainLoop, '_seconds_since_last_look', lambda self: 60)
    monkeypatch.setattr(TimedTrainLoop, 'run_iter', run_iter_or_stop)
    return stops


def test_fit_resumes_and_writes_a_self_contained_model(cli, tiny, tmp_path, stop_at, monkeypatch):
    sources = {'images': str(tiny.source / 'images'), 'labels': tiny.source / 'masks'}
    argv = ('fit', '--images', sources['images'], '--labels', sources['labels'], '--out', tmp_path, '--minutes', 40)
    speed = Speed(seconds_per_crop=15, seconds_per_window=0)  # a minute per batch of 4, as on the loop's clock
    monkeypatch.setattr(planner, 'measure_speed', lambda *_: speed)
    stop_at.add(5)
    with pytest.raises(SystemExit):
        cli(*argv)
    assert not (tmp_path / 'model.pth').exists()
    printed = cli(*argv)
    assert 'Resumed at iteration 6' in printed and 'independent of training and tuning' in printed
    metrics = json.loads((tmp_path / 'metrics.json').read_text())
    assert (metrics['split'], metrics['used_for_choices']) == ('val', False) and metrics['mIoU'] > 60
    assert 'independent of training and tuning' in (tmp_path / 'report.html').read_text()
    assert '# The thinnest class' in (tmp_path / 'config.py').read_text()

    before = (tmp_path / 'model.pth').read_bytes()
    assert mmrs.fit(out=tmp_path, minutes=40, **sources).read_bytes() == before
    assert 'different settings: minutes' in cli.fails(*argv[:-1], 2)

    # model.pth must need no other weights.
    monkeypatch.setattr('mmrs.models.pretrained.loading.read_weights', None)
    alone, scene = shutil.copy(tmp_path / 'model.pth', tmp_path / 'alone.pth'), tiny.data / 'img_dir/val/val0.tif'
    files = alone, export_model(alone, tmp_path / 'alone.onnx')
    predictions = [read_raster(mmrs.predict_scene(file, scene, f'{file}.tif')) for file in files]
    assert np.mean(predictions[0] == predictions[1]) > 0.999
    assert np.mean(predictions[0] == read_raster(tiny.data / 'ann_dir/val/val0.tif')) > 0.75


@pytest.mark.slow
def test_a_vit_from_a_weights_file_trains_with_a_papers_head(cli, tiny, tmp_path, stop_at):
    torch.save(timm.create_model('test_vit').state_dict(), tmp_path / 'vit.pth')
    flags = '--network', 'scsm_nano', '--encoder', 'test_vit', '--weights', tmp_path / 'vit.pth'
    cli('fit', tiny.data, '--out', tmp_path / 'fit', '--minutes', 3, *flags)
    assert 'decode_head.sca.value.conv.weight' in weights_of(tmp_path / 'fit/model.pth')
    (tmp_path / 'vit.pth').unlink()
    files = tmp_path / 'fit/model.pth', export_model(tmp_path / 'fit/model.pth', tmp_path / 'vit.onnx')
    predictions = [
        read_raster(mmrs.predict_scene(file, tiny.data / 'img_dir/val/val0.tif', f'{file}.tif')) for file in files
    ]
    assert np.mean(predictions[0] == predictions[1]) > 0.999


@pytest.mark.parametrize(('seconds_per_crop', 'batch_size'), [(0.1, 4), (0.01, 16), (0.001, 32)])
def test_the_plan_follows_the_machines_speed(cli, tiny, tmp_path, monkeypatch, seconds_per_crop, batch_size):
    monkeypatch.setattr(planner, 'measure_speed', lambda *_: Speed(seconds_per_crop, seconds_per_window=3))
    monkeypatch.setattr('mmrs.autofit.pipeline.run_stage', lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        mmrs.fit(tiny.data, tmp_path)
    config = load_config(tmp_path / 'config.py')
    assert config.train_dataloader.batch_size == batch_size
    assert config.train_cfg.max_iters == pytest.approx(
        60 * config.train_cfg.minutes / seconds_per_crop / batch_size, rel=0.01
    )
    assert config.train_cfg.minutes < 10 - 5 * 3 / 60  # there are five windows to score


@pytest.mark.parametrize(('seconds_per_crop', 'is_regularised'), [(5, False), (0.01, True)])
def test_a_run_that_would_overfit_is_regularised(tiny, tmp_path, monkeypatch, seconds_per_crop, is_regularised):
    monkeypatch.setattr(planner, 'measure_speed', lambda *_: Speed(seconds_per_crop, seconds_per_window=0))
    monkeypatch.setattr('mmrs.autofit.pipeline.run_stage', lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        mmrs.fit(tiny.data, tmp_path)
    config = load_config(tmp_path / 'config.py')
    hooks = ['SafeLoadHook', 'CurvesHook', *['AverageWeightsHook'] * is_regularised, 'SettleNormsHook']
    assert [hook.type for hook in config.custom_hooks] == hooks
    assert (config.optim_wrapper.optimizer.lr < 1e-2) == ('drop_path_rate' in config.model.backbone) == is_regularised
    precise_bn_seconds = config.custom_hooks[-1].batches * config.train_dataloader.batch_size * seconds_per_crop / 2
    assert 540 < 60 * config.train_cfg.minutes + precise_bn_seconds < 600


def test_bad_requests_are_refused_before_any_work(cli, tiny, tmp_path):
    out = '--out', tmp_path / 'fit'
    assert 'both --images and --labels' in cli.fails('fit', '--images', tiny.source, *out)
    assert '--line-width cannot apply' in cli.fails('fit', tiny.data, '--line-width', 3, *out)
    assert 'no time to train' in cli.fails('fit', tiny.data, '--minutes', 0, *out)
    assert 'Did you mean resnet18' in cli.fails('fit', tiny.data, '--encoder', 'resnet18x', *out)
    assert 'no weights named' in cli.fails('fit', tiny.data, '--encoder', 'resnet18.mine', *out)
    assert 'no such file' in cli.fails('fit', tiny.data, '--weights', tmp_path / 'absent.pth', *out)
    assert 'has no dataset.json. Check the path, or give --images' in cli.fails('fit', tiny.source, *out)
    assert not (tmp_path / 'fit').exists()
    (tmp_path / 'config.py').write_text('raise SystemExit')
    assert 'config.py exists already' in cli.fails('fit', tiny.data, '--out', tmp_path)


def test_weights_of_another_architecture_are_refused_before_the_plan_is_written(cli, tiny, tmp_path):
    torch.save(timm.create_model('test_resnet').state_dict(), tmp_path / 'resnet.pth')
    flags = '--encoder', 'test_efficientnet', '--weights', tmp_path / 'resnet.pth'
    printed = cli.fails('fit', tiny.data, '--out', tmp_path / 'fit', *flags)
    assert "set --encoder to the file's architecture" in printed and 'backbone' not in printed
    assert not (tmp_path / 'fit/config.py').exists()


@pytest.mark.parametrize('sources', [{}, {'data': 'data'}, {'images': 'images', 'labels': 'masks'}])
def test_an_unknown_keyword_is_named_with_the_known_ones(tmp_path, sources):
    with pytest.raises(TypeError, match=r'does not take label_feild\. Its arguments are .*label_field, .*minutes, '):
        mmrs.fit(out=tmp_path / 'fit', label_feild='class', **sources)
    assert not (tmp_path / 'fit').exists()
