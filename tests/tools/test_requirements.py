"""The declared ranges and the pins agree."""

import pytest
from packaging.utils import canonicalize_name

from .requirements import EXTRAS, lower_bound, read_requirements


@pytest.mark.parametrize(
    ('stack', 'others'), [('onedl', ('fit', 'lint', 'docs', 'oracles', 'benchmarks')), ('openmmlab', ())]
)
def test_every_requirement_has_a_pin_within_its_range(stack, others):
    pins = {canonicalize_name(pin.name): lower_bound(pin) for pin in read_requirements(f'pins/{stack}')}
    for requirement in read_requirements('runtime', stack, 'onnx', 'openvino', 'coco', 'tests', *others):
        assert pins[canonicalize_name(requirement.name)] in requirement.specifier, requirement


def test_a_package_has_the_same_lower_bound_in_every_extra_of_the_default_stack():
    bounds = {}
    for requirement in read_requirements('runtime', *(name for name in EXTRAS if name != 'openmmlab')):
        assert (bound := lower_bound(requirement)), requirement
        assert bounds.setdefault(canonicalize_name(requirement.name), bound) == bound, requirement
