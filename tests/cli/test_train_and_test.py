import json
import zipfile
from pathlib import Path

import mmseg
import numpy as np
import pytest
import torch
from mmengine.config import Config

from mmrs.common.config import builtin_configs, load_config
from mmrs.models import SCSMHead

from ..helpers import ROOT, assert_same_weights, read_raster, run_python, weights_of
from ..prepare import downloads
from .conftest import metrics_in


def test_training_learns_and_test_agrees_with_evaluate(cli, tiny, tmp_path):
    cli(
        'test',
        tiny.config,
        tiny.checkpoint,
        '--work-dir',
        tmp_path,
        '--out',
        tmp_path / 'predictions',
        '--show',
        '--wait-time',
        0.01,
        '--show-dir',
        tmp_path / 'pictures',
    )
    cli('evaluate', tmp_path / 'predictions', tiny.data, '--out', tmp_path / 'again')
    metrics, curves = metrics_in(tmp_path), json.loads((tiny.work / 'curves.json').read_text())
    assert metrics['mIoU'] > 70 and not metrics['partial']
    assert metrics['protocols'] == metrics_in(tmp_path / 'again')['protocols']
    assert curves['mIoU'][-1] == [40, metrics['mIoU']] and len(curves['loss']) == 40
    assert read_raster(tiny.work / 'curves.png').std() > 0 and len(list((tmp_path / 'pictures').iterdir())) == 3
    assert '--overwrite' in cli.fails(
        'test', tiny.config, tiny.checkpoint, '--work-dir', tmp_path, '--out', tmp_path / 'predictions'
    )


@pytest.mark.slow
def test_mmsegs_own_tools_run_our_configs(cli, tiny, tmp_path):
    tools, config = Path(mmseg.__file__).parent / '.mim/tools', tmp_path / 'elsewhere.py'
    config.write_text(tiny.config.read_text().replace(str(tiny.data), 'data/nowhere'))
    common = ('--work-dir', tmp_path / 'stock', '--cfg-options', f'data_root={tiny.data}')
    trained = run_python(tools / 'train.py', config, *common)
    assert trained.returncode == 0, trained.stderr
    assert_same_weights(weights_of(tmp_path / 'stock/iter_40.pth'), weights_of(tiny.checkpoint))

    tested = run_python(
        tools / 'test.py', config, tmp_path / 'stock/iter_40.pth', '--tta', '--out', tmp_path / 'predictions', *common
    )
    assert tested.returncode == 0, tested.stderr
    cli('test', config, tiny.checkpoint, '--tta', '--work-dir', tmp_path / 'ours', '--data-root', tiny.data)
    assert metrics_in(tmp_path / 'stock')['protocols'] == metrics_in(tmp_path / 'ours')['protocols']

    torch.save({'state_dict': weights_of(tiny.checkpoint), 'note': Path('any object')}, tmp_path / 'unsafe.pth')
    assert 'was refused' in run_python(tools / 'test.py', config, tmp_path / 'unsafe.pth', *common).stderr


@pytest.mark.slow
def test_our_tools_print_no_noise_and_no_traceback(tiny, tmp_path):
    trained = run_python(ROOT / 'tools/train.py', tiny.config, '--work-dir', tmp_path, '--max-iters', 1)
    lines = [line for line in trained.stdout.splitlines() if not line.startswith(('+', '|', 'An empty map'))]
    assert (trained.returncode, trained.stderr) == (0, '')
    assert len(lines) < 10 and all(' - INFO - ' in line for line in lines), trained.stdout

    failed = run_python(
        ROOT / 'tools/test.py', 'ssdt_swin-t-r101_potsdam-256', 'any.pth', '--data-root', tmp_path / 'none'
    )
    assert failed.returncode == 1 and 'Traceback' not in failed.stderr
    assert 'isprs.org' in failed.stderr and 'mmrs prepare potsdam Potsdam.zip --bands IRRG --out' in failed.stderr


@pytest.mark.parametrize('name', [name for name in builtin_configs() if name.endswith('dubai-256')])
def test_every_nano_and_plugin_config_trains_and_tests(cli, little_dubai, tmp_path, name):
    if 'mmpretrain' in name:
        pytest.importorskip('torchvision')
    common = ('--work-dir', tmp_path, '--data-root', little_dubai, '--crop-size', 64)
    cli('train', name, *common, '--max-iters', 2)
    cli('test', name, tmp_path / 'iter_2.pth', *common)
    assert 0 < metrics_in(tmp_path)['OA'] <= 100
    cli('predict', tmp_path / 'iter_2.pth', little_dubai / 'img_dir/val', '--out', tmp_path / 'maps')


