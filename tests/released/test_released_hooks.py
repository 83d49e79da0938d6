"""The hooks that a plan of ``mmrs fit`` names."""

from mmseg.registry import HOOKS

from .test_released import surface


def test_a_saved_plans_hooks_are_still_there():
    assert {'mmrs.engine.AverageWeightsHook', 'mmrs.engine.SettleNormsHook'} <= set(surface())
    assert HOOKS.build({'type': 'AverageWeightsHook', 'begin': 0.2, 'interval': 3}).begin == 0.2
    assert HOOKS.build({'type': 'SettleNormsHook', 'pipeline': [], 'batches': 4}).batches == 4
