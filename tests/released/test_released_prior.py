"""The initialiser that a plan of ``mmrs fit`` names."""

from mmengine.registry import WEIGHT_INITIALIZERS

from .test_released import surface


def test_a_saved_plans_initialiser_is_still_there():
    assert 'mmrs.models.ClassPrior' in set(surface())
    assert WEIGHT_INITIALIZERS.build({'type': 'ClassPrior', 'shares': [0.9, 0.1], 'std': 0.02}).shares == [0.9, 0.1]
