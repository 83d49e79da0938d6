"""A run's log lines about its device, batch size and memory, and the flags that set them."""

import time
from types import SimpleNamespace

import pytest
import torch
from mmengine.structures import PixelData
from mmseg.structures import SegDataSample

from mmrs import InputError
from mmrs.common.config import load_config
from mmrs.common.device.compute import Compute
from mmrs.engine import dataloader
from mmrs.engine.memory import GIB, memory_warning
from mmrs.models import SCSMHead

CUDA = torch.device('cuda', 0)


@pytest.fixture
def train(cli, tiny, tmp_path):
    return lambda *flags: cli('train', tiny.config, '--work-dir', tmp_path, '--max-iters', 1, *flags)


def test_each_command_says_what_it_runs_on(cli, tiny, tmp_path, train):
    printed = train('--device', 'cpu', '--precision', 'bf16')
    assert printed.count('Training on cpu (') == 1 and 'in bf16, with an effective batch of 4' in printed
    assert 'The effective batch is' not in printed
    scene = tiny.data / 'img_dir/val/val1.tif'
    assert 'Predicting on cpu (' in cli(
        'predict', tiny.checkpoint, scene, '--out', tmp_path / 'm.tif', '--device', 'cpu'
    )
    assert 'conflicts with --precision fp32' in cli.fails('train', tiny.config, '--amp', '--precision', 'fp32')
    assert 'cannot be used' in cli.fails('train', tiny.config, '--work-dir', tmp_path, '--device', 'cuda:99')


def test_runs_that_start_in_the_same_second_have_their_own_logs(cli, tiny, tmp_path, monkeypatch):
    frozen = SimpleNamespace(**{**vars(time), 'time': lambda: 1e9})
    monkeypatch.setattr('mmengine.runner.runner.time', frozen)
    for name in 'abc':
        cli('train', tiny.config, '--work-dir', tmp_path / name, '--max-iters', 1)
    assert [log.read_text().count('Training on') for log in tmp_path.glob('*/*/*.log')] == [1, 1, 1]


def test_testing_uses_the_requested_precision(cli, tiny, tmp_path, monkeypatch):
    seen, classify = set(), SCSMHead.cls_seg
    monkeypatch.setattr(SCSMHead, 'cls_seg', lambda head, x: seen.add(x.dtype) or classify(head, x))
    printed = cli('test', tiny.config, tiny.checkpoint, '--work-dir', tmp_path, '--precision', 'bf16')
    assert seen == {torch.bfloat16} and 'Testing on' in printed and 'in bf16' in printed


@pytest.mark.parametrize('flags', [('--batch-size', 6), ('--cfg-options', 'train_dataloader.batch_size=6')])
def test_a_batch_size_other_than_the_configs_warns(train, tmp_path, flags):
    assert "The effective batch is 6, but the config's learning rate and schedule are for 4" in train(*flags)
    assert torch.load(tmp_path / 'iter_1.pth', weights_only=True)['meta']['batch_size'] == 6


def test_the_total_batch_size_is_divided_among_the_processes():
    assert dataloader.batch_size_per_rank(16, 8) == 2
    with pytest.raises(InputError, match='Give 8 or 16'):
        dataloader.batch_size_per_rank(10, 8)


@pytest.mark.parametrize('flags', [('--accumulate', 4), ('--batch-size', 1)])
def test_a_stock_pyramid_pooling_head_trains_on_one_image(cli, tiny, tmp_path, flags):
    cli('config', 'upernet_r18_dubai-256', tiny.data, '--out', tmp_path / 'config.py')
    cli('train', tmp_path / 'config.py', '--work-dir', tmp_path, '--max-iters', 1, '--crop-size', 32, *flags)
    weights = torch.load(tmp_path / 'iter_1.pth', weights_only=True)['state_dict']
    assert weights['decode_head.psp_modules.0.1.bn.num_batches_tracked'] == 0  # pooled to one value
    assert weights['decode_head.psp_modules.1.1.bn.num_batches_tracked'] > 0