def test_amp_is_bf16_on_a_cpu(cli, tiny, tmp_path, monkeypatch):
    seen, classify = [], SCSMHead.cls_seg
    monkeypatch.setattr(SCSMHead, 'cls_seg', lambda head, x: seen.append((head.training, x.dtype)) or classify(head, x))
    cli('train', tiny.config, '--work-dir', tmp_path, '--max-iters', 2, '--amp', '--checkpoint-activations')
    assert set(seen) == {(True, torch.bfloat16), (False, torch.float32)}


def test_gradient_accumulation_matches_the_whole_batch(cli, tiny, tmp_path):
    options = (  # turn off whatever depends on the other images in a batch
        'model.backbone.norm_eval=True',
        'model.decode_head.norm_cfg=None',
        'model.decode_head.masks=None',
        'model.decode_head.loss_decode.0.balance=0',
        'optim_wrapper.optimizer.type=AdamW',  # Muon's bf16 would magnify rounding differences
        'optim_wrapper.optimizer.eps=1e-2',
    )
    options += ('model.decode_head.loss_decode.1.loss_weight=0', 'train_dataloader.dataset.pipeline.0.scale_range=None')
    for parts in (1, 2):
        cli(
            'train',
            tiny.config,
            '--work-dir',
            tmp_path / str(parts),
            '--max-iters',
            3,
            '--accumulate',
            parts,
            '--cfg-options',
            *options,
        )
    torch.testing.assert_close(*(weights_of(tmp_path / parts / 'iter_3.pth') for parts in '12'), atol=1e-5, rtol=1e-4)
    assert 'must divide' in cli.fails('train', tiny.config, '--work-dir', tmp_path, '--accumulate', 3)


def test_mmsegs_metric_agrees_in_our_loop(cli, tiny, tmp_path):
    config = Config.fromfile(tiny.config)
    config.test_evaluator = [{'type': 'SceneMetric'}, {'type': 'IoUMetric', 'prefix': 'stock'}]
    config.dump(tmp_path / 'both.py')
    printed = cli('test', tmp_path / 'both.py', tiny.checkpoint, '--work-dir', tmp_path)
    assert f'stock/mIoU: {metrics_in(tmp_path)["mIoU"]:.2f}' in printed


def test_lovedas_test_split_gives_a_flat_zip_of_zero_based_labels(cli, tmp_path):
    cli(
        'prepare',
        'loveda',
        downloads.lay_out(downloads.loveda(), 'inner zips', tmp_path / 'source'),
        '--out',
        tmp_path / 'data',
    )
    cli('config', 'scsm_nano', tmp_path / 'data', '--out', tmp_path / 'config.py')
    common = ('--work-dir', tmp_path / 'work', '--crop-size', 32)
    cli('train', tmp_path / 'config.py', *common, '--max-iters', 1)
    cli(
        'test',
        tmp_path / 'config.py',
        tmp_path / 'work/iter_1.pth',
        *common,
        '--split',
        'test',
        '--tta',
        '--out',
        tmp_path / 'out',
    )
    with zipfile.ZipFile(tmp_path / 'out/loveda_submission.zip') as archive:
        assert archive.namelist() == ['4191.png', '5167.png']
        labels = read_raster(archive.extract('4191.png', tmp_path))
    assert labels.shape == downloads.SIZE and labels.dtype == np.uint8 and labels.max() <= 6


@pytest.mark.parametrize(
    ('option', 'message'),
    [
        ('model.decode_head.num_classes=6', 'num_classes=6, but the dataset has 3'),
        ('model.backbone.in_channels=4', 'takes 4 bands, but the dataset has 3'),
        ('model.decode_head.type=NoSuchHead', 'NoSuchHead'),
        ('train_dataloader.dataset.split=test', 'It has: train, val'),
        ('oops', 'KEY=VALUE'),
    ],
)
def test_a_wrong_config_is_explained(cli, tiny, tmp_path, option, message):
    assert message in cli.fails('train', tiny.config, '--work-dir', tmp_path, '--cfg-options', option)


