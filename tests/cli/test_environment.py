import importlib

import pytest

from mmrs.common import env

from ..helpers import run_python


def test_help_imports_nothing_heavy():
    done = run_python('-X', 'importtime', '-m', 'mmrs', '--help')
    assert 'predict' in done.stdout
    assert not {line.rpartition('|')[2].strip() for line in done.stderr.splitlines()} & {
        'torch',
        'numpy',
        'rasterio',
        'mmengine',
    }


def test_info(cli):
    assert f'stack                   {next(iter(env.installed_stacks()))}' in cli('info')
    printed = cli('info', 'scsm_nano_dubai-256')
    assert 'SCSMHead' in printed and 'MACs at 256 x 256' in printed
    assert 'Did you mean scsm_nano_dubai-256' in cli.fails('info', 'scsm_nano')


@pytest.mark.parametrize(
    ('installed', 'remedy'),
    [((), 'pip install ".[onedl]"'), (('mmcv', 'onedl-mmcv'), 'pip uninstall -y onedl-mmcv mmcv')],
)
def test_no_stack_or_both(cli, monkeypatch, installed, remedy):
    monkeypatch.setattr(env, 'installed_version', lambda name: '1.0' if name in installed else None)
    assert remedy in cli.fails('info')


def test_a_missing_system_library(cli, monkeypatch):
    def broken(name):
        raise ImportError('libGL.so.1: cannot open shared object file')

    monkeypatch.setattr(importlib, 'import_module', broken)
    assert 'apt-get install libgl1' in cli.fails('info')


@pytest.mark.slow
def test_the_demo(cli, tmp_path):
    assert 'The data is synthetic' in cli('demo', '--out', tmp_path, '--iterations', 2)
    assert all(
        (tmp_path / name).is_file()
        for name in ('pictures/2_13.preview.png', 'map.tif', 'map.preview.png', 'report.html')
    )
