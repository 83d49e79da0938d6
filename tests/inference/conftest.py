import pytest

from mmrs import load_model


@pytest.fixture(scope='session')
def model(tiny):
    return load_model(tiny.checkpoint)
