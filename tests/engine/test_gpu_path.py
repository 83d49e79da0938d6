"""The paper-size configs on a simulated CUDA device."""

import pytest
import torch
import torch.nn.functional as F

from mmrs.common.config import PAPER_CONFIGS, load_config
from mmrs.engine.memory import estimate_training_memory

if torch.version.cuda is None or torch.__version__ < '2.13':
    pytest.skip('the simulated device needs a recent build of torch for CUDA', allow_module_level=True)

from benchmarks.fake_cuda import MisplacedTensorError, fake_cuda
from benchmarks.gpu_path import build_meta_model, record_prediction, record_step

each_paper_config = pytest.mark.parametrize('name', PAPER_CONFIGS.values())


@pytest.mark.slow
@each_paper_config
def test_an_amp_step_runs_in_fp16_and_synchronises_once(name):
    config = load_config(name)
    batch, record = config.train_dataloader.batch_size, record_step(config, 'fp16')
    assert record.flops[torch.float16] > 1e12 and record.fp32_fraction < 0.02
    assert len(record.waits) == 1
    assert len(record.uploads) == 2 * batch and len(set(record.uploads)) == 1  # each image and its labels
    assert record.peak_bytes < 20 * 2**30
    assert estimate_training_memory(config, batch, 'fp16') == pytest.approx(record.peak_bytes, rel=0.25)


@pytest.mark.slow
@each_paper_config
def test_prediction_uploads_each_batch_once_and_synchronises_once_per_strip(name):
    record = record_prediction(load_config(name), 'fp16')
    assert record.fp32_fraction < 0.02 and len(record.waits) == 2
    assert len(record.uploads) == 4  # a batch for each of the two rows, and the scene's blending weights for each axis


@pytest.mark.parametrize(('precision', 'dtype'), [('tf32', torch.float32), ('bf16', torch.bfloat16)])
def test_the_other_precisions_synchronise_once_too(precision, dtype):
    config = load_config(PAPER_CONFIGS['scsm'])
    record = record_step(config, precision)
    assert list(record.flops) == [dtype] and len(record.waits) == 1
    assert estimate_training_memory(config, 16, precision) == pytest.approx(record.peak_bytes, rel=0.25)


def test_a_tensor_left_on_the_cpu_fails_the_step():
    config = load_config(PAPER_CONFIGS['scsm'])
    model = build_meta_model(config)
    gate = model.decode_head.sca.gate
    basis = torch.zeros(gate.basis.shape)
    del gate.basis
    gate.basis = basis  # no longer a buffer, so it does not move with the model
    with pytest.raises(MisplacedTensorError, match=r'scsm\.py'):
        record_step(config, 'fp16', model)


@pytest.mark.parametrize(
    'op',
    [
        lambda x: x @ torch.ones(4, 4),
        lambda x: F.conv2d(x[None, None], torch.ones(1, 1, 1, 1)),
        lambda x: x.index_select(0, torch.arange(2)),
        lambda x: x.gather(0, torch.zeros(1, 4, dtype=torch.long)),
    ],
)
def test_a_cpu_tensor_fails_in_ops_that_the_meta_device_lets_pass(op):
    with fake_cuda(), pytest.raises(MisplacedTensorError):
        op(torch.empty(4, 4, device='cuda'))


def test_synchronisations_are_recorded():
    with fake_cuda() as fake:
        x = torch.empty(4, device='cuda')
        x.sum().item(), x.cpu(), x[x > 0], x.nonzero()
    assert len(fake.record.waits) == 4
