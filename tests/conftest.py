import gc
import logging
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import HealthCheck, settings

from mmrs import load_model
from mmrs.cli import main
from mmrs.models.pretrained.download import FetchError, fetch_weights

from .advised_flags import assert_takes_advised_flags
from .helpers import ROOT
from .stand_in_hub import serve
from .tiny import write_config, write_source
from .workbench import Workbench

gc.freeze()  # what the imports made is no garbage, and searching it again and again slows every test
os.environ['MPLBACKEND'] = 'agg'  # --show must open no window
# Importing mmrs has set these two, unless the shell had. No test may send telemetry, whatever the shell says.
os.environ.update(ORT_DISABLE_TELEMETRY='1', HF_HUB_DISABLE_TELEMETRY='1')
sys.modules.setdefault('openvino_telemetry', None)
settings.register_profile(
    'quick', max_examples=25, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile('quick')


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope='session', autouse=True)
def _own_cache(tmp_path_factory):
    os.environ['MMRS_CACHE'] = str(tmp_path_factory.mktemp('cache'))


@pytest.fixture(scope='session')
def real_data():
    folder = Path(os.environ.get('MMRS_TEST_DATA', ROOT.parent / 'shared/data'))
    if not folder.is_dir():
        pytest.skip(f'no real imagery at {folder}; set MMRS_TEST_DATA')
    return folder


class Commands:
    """Runs ``mmrs`` in this process, and returns what it printed."""

    def __init__(self, capture):
        self.capture = capture

    def _run(self, words, expected):
        self.capture.readouterr()
        status = main([str(word) for word in words])
        printed = ''.join(self.capture.readouterr())
        assert status == expected, printed
        assert_takes_advised_flags([str(word) for word in words], printed)
        return printed

    def __call__(self, *words):
        return self._run(words, 0)

    def fails(self, *words):
        return self._run(words, 1)


@pytest.fixture
def cli(capsys):
    return Commands(capsys)


@pytest.fixture(scope='session')
def tiny(tmp_path_factory):
    """A prepared synthetic dataset, its config, and a finished training with checkpoints at 10 to 40."""
    folder = tmp_path_factory.mktemp('tiny')
    data, work = folder / 'data', folder / 'work'
    config = write_config(folder / 'tiny.py', data)
    for words in (('prepare', 'folder', *write_source(folder), '--out', data), ('train', config, '--work-dir', work)):
        assert main([str(word) for word in words]) == 0
    return SimpleNamespace(data=data, config=config, work=work, checkpoint=work / 'iter_40.pth', source=folder)


@pytest.fixture(scope='session')
def model(tiny):
    return load_model(tiny.checkpoint)


@pytest.fixture
def bench(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Workbench(cli)


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """A stand-in for the hub, which huggingface_hub is pointed at, and empty caches for it and for URLs."""
    from huggingface_hub import constants, file_download
    from huggingface_hub.utils import _http

    # Before 1.0, a cached session stays online or offline as it was made.
    if cached := getattr(_http, '_get_session_from_cache', None):
        monkeypatch.setattr(_http, '_get_session_from_cache', cached.__wrapped__)
    with serve() as server:
        template = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, server.address)
        monkeypatch.setattr(constants, 'HUGGINGFACE_CO_URL_TEMPLATE', template)
        monkeypatch.setattr(file_download, 'HUGGINGFACE_CO_URL_TEMPLATE', template, raising=False)  # 0.26's own copy
        monkeypatch.setattr(constants, 'ENDPOINT', server.address)
        assert file_download.hf_hub_url('org/net', 'file').startswith(server.address)
        monkeypatch.setattr(constants, 'HF_HUB_CACHE', str(tmp_path / 'hub-cache'))
        monkeypatch.setattr(constants, 'HF_HUB_OFFLINE', False)
        monkeypatch.setattr(constants, 'HF_HUB_DISABLE_IMPLICIT_TOKEN', True)
        monkeypatch.setenv('TORCH_HOME', str(tmp_path / 'torch-cache'))
        monkeypatch.setenv('no_proxy', '127.0.0.1')
        yield server


@pytest.fixture
def real_hub(monkeypatch):
    """Go online, with the user's own cache. Return a function that fetches a repository or skips the test."""
    from huggingface_hub import constants

    monkeypatch.setattr(constants, 'HF_HUB_OFFLINE', False)
    monkeypatch.setattr(constants, 'HF_HUB_CACHE', os.path.join(constants.HF_HOME, 'hub'))
    monkeypatch.delenv('HF_HUB_OFFLINE')
    monkeypatch.setenv('HF_HUB_CACHE', constants.HF_HUB_CACHE)  # or a subprocess would fill the other tests' empty one

    def fetch(repository):
        try:
            return fetch_weights(f'hf://{repository}').parent
        except FetchError as error:
            pytest.skip(f'the hub is out of reach: {error}')

    return fetch


@pytest.fixture
def loader_log(monkeypatch):
    """What the loader of pretrained weights logs, as ``info`` and ``warnings``."""
    log = SimpleNamespace(info=[], warnings=[])

    def record(text, logger, level=logging.INFO):
        (log.warnings if level == logging.WARNING else log.info).append(text)

    for module in ('loading', 'initializer'):
        monkeypatch.setattr(f'mmrs.models.pretrained.{module}.print_log', record)
    monkeypatch.setattr('mmrs.common.errors.logger.warning', log.warnings.append)
    return log
