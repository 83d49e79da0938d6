"""A user's project outside the clone: bases named 'mmrs::', modules beside a config, and a folder that moves."""

import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from mmengine.config import Config
from mmseg.apis import init_model

from mmrs import InputError
from mmrs.common import custom_imports
from mmrs.common.config import builtin_configs, load_config, nested_dicts
from mmrs.common.portable_paths import anchor_path

from ..helpers import ROOT, run_python

SCSM = 'scsm/scsm_r50_potsdam-512.py'
CHANGES = """
_base_.train_pipeline[0].crop_size = 64
train_dataloader = dict(dataset=dict(pipeline=_base_.train_pipeline))
head = {{_base_.model.decode_head}}
"""


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding='utf-8')
    return path


def importing(path, *names, base='mmrs::scsm/scsm_nano_dubai-256.py'):
    return write(path, f'_base_ = {base!r}\ncustom_imports = dict(imports={list(names)!r})\n')


@pytest.fixture(autouse=True)
def _forget_imports(monkeypatch):
    monkeypatch.setattr(sys, 'path', list(sys.path))
    monkeypatch.setattr(custom_imports, '_added_folders', set())
    yield
    for name in [name for name in sys.modules if name.startswith('own_')]:
        del sys.modules[name]


@pytest.mark.parametrize(
    'base', [f'mmrs::{SCSM}', [f'mmrs::{SCSM}'], 'mmrs::scsm_r50_potsdam-512', 'scsm_r50_potsdam-512', 'sub/middle.py']
)
def test_a_built_in_base_gives_what_its_path_gives(tmp_path, base):
    write(tmp_path / 'sub/middle.py', f"_base_ = 'mmrs::{SCSM}'")
    by_path = Config.fromfile(write(tmp_path / 'path.py', f'_base_ = {str(ROOT / "configs" / SCSM)!r}{CHANGES}'))
    by_name = Config.fromfile(write(tmp_path / 'name.py', f'_base_ = {base!r}{CHANGES}'))
    assert by_name.to_dict() == by_path.to_dict()
    assert by_name.train_dataloader.dataset.pipeline[0].crop_size == 64 and by_name.head.type == 'SCSMHead'


@pytest.mark.slow
def test_without_mmrs_imported_only_the_importing_form_is_read(tmp_path):
    """This is as far as mmengine allows, which docs/projects.md says."""
    write(tmp_path / 'own_head.py', '')
    write(tmp_path / 'plain.py', f"_base_ = 'mmrs::{SCSM}'")
    write(
        tmp_path / 'importing.py',
        f"_base_ = __import__('mmrs') and 'mmrs::{SCSM}'\ncustom_imports = dict(imports=['own_head'])",
    )
    script = 'import sys, mmengine\nfor name in sys.argv[1:]:\n try: print(mmengine.Config.fromfile(name).model.type)'
    script += '\n except AssertionError as error: print(error)'
    result = run_python('-c', script, tmp_path / 'plain.py', tmp_path / 'importing.py')
    assert result.stdout.splitlines()[-2:] == ['mmengine does not support to load mmrs config.', 'EncoderDecoder']


def test_a_config_in_mmengines_python_style_still_loads(tmp_path):
    text = "from torch.nn import Conv2d\nmodel = dict(type=Conv2d)\ndata_root = 'data/a'"
    assert load_config(write(tmp_path / 'a.py', text)).model.type.__name__ == 'Conv2d'


def test_ours_and_mmsegs_bases_mix(tmp_path):
    bases = ['mmseg::_base_/models/fcn_r50-d8.py', 'mmrs::_base_/datasets/potsdam.py', 'mmrs::_base_/runtime.py']
    config = load_config(write(tmp_path / 'mixed.py', f'_base_ = {bases}'))
    assert config.model.decode_head.type == 'FCNHead' and config.model['_scope_'] == 'mmseg'
    assert not any('_scope_' in part for part in nested_dicts([config.test_dataloader, config.default_hooks]))