def test_a_stock_head_with_wrong_in_channels_is_explained(cli, little_dubai, tmp_path):
    flags = ('--work-dir', tmp_path, '--data-root', little_dubai, '--cfg-options', 'model.backbone.embed_dims=16')
    assert 'UPerHead has in_channels=[32, 64, 128, 256], but' in cli.fails('train', 'uperhead_cswin_dubai-256', *flags)


def test_missing_pretrained_weights_suggest_from_scratch(cli, tiny, tmp_path):
    command = ('train', tiny.config, '--work-dir', tmp_path, '--max-iters', 1, '--cfg-options')
    command += ('model.backbone.init_cfg.type=ImageNetWeights', 'model.backbone.init_cfg.checkpoint=absent.pth')
    assert '--from-scratch' in cli.fails(*command)
    cli(*command, '--from-scratch')


@pytest.mark.parametrize('network', ['SUD-Net', 'stunet', 'scsm', 'egunet', 'ssdt_nano'])
def test_a_generated_config_keeps_an_odd_path_as_text(cli, tiny, tmp_path, network):
    data = tmp_path / 'it\'s "{{ fileDirname }}" \\n 数据 {{_base_.model}}'
    data.mkdir()
    (data / 'dataset.json').write_bytes((tiny.data / 'dataset.json').read_bytes())
    cli('config', network, data, '--out', tmp_path / 'mine.py')
    config, manifest = load_config(tmp_path / 'mine.py'), json.loads((data / 'dataset.json').read_text())
    assert config.train_dataloader.dataset.data_root == config.test_dataloader.dataset.data_root == str(data)
    assert config.model.decode_head.num_classes == 3
    assert config.model.data_preprocessor.std == pytest.approx(manifest['band_std'])
    assert '--overwrite' in cli.fails('config', network, data, '--out', tmp_path / 'mine.py')


def test_a_stock_config_trains_resumes_and_predicts_through_our_tools(cli, tiny, tmp_path):
    """The config uses mmseg's own dataset, BGR loader, loops, metric and checkpoint hook."""
    pipeline = [{'type': kind} for kind in ('LoadImageFromFile', 'LoadAnnotations', 'PackSegInputs')]
    dataset = {
        'type': 'BaseSegDataset',
        'data_root': 'nowhere',
        'img_suffix': '.tif',
        'metainfo': {'classes': ('a', 'b', 'c')},
    }
    dataset |= {'data_prefix': {'img_path': 'images/val', 'seg_map_path': 'masks/val'}, 'pipeline': pipeline}
    model = Config.fromfile(tiny.config).model
    model.data_preprocessor.update(type='SegDataPreProcessor', bgr_to_rgb=True)
    model.decode_head = {'type': 'FCNHead', 'in_channels': 8, 'channels': 8, 'num_classes': 3}
    settings = {
        'default_scope': 'mmseg',
        'model': model,
        'train_dataloader': {'dataset': dataset, 'sampler': {'type': 'InfiniteSampler'}},
        'train_cfg': {'type': 'IterBasedTrainLoop', 'max_iters': 20},
        'optim_wrapper': {'optimizer': {'type': 'Adam', 'lr': 0.01}},
        'default_hooks': {'checkpoint': {'type': 'CheckpointHook', 'by_epoch': False, 'interval': 20}},
        'log_processor': {'by_epoch': False},
        'test_dataloader': {'dataset': dataset, 'sampler': {'type': 'DefaultSampler', 'shuffle': False}},
        'test_cfg': {'type': 'TestLoop'},
        'test_evaluator': {'type': 'IoUMetric'},
    }
    Config(settings).dump(tmp_path / 'stock.py')
    common, checkpoint = ('--work-dir', tmp_path / 'work', '--data-root', tiny.source), tmp_path / 'work/iter_30.pth'
    cli('train', tmp_path / 'stock.py', *common)
    assert 'Resumed at iteration 20' in cli('train', tmp_path / 'stock.py', *common, '--resume', '--max-iters', 30)
    cli('test', tmp_path / 'stock.py', checkpoint, *common, '--out', tmp_path / 'tested')
    cli('predict', checkpoint, tiny.source / 'images/val/val0.tif', '--out', tmp_path / 'map.tif')
    tested = read_raster(tmp_path / 'tested/val0.png')
    assert len(np.unique(tested)) == 3 and np.mean(read_raster(tmp_path / 'map.tif') == tested) > 0.9
