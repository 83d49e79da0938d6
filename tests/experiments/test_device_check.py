import pytest
import torch

from mmrs.common.config import NANO_CONFIGS
from mmrs.ops import attention, clustering, deform_conv
from mmrs.ops.modes import effective_device_type

SUDNET = ('info', NANO_CONFIGS['sudnet'], '--check', '--device', 'cpu')


def verdicts(printed):
    rows = [[cell.strip() for cell in line.split('|')[1:-1]] for line in printed.splitlines() if line.startswith('|')]
    return {row[1]: row[-1] for row in rows[2:]}


@pytest.mark.parametrize('name', NANO_CONFIGS.values())
def test_a_sound_device_agrees(cli, name):
    printed = cli('info', name, '--check')
    assert set(verdicts(printed).values()) == {'ok'} and 'fp32' in verdicts(printed)
    assert 'torch' in printed and ' ms ' in printed


def test_an_op_with_wrong_values_is_found(cli, monkeypatch):
    convolve = deform_conv.convolve_by_embedding_bag
    monkeypatch.setattr(deform_conv, 'convolve_by_embedding_bag', lambda x, rows, *rest: convolve(x, rows + 0.1, *rest))
    assert verdicts(cli.fails(*SUDNET))['fp32'].startswith('DISAGREES')


def test_an_op_with_only_a_wrong_gradient_is_found_and_located(cli, monkeypatch):
    monkeypatch.setattr(attention, '_add_product', lambda total, left, right: None)
    assert verdicts(cli.fails(*SUDNET, '--precision', 'fp32'))['fp32'].endswith(('pams', 'mpfms'))


def test_an_op_that_picks_wrongly_is_found(cli, monkeypatch):
    nearest = clustering._nearest_centre
    monkeypatch.setattr(
        clustering,
        '_nearest_centre',
        lambda points, centres: nearest(points, centres if effective_device_type(points) == 'cuda' else -centres),
    )
    assert 'gives results that differ' in cli.fails(
        'info', NANO_CONFIGS['ssdt'], '--check', '--device', 'cpu', '--precision', 'fp32'
    )


@pytest.mark.parametrize('failure', ['raises', 'gives NaN'])
def test_a_failure_in_one_precision_leaves_the_other_rows(cli, monkeypatch, failure):
    def broken(x):
        if x.dtype == torch.bfloat16 and failure == 'raises':
            raise RuntimeError('no kernel | for this')
        return x.nan_to_num() * (torch.nan if x.dtype == torch.bfloat16 else 1)

    monkeypatch.setattr('mmrs.common.device.compute.cpu_has_bfloat16', lambda: True)
    monkeypatch.setattr(torch.Tensor, 'sigmoid', lambda x: torch.sigmoid(broken(x)))
    found = verdicts(cli.fails(*SUDNET))
    assert found['fp32'] == 'ok' and found['bf16'].startswith('FAILED' if failure == 'raises' else 'DISAGREES')