def test_a_file_beside_the_config_wins_over_a_built_in_name(tmp_path):
    write(tmp_path / 'scsm_r50_potsdam-512.py', 'model = dict(own=True)')
    assert load_config(write(tmp_path / 'a.py', "_base_ = 'scsm_r50_potsdam-512.py'")).model == {'own': True}


@pytest.mark.parametrize(
    'base',
    [
        'mmrs::scsm/scsm_r50_potsdam.py',
        'mmrs::sudnet/scsm_r50_potsdam-512.py',
        'scsm_r50_potsdam512',
        '../configs/scsm/scsm_r50_potsdam-512.py',
    ],
)
def test_a_wrong_base_gets_a_suggestion(cli, tmp_path, base):
    assert re.search(
        f'Did you mean (the built-in )?mmrs::{SCSM}', cli.fails('info', importing(tmp_path / 'a.py', base=base))
    )


def test_a_missing_base_of_a_stock_config_fails_as_it_does_in_mmengine(tmp_path):
    with pytest.raises(FileNotFoundError):
        Config.fromfile(write(tmp_path / 'a.py', "_base_ = '../_base_/runtime.py'"))


def test_a_base_in_an_install_that_is_gone_is_found_again(tmp_path):
    config = load_config(write(tmp_path / 'a.py', f'_base_ = {str(tmp_path / "gone/mmrs/configs" / SCSM)!r}'))
    assert config.to_dict() == load_config(f'mmrs::{SCSM}').to_dict()
    assert config.to_dict() == load_config(builtin_configs()['scsm_r50_potsdam-512']).to_dict()


def test_modules_import_from_beside_the_config_and_its_bases(tmp_path):
    write(tmp_path / 'shared/own_package/__init__.py', '')
    write(tmp_path / 'shared/own_package/heads.py', 'import own_helper\nWIDTH = own_helper.WIDTH')
    write(tmp_path / 'shared/own_helper.py', 'WIDTH = 7')
    write(tmp_path / 'runs/own_namespace/loss.py', '')
    importing(tmp_path / 'shared/base.py')
    config = importing(tmp_path / 'runs/a.py', 'own_package.heads', 'own_namespace.loss', base='../shared/base.py')
    assert load_config(config).import_paths == [str(tmp_path / 'shared'), str(tmp_path / 'runs')]
    assert sys.modules['own_package.heads'].WIDTH == 7 and 'own_namespace.loss' in sys.modules


def test_mmengine_imports_from_beside_a_config_only_if_that_inherits_ours(tmp_path):
    write(tmp_path / 'runs/own_head.py', '')
    write(tmp_path / 'stock.py', 'model = dict()')
    with pytest.raises(ImportError, match='PYTHONPATH'):
        Config.fromfile(importing(tmp_path / 'runs/a.py', 'own_head', base='../stock.py'))
    importing(tmp_path / 'ours.py')
    config = importing(tmp_path / 'runs/a.py', 'own_head', base='../ours.py')
    assert type(init_model(config, device='cpu').decode_head).__name__ == 'SCSMHead' and 'own_head' in sys.modules


def test_a_module_can_be_named_in_cfg_options(tmp_path):
    write(tmp_path / 'own_late.py', '')
    load_config(importing(tmp_path / 'a.py'), ['custom_imports.imports=[own_late]'])
    assert 'own_late' in sys.modules


@pytest.mark.parametrize(
    ('name', 'code', 'message'),
    [
        ('own_haed', '', r'no such module.*add its folder to PYTHONPATH'),
        ('own_head.py', '', 'and not a path'),
        ('own_head', '\nimport own_absent', r"'own_absent' \(.*own_head.py, line 2\). Install own_absent.*PYTHONPATH"),
        ('own_head', 'def f(:', r'SyntaxError.*own_head.py, line 1'),
        ('own_head', 'import json\njson.loads("?")', r'JSONDecodeError.*own_head.py, line 2'),
    ],
)
def test_a_failed_import_gives_its_real_cause(tmp_path, name, code, message):
    write(tmp_path / 'own_head.py', code)
    with pytest.raises(InputError, match=message):
        load_config(importing(tmp_path / 'a.py', name))


