import logging

import pytest
import torch

from mmrs import InputError
from mmrs.common.device import compute as devices
from mmrs.common.device import gpu_diagnostics
from mmrs.common.device.compute import Compute, choose_compute
from mmrs.common.device.nvidia_driver import Driver, Gpu, select_torch_build
from mmrs.common.dist import DistInfo, get_dist_info

from ..helpers import run_python
from .drivers import build_driver

V100, RTX_3090, RTX_5090, K80 = Gpu('V100', (7, 0)), Gpu('3090', (8, 6)), Gpu('5090', (12, 0)), Gpu('K80', (3, 7))
NO_KERNELS = 'CUDA error: no kernel image is available for execution on the device'

# One process, since importing torch takes longer than the commands.
UNDER_AN_OLD_DRIVER = """
import sys
from mmrs.cli import main
config, work, scene = sys.argv[1:]
for argv in (
    ['info'],
    ['train', config, '--work-dir', work, '--max-iters', '1'],
    ['predict', f'{work}/iter_1.pth', scene, '--out', f'{work}/map.tif'],
    ['test', config, f'{work}/iter_1.pth', '--work-dir', work, '--device', 'cuda'],
):
    print(f'status {main(argv)}', flush=True)
    print('--', file=sys.stderr, flush=True)
"""


@pytest.mark.skipif((torch.version.cuda or '').startswith('12.'), reason='the driver is new enough for this torch')
@pytest.mark.slow
def test_an_old_driver_is_named_with_the_remedy_and_the_cpu_takes_over(tiny, tmp_path):
    driver, scene = build_driver(tmp_path / 'driver', 12040), tiny.data / 'img_dir/val/val1.tif'
    done = run_python('-W', 'ignore', '-c', UNDER_AN_OLD_DRIVER, tiny.config, tmp_path, scene, **driver)
    assert [line for line in done.stdout.splitlines() if line.startswith('status')] == ['status 0'] * 3 + ['status 1']
    info, training, *_ = done.stdout.split('status')
    assert 'for CUDA 12.4' in info and 'Training on cpu' in training and 'Traceback' not in done.stderr
    info_errors, _, predict_errors, test_errors, _ = done.stderr.split('--\n')
    for printed in (info_errors, training, predict_errors, test_errors):
        assert 'torch cannot use' in printed and 'whl/cu126' in printed
    assert 'WARNING - Running on the CPU' in training and '--device cpu' in test_errors


@pytest.mark.parametrize(
    ('cuda', 'gpus', 'build'),
    [
        ((13, 0), [RTX_3090], 'cu130'),
        ((12, 4), [RTX_3090], 'cu126'),
        ((12, 0), [Gpu()], 'cu126'),
        ((13, 0), [V100], 'cu126'),
        ((13, 0), [RTX_3090, V100], 'cu126'),
        ((12, 8), [RTX_5090], 'cu130'),
        ((11, 4), [K80], None),
    ],
)
def test_the_build_fits_the_driver_and_the_gpus(cuda, gpus, build):
    assert getattr(select_torch_build(Driver(cuda, tuple(gpus))), 'name', None) == build


@pytest.mark.parametrize(
    ('cuda', 'gpu', 'torch_cuda', 'failure', 'present', 'absent'),
    [
        ((12, 4), RTX_3090, '13.0', '', ['CUDA 12.4', 'needs CUDA 13.0', 'whl/cu126'], 'Update'),
        ((13, 0), V100, '13.0', NO_KERNELS, ['V100', 'no kernels', 'whl/cu126'], 'Update'),
        ((13, 0), RTX_5090, '12.6', NO_KERNELS, ['no kernels', 'whl/cu130'], 'Update'),
        ((13, 0), RTX_3090, None, '', ['built without CUDA', 'whl/cu130'], 'Update'),
        ((12, 8), RTX_5090, '13.0', '', ['Update the NVIDIA driver to one for CUDA 13'], 'pip'),
        ((11, 8), V100, '13.0', '', ['Update the NVIDIA driver to one for CUDA 12', 'whl/cu126'], 'cu130'),
        ((11, 4), K80, '13.0', '', ['older than any'], 'pip'),
        ((13, 0), RTX_3090, '13.0', 'device is busy', ['device is busy', 'nvidia-smi'], 'pip'),
    ],
)
def test_each_cause_has_its_remedy(cuda, gpu, torch_cuda, failure, present, absent):
    text = gpu_diagnostics.explain_failure(Driver(cuda, (gpu,)), torch_cuda, failure)
    assert all(words in text for words in present) and absent not in text


def test_an_unusable_gpu_gives_a_fallback_reason_unless_it_is_hidden(monkeypatch):
    monkeypatch.setattr(devices, 'get_device', lambda: 'cuda')
    monkeypatch.setattr(devices, 'kernel_error', lambda device: NO_KERNELS)
    monkeypatch.setattr(gpu_diagnostics, 'find_driver', lambda: Driver((13, 0), (V100,)))
    monkeypatch.delenv('CUDA_VISIBLE_DEVICES', raising=False)
    compute = choose_compute()
    assert compute.is_cpu and 'V100' in compute.fallback_reason
    monkeypatch.setattr(devices, 'get_device', lambda: 'cpu')
    monkeypatch.setenv('CUDA_VISIBLE_DEVICES', '')
    assert choose_compute().fallback_reason is None


