"""Training on stand-ins for Windows and macOS."""

import io
import logging
import multiprocessing
import os
import platform
import runpy
import sys
from pathlib import Path

import pytest
from mmengine.runner import runner as stock_runner

from mmrs.common.config import load_config
from mmrs.engine.runner import SceneRunner

NO_VALIDATION = ('--cfg-options', 'val_cfg=None', 'val_dataloader=None', 'val_evaluator=None')
NO_CURVES = ('custom_hooks=[]', 'default_hooks.curves=None')


@pytest.fixture
def train(cli, tiny, tmp_path):
    def run(*options):
        printed = cli('train', tiny.config, '--work-dir', tmp_path, '--max-iters', 1, *NO_VALIDATION, *options)
        assert (tmp_path / 'iter_1.pth').is_file()
        return printed, next(tmp_path.glob('*/*.log')).read_bytes().decode()

    return run


def test_training_needs_no_compiler(train, monkeypatch):
    def collect_env():
        raise Exception('Microsoft Visual C++ 14.0 or greater is required')

    monkeypatch.setattr(stock_runner, 'collect_env', collect_env)
    printed, log = train(*NO_CURVES)
    assert 'Visual C++' not in printed and 'PyTorch: ' in log and 'seed: 0' in log and 'SCSMHead' in log


def test_the_log_is_utf8_in_any_code_page(train, monkeypatch):
    initialise = logging.FileHandler.__init__
    monkeypatch.setattr(logging.FileHandler, '__init__', lambda self, *args: initialise(self, *args, 'cp1252'))
    assert 'forêt森林' in train(*NO_CURVES, 'note=forêt森林')[1]


def test_a_script_survives_a_terminal_that_lacks_a_letter(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, 'stdout', terminal := io.TextIOWrapper(io.BytesIO(), 'cp1252'))
    SceneRunner.from_cfg(load_config(tiny.config, [f'work_dir={tmp_path}'])).logger.info('森')
    assert rb'\u68ee' in terminal.buffer.getvalue()


def test_training_survives_a_viewer_that_holds_the_curves(train, monkeypatch):
    def hold(original):
        def replace(source, target):
            if Path(target).name == 'curves.png':
                raise PermissionError(13, 'Access is denied')
            return original(source, target)

        return replace

    monkeypatch.setattr(os, 'replace', hold(os.replace))
    monkeypatch.setattr(Path, 'replace', hold(Path.replace))
    monkeypatch.setattr('time.sleep', lambda seconds: None)
    assert train()[0].count('curves.png was not updated') == 1


@pytest.fixture
def start_method():
    previous = multiprocessing.get_start_method(allow_none=True)
    multiprocessing.set_start_method(None, force=True)
    yield lambda method: multiprocessing.set_start_method(method, force=True)
    multiprocessing.set_start_method(previous, force=True)


@pytest.mark.parametrize('mp_cfg', [{}, {'mp_start_method': 'fork'}])
def test_macos_never_forks_workers(monkeypatch, start_method, mp_cfg):
    monkeypatch.setattr(platform, 'system', lambda: 'Darwin')
    runner = SceneRunner.__new__(SceneRunner)
    runner.optim_wrapper, runner._distributed = None, False
    runner.setup_env({'device': 'cpu', 'mp_cfg': mp_cfg})
    assert multiprocessing.get_start_method() == 'spawn'


@pytest.mark.parametrize(
    ('method', 'script', 'workers'),
    [
        ('spawn', 'loader = build()', 0),
        ('spawn', 'def main():\n    return build()\nif __name__ == "__main__":\n    pass\nloader = main()', 0),
        ('spawn', 'def main():\n    return build()\nif __name__ == "__main__":\n    loader = main()', 1),
        ('fork', 'loader = build()', 1),
    ],
)
def test_workers_never_run_an_unguarded_script_again(tmp_path, monkeypatch, start_method, method, script, workers):
    warnings = []
    monkeypatch.setattr('mmrs.common.errors.logger.warning', warnings.append)
    start_method(method)
    settings = {'dataset': [0], 'sampler': [0], 'num_workers': 1, 'persistent_workers': True, 'prefetch_factor': 2}
    (tmp_path / 'script.py').write_text(script)
    names = {'build': lambda: SceneRunner.build_dataloader(settings)}
    assert runpy.run_path(str(tmp_path / 'script.py'), names, '__main__')['loader'].num_workers == workers
    assert any('script.py again' in warning for warning in warnings) == (not workers)
