import pytest
import torch
from mmengine.optim import LinearLR, PolyLR

from mmrs.engine import HeldPolyLR


def rates(scheduler_type, end, **settings):
    optimizer = torch.optim.SGD([torch.nn.Parameter(torch.zeros(1))], 0.01)
    schedulers = (
        LinearLR(optimizer, 1e-3, end=50, by_epoch=False),
        scheduler_type(optimizer, end=end, by_epoch=False, **settings),
    )
    for _ in range(end):
        yield optimizer.param_groups[0]['lr']
        optimizer.step()
        for scheduler in schedulers:
            scheduler.step()


@pytest.mark.parametrize(('end', 'hold', 'power'), [(1000, 0.4, 1.0), (10, 0.5, 0.9), (100, 0, 2.0)])
def test_held_poly_lr_equals_a_poly_lr_that_begins_late(end, hold, power):
    expected = rates(PolyLR, end, begin=int(hold * end), power=power)
    assert list(rates(HeldPolyLR, end, hold=hold, power=power)) == list(expected)