@pytest.fixture
def gpus(monkeypatch):
    """A function that fakes two working CUDA GPUs of a given compute capability, and a working MPS device."""

    def install(capability):
        monkeypatch.setattr(devices, 'get_device', lambda: 'cuda')
        monkeypatch.setattr(devices, 'gpu_count', lambda: 2)
        monkeypatch.setattr(devices, 'kernel_error', lambda device: None)
        monkeypatch.setattr(Compute, 'autocast', lambda compute: None)
        monkeypatch.setattr(torch.cuda, 'get_device_capability', lambda device: capability)
        monkeypatch.setattr(devices.logger, 'handlers', [])
        monkeypatch.setattr(devices.logger, 'propagate', True)

    return install


@pytest.mark.parametrize(
    ('device', 'capability', 'requested', 'resolved', 'warns'),
    [
        (None, (8, 0), 'tf32_or_fp32', 'tf32', False),
        (None, (7, 5), 'tf32_or_fp32', 'fp32', False),
        (None, (7, 5), 'tf32', 'fp32', True),
        (None, (8, 0), 'amp', 'fp16', False),
        (None, (8, 0), 'bf16', 'bf16', False),
        (None, (7, 5), 'bf16', 'bf16', True),
        ('mps', (8, 0), 'amp', 'fp16', False),
        ('cpu', (8, 0), 'amp', 'bf16', False),
        ('cpu', (8, 0), 'tf32_or_fp32', 'fp32', False),
        ('cpu', (8, 0), 'fp16', 'fp16', True),
    ],
)
def test_the_precision_fits_the_hardware(gpus, caplog, device, capability, requested, resolved, warns):
    gpus(capability)
    with caplog.at_level(logging.WARNING):
        assert choose_compute(device, requested).precision == resolved
    assert bool(caplog.records) == warns


def test_each_process_takes_its_own_gpu_and_wrong_names_are_refused(gpus, monkeypatch):
    gpus((8, 0))
    for local_rank, index in (('1', 1), ('2', 0)):
        monkeypatch.setenv('LOCAL_RANK', local_rank)
        assert choose_compute().device == choose_compute('cuda').device == torch.device('cuda', index)
    for device, precision, message in (
        ('cuda:2', 'fp32', 'cuda:1'),
        ('gpu', 'fp32', 'The device gpu is not known'),
        ('mps', 'bf16', 'fp16'),
    ):
        with pytest.raises(InputError, match=message):
            choose_compute(device, precision)


def test_fp16_is_not_emulated_unless_the_cpu_is_requested(monkeypatch):
    monkeypatch.setattr(devices, 'kernel_error', lambda device: 'no driver')
    monkeypatch.setattr(devices, 'get_device', lambda: 'cpu')
    with pytest.raises(InputError, match='fp16 needs a GPU'):
        choose_compute(None, 'fp16')


@pytest.mark.parametrize(('precision', 'allowed'), [('fp32', False), ('tf32', True), ('bf16', True)])
def test_tf32_is_set_during_the_run_and_then_restored(monkeypatch, precision, allowed):
    def switches():
        return torch.backends.cuda.matmul.allow_tf32, torch.backends.cudnn.allow_tf32

    monkeypatch.setattr(torch.cuda, 'device', lambda device: torch.no_grad())
    before = switches()
    with Compute(torch.device('cuda', 0), precision).activate():
        assert switches() == (allowed, allowed)
    assert switches() == before


@pytest.mark.parametrize(
    ('device', 'cores', 'processes', 'workers'),
    [('cuda', 2, 1, 1), ('cuda', 6, 1, 5), ('cuda', 64, 1, 8), ('cuda', 32, 8, 3), ('cpu', 2, 1, 0), ('cpu', 16, 1, 2)],
)
def test_the_number_of_workers_depends_on_the_cores(monkeypatch, device, cores, processes, workers):
    monkeypatch.setattr(devices, 'core_count', lambda: cores)
    assert Compute(torch.device(device)).loader_workers(processes) == workers


SRUN = 'SLURM_JOB_ID=7 SLURM_STEP_ID=0 SLURM_PROCID=5 SLURM_NTASKS=8 SLURM_LOCALID=1'


@pytest.mark.parametrize(
    ('variables', 'dist_info'),
    [
        ('', DistInfo()),
        (SRUN, DistInfo(5, 8, 1)),
        (f'{SRUN} RANK=3 WORLD_SIZE=4 LOCAL_RANK=3', DistInfo(3, 4, 3)),
        ('OMPI_COMM_WORLD_RANK=1 OMPI_COMM_WORLD_SIZE=2', DistInfo(1, 2, 0)),
        ('SLURM_JOB_ID=7 SLURM_PROCID=0 SLURM_NTASKS=8', DistInfo()),  # a batch script, which must do all of the work
    ],
)
def test_the_ranks_come_from_the_innermost_launcher(monkeypatch, variables, dist_info):
    monkeypatch.setattr('os.environ', dict(pair.split('=') for pair in variables.split()))
    assert get_dist_info() == dist_info