def test_the_advised_pythonpath_works(tmp_path, monkeypatch):
    write(tmp_path / 'my project/own_head.py', '')
    config = importing(tmp_path / 'my project/configs/a.py', 'own_head')
    with pytest.raises(InputError) as error:
        load_config(config)
    (folder,) = shlex.split(re.search('PYTHONPATH=(.*)', str(error.value))[1])
    monkeypatch.syspath_prepend(folder)
    load_config(config)
    assert 'own_head' in sys.modules


def test_two_modules_of_one_name_are_not_taken_for_each_other(tmp_path):
    for folder, code in (('one', 'A = 1'), ('copy', 'A = 1'), ('two', 'A = 2')):
        write(tmp_path / folder / 'own_head.py', code)
        importing(tmp_path / folder / 'a.py', 'own_head')
    load_config(tmp_path / 'one/a.py')
    load_config(tmp_path / 'copy/a.py')
    with pytest.raises(InputError, match='One process cannot hold both'):
        load_config(tmp_path / 'two/a.py')


def test_a_module_that_a_library_hides_is_reported(cli, tmp_path):
    write(tmp_path / 'yaml.py', '')
    assert 'Rename the first' in cli('info', importing(tmp_path / 'a.py', 'yaml'))


names = st.text('ab \'"{}$é\\', min_size=1, max_size=6).filter(lambda name: "'''" not in name)


@pytest.mark.skipif(sys.platform == 'win32', reason='Windows forbids some of these characters')
@given(folder=names.filter(lambda name: '\\' not in name), data=names)
def test_an_anchored_path_survives_any_name_and_a_move(tmp_path_factory, folder, data):
    root = tmp_path_factory.mktemp('anchor')
    (root / 'old/data' / data).mkdir(parents=True)
    anchored = anchor_path(str(root / 'old/data' / data), root / 'old/configs')
    write(root / 'old/configs/a.py', f'data_root = {anchored!r}')
    (root / 'old').rename(root / folder)
    assert os.path.samefile(Config.fromfile(root / folder / 'configs/a.py').data_root, root / folder / 'data' / data)


@pytest.mark.skipif(sys.platform == 'win32', reason='needs symbolic links')
def test_anchored_paths_and_links(tmp_path):
    for name in ('project', 'disk/data', 'disk/deep/work'):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / 'project/data').symlink_to(tmp_path / 'disk/data')
    (tmp_path / 'project/work').symlink_to(tmp_path / 'disk/deep/work')
    data = str(tmp_path / 'project/data')
    assert repr(anchor_path(data, tmp_path / 'project')) == "'''{{ fileDirname }}/data'''"
    assert repr(anchor_path(data, tmp_path / 'project/work')) == "'''{{ fileDirname }}/../../data'''"
    assert anchor_path('/elsewhere/data', tmp_path) == '/elsewhere/data'


@pytest.mark.slow
def test_a_dumped_config_follows_its_project(cli, tiny, tmp_path, monkeypatch):
    old, new = tmp_path / 'old', tmp_path / 'new'
    shutil.copytree(tiny.data, old / 'data')
    write(old / 'own_module.py', '')
    config = importing(old / 'a.py', 'own_module', base=str(tiny.config))
    monkeypatch.chdir(old)
    cli('train', config, '--data-root', old / 'data', '--max-iters', 2)

    # A copy of the dump alone still finds what did not move, and does not take its new folder for the work folder.
    alone = load_config(shutil.copy(old / 'work_dirs/a/a.py', tmp_path))
    assert (alone.data_root, alone.work_dir) == (str(old / 'data'), str(Path('work_dirs/a')))

    monkeypatch.chdir(tmp_path)
    old.rename(new)
    del sys.modules['own_module']
    assert 'Resumed at iteration 2' in cli('train', new / 'work_dirs/a/a.py', '--resume', '--max-iters', 3)
    assert (new / 'work_dirs/a/iter_3.pth').is_file() and not old.exists()
    assert sys.modules['own_module'].__file__ == str(new / 'own_module.py')