def test_a_gpu_gets_pinned_memory_and_the_workers_that_fit(monkeypatch, tmp_path):
    def configure(free_bytes, **overrides):
        monkeypatch.setattr('shutil.disk_usage', lambda path: type('Usage', (), {'free': free_bytes}))
        config = load_config('scsm_r50_potsdam-512')
        config.train_dataloader.update(overrides)
        dataloader.configure_dataloader(config.train_dataloader, config, Compute(CUDA), 1)
        return config.train_dataloader.num_workers, config.train_dataloader.pin_memory

    monkeypatch.setattr(dataloader, '_SHARED_MEMORY', tmp_path)
    monkeypatch.setattr('mmrs.common.device.compute.core_count', lambda: 6)
    assert configure(8 * GIB) == (5, True)
    assert configure(64 << 20) == (0, True)
    assert configure(8 * GIB, num_workers=2, pin_memory=False) == (2, False)


def test_the_labels_are_pinned_with_the_images(monkeypatch):
    monkeypatch.setattr(torch.Tensor, 'pin_memory', lambda tensor: tensor + 1)
    sample = SegDataSample(gt_sem_seg=PixelData(data=torch.zeros(1, 2, 2)), metainfo={'img_path': 'a.tif'})
    batch = dataloader.PinnableBatch({'inputs': [torch.zeros(1)], 'data_samples': [sample]}).pin_memory().batch
    assert batch['inputs'][0].all() and batch['data_samples'][0].gt_sem_seg.data.all()
    assert batch['data_samples'][0].img_path == 'a.tif'


def test_a_config_that_does_not_fit_a_24_gb_gpu_names_the_flags_that_help():
    def warning(name, precision='tf32', accumulate=1):
        return memory_warning(load_config(name), Compute(CUDA, precision), 16, accumulate, 23 * GIB)

    assert 'fit with --accumulate 4 or --amp --accumulate 2' in warning('scsm_r50_isaid-896')
    assert warning('scsm_r50_isaid-896', 'fp16', 2) is None and warning('scsm_r50_potsdam-512') is None


def test_the_memory_warning_comes_at_the_start(train, monkeypatch):
    monkeypatch.setattr(Compute, 'free_memory', lambda compute: 1000)
    printed = train()
    assert printed.index('A step of 4 images needs') < printed.index('Iter(train)')


@pytest.mark.parametrize(
    'error',
    [
        torch.cuda.OutOfMemoryError('CUDA out of memory. Tried to allocate 2.00 GiB. GPU 0 has' + ' and so on' * 99),
        RuntimeError('MPS backend out of memory (MPS allocated: 9 GB)'),
        RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 9 bytes"),
        RuntimeError('CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling cublasCreate'),
    ],
)
def test_out_of_memory_is_one_line_with_the_flags_that_help(cli, tiny, tmp_path, monkeypatch, error):
    def exhausted(*args):
        raise error

    monkeypatch.setattr(SCSMHead, 'cls_seg', exhausted)
    scene = tiny.data / 'img_dir/val/val1.tif'
    for command, flag in (
        (('train', tiny.config, '--work-dir', tmp_path), '--accumulate N'),
        (('test', tiny.config, tiny.checkpoint, '--work-dir', tmp_path), '--precision bf16'),
        (('predict', tiny.checkpoint, scene, '--out', tmp_path / 'map.tif'), '--batch-size 1'),
    ):
        last = cli.fails(*command).splitlines()[-1]
        assert last.startswith('error: Out of memory') and flag in last and len(last) < 300


def test_a_checkpoint_keeps_its_normalisation_when_the_configs_has_changed(cli, tiny, tmp_path):
    common = ('test', tiny.config, tiny.checkpoint, '--work-dir')
    cli(*common, tmp_path / 'same')
    printed = cli(*common, tmp_path / 'other', '--cfg-options', 'model.data_preprocessor.std=[255,255,255]')
    assert "the config's normalisation is not used" in printed
    assert (tmp_path / 'same/metrics.json').read_text() == (tmp_path / 'other/metrics.json').read_text()
