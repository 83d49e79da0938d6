import pytest

from mmrs import load_model

from .inputs import write_other_model


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope='package')
def other_model(tiny, tmp_path_factory):
    return load_model(write_other_model(tiny.checkpoint, tmp_path_factory.mktemp('other') / 'other.pth'))
