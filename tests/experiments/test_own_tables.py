"""`mmrs reproduce` on a user's tables file."""

import json
import shutil
import sys
from pathlib import Path

import pytest
from mmseg.registry import MODELS

from mmrs import InputError
from mmrs.common.config import config_folder, load_config, nested_dicts
from mmrs.experiments.reproduce import paper_tables
from mmrs.experiments.reproduce.jobs import format_slurm_array
from mmrs.experiments.reproduce.results import COST_COLUMNS
from mmrs.experiments.reproduce.selection import ReproduceRequest, plan_runs
from mmrs.experiments.reproduce.tables_file import COST_KEYS, load_paper

from ..tiny import write_config

HEAD = """
from mmseg.models.decode_heads import FCNHead
from mmseg.registry import MODELS

@MODELS.register_module()
class TableHead(FCNHead):
    pass
"""
MINE = """
_base_ = {base!r}
custom_imports = dict(imports=['table_head'])
model = dict(decode_head=dict(_delete_=True, type='TableHead', in_channels={width}, in_index=0, channels=4,
                              num_classes=3, loss_decode=dict(type='SoftmaxDiceLoss')))
"""
SCSM = 'scsm_r50_potsdam-512'


@pytest.fixture
def project(tiny, tmp_path, monkeypatch):
    """A folder with data, a config, a head, a config with that head, and one with it on SCSM's ResNet-50."""
    folder = tmp_path / 'project'
    shutil.copytree(tiny.data, folder / 'data')
    write_config(folder / 'base.py', '{{ fileDirname }}/data')
    (folder / 'table_head.py').write_text(HEAD)
    (folder / 'mine.py').write_text(MINE.format(base='base.py', width=8))
    (folder / 'large.py').write_text(MINE.format(base=SCSM, width=256))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, 'path', list(sys.path))
    yield folder
    sys.modules.pop('table_head', None)
    MODELS.module_dict.pop('TableHead', None)


def write_table(folder, *rows, config='base.py', extra=''):
    text = f'tables:\n- config: {config}\n  rows:\n' + ''.join(f'  - {{{row}}}\n' for row in rows) + extra
    (folder / 'tables.yaml').write_text(text, encoding='utf-8')
    return folder / 'tables.yaml'


def plan(path, **flags):
    return plan_runs(ReproduceRequest(load_paper(str(path)), path.parent / 'out', **flags)).tables[0].experiments


def test_the_known_cost_columns_are_those_that_are_measured():
    assert set(COST_KEYS) == set(COST_COLUMNS)


def test_a_row_keeps_its_modules_and_loss_and_moves_with_its_folder(project):
    experiment = plan(write_table(project, 'name: Mine, model: mine.py'))['Mine']
    experiment.write_config()
    assert str(project) not in experiment.config_file.read_text()
    for name in ('seed0/metrics.json', 'seed0/report.html'):
        (experiment.folder / name).parent.mkdir(exist_ok=True)
        (experiment.folder / name).touch()

    moved = project.rename(project.with_name('moved'))
    del sys.modules['table_head'], MODELS.module_dict['TableHead']
    config = load_config(moved / 'out/runs/base+mine/config.py')
    assert sys.modules['table_head'].__file__ == str(moved / 'table_head.py')
    assert config.test_dataloader.dataset.data_root == str(moved / 'data')
    assert config.model.decode_head.loss_decode.type == 'SoftmaxDiceLoss'
    assert plan(moved / 'tables.yaml')['Mine'].folder == moved / 'out/runs/base+mine'

    manifest = json.loads((moved / 'data/dataset.json').read_bytes())
    del manifest['splits']['train'][0]
    (moved / 'data/dataset.json').write_text(json.dumps(manifest))
    with pytest.raises(InputError, match='different settings for dataset_key'):
        plan(moved / 'tables.yaml')


def test_a_job_imports_a_module_that_only_another_row_names(project):
    changes = 'set: {model.auxiliary_head.type: TableHead}'
    rows = ('name: Mine, model: mine.py', 'name: Stock', f'name: Borrower, model: scsm_nano_dubai-256, {changes}')
    imports = {name: each.config.custom_imports.imports for name, each in plan(write_table(project, *rows)).items()}
    assert 'table_head' in imports['Borrower'] and 'table_head' not in imports['Stock']


def test_a_built_in_network_takes_the_tables_data(project):
    with (project / 'base.py').open('a') as file:
        file.write("model['data_preprocessor'].update(mean=[1], std=[2])\n")
    rows = 'name: SCSM, model: "mmrs::scsm/scsm_nano_dubai-256.py"'
    (project / 'data').rename(project / 'absent')
    model = plan(write_table(project, rows), dry_run=True)['SCSM'].config.model
    assert (model.backbone.in_channels, model.data_preprocessor.mean, model.auxiliary_head.num_classes) == (1, [1], 3)


@pytest.mark.parametrize(('config', 'row'), [(SCSM, 'model: large.py'), ('large.py', 'crop_size: 256')])
def test_nano_refuses_a_network_without_a_small_version(cli, project, config, row):
    tables = write_table(project, f'name: Mine, {row}', config=config)
    printed = cli.fails('reproduce', tables, '--nano', '--data-root', project / 'data')
    assert "row 'Mine': large.py has no nano version" in printed and not Path('work_dirs').exists()


@pytest.mark.slow
def test_nano_refuses_a_network_that_was_added_to_the_built_in_folder(project, monkeypatch, request):
    load_paper('scsm')  # cached now, so that the cache never holds the copy's
    request.addfinalizer(paper_tables._load_builtin.cache_clear)
    folder = shutil.copytree(config_folder(), project / 'configs')
    for module in ('common.config', 'experiments.reproduce.tables_file', 'experiments.reproduce.paper_tables'):
        monkeypatch.setattr(f'mmrs.{module}.config_folder', lambda: folder)
    text = f"_base_ = '{SCSM}.py'\nmodel = dict(decode_head=dict(identical_angles=True))"
    (folder / 'scsm/scsm_r50_dubai-512.py').write_text(text)
    tables = write_table(project, 'name: Mine, model: scsm_r50_dubai-512', config='scsm_nano_dubai-256')
    with pytest.raises(InputError, match='scsm_r50_dubai-512 has no nano version'):
        plan(tables, nano=True, data_root=project / 'data')


def test_nano_shrinks_the_rows_own_network(project):
    smaller = '{backbone: {depth: 18, base_channels: 8}, decode_head: {in_channels: 8}, auxiliary_head: null}'
    rows = ('name: SCSM', f'name: Mine, model: large.py, nano: {smaller}', 'name: HR, model: scsm_hr32_loveda-512')
    flags = {'nano': True, 'data_root': project / 'data'}
    configs = {name: each.config for name, each in plan(write_table(project, *rows, config=SCSM), **flags).items()}
    types = [(config.model.backbone.type, config.model.decode_head.type) for config in configs.values()]
    assert types == [('ResNetV1c', 'SCSMHead'), ('ResNetV1c', 'TableHead'), ('HRNet', 'SCSMHead')]
    mine = configs['Mine']
    assert mine.model.backbone.depth == 18 and not any('checkpoint' in part for part in nested_dicts(mine.model))
    assert all(mine[key] == configs['SCSM'][key] for key in ('train_dataloader', 'optim_wrapper', 'train_cfg'))

    tables = write_table(project, 'name: SCSM', 'name: Mine, model: large.py, nano: scsm_nano_dubai-256', config=SCSM)
    with pytest.raises(InputError, match='decode_head SCSMHead, which is another network'):
        plan(tables, **flags)
    assert plan(write_table(project, 'name: SCSM', 'name: Mine, model: large.py', config=SCSM), **flags, rows=['SCSM'])


@pytest.mark.parametrize('is_nano', [False, True])
def test_a_copy_of_a_papers_file_gives_the_papers_rows(project, is_nano):
    copied = Path(shutil.copy(config_folder() / 'scsm/tables.yaml', project))
    flags = {'tables': ['8'], 'rows': ['Base'], 'nano': is_nano, 'dry_run': True}
    flags['data_root'] = project / 'data' if is_nano else None
    ours, papers = plan(copied, **flags), plan(config_folder() / 'scsm/tables.yaml', **flags)
    assert len(ours) > 2 and [each.settings() for each in ours.values()] == [
        each.settings() for each in papers.values()
    ]


def test_rows_that_differ_get_folders_that_differ(project):
    keys = ['model.decode_head.dropout_ratio=0.2', 'optim_wrapper.optimizer.lr=0.2', 'randomness.deterministic=True']
    keys += ['"optim_wrapper.optimizer.betas=(0.9,0.99)"', '"optim_wrapper.optimizer.betas=[0.9,0.99]"']
    experiments = plan(
        write_table(project, *(f'name: {index}, set: {key}' for index, key in enumerate(keys))), rows=['0']
    )
    assert len({each.folder for each in experiments.values()}) == len(keys)


def test_text_stays_as_it_was_typed(project):
    text = 'title: Größe\r\ntables:\r\n- {number: 1.10, config: base, rows: [{name: No, quoted: {OA: 9e1}}]}\r\n'
    (project / 'tables.yaml').write_bytes(text.encode('utf-16'))
    paper = load_paper(str(project))
    (table,) = paper.tables
    assert (paper.title, table.number, table.rows[0].name, table.rows[0].quoted) == ('Größe', '1.10', 'No', {'OA': 90})


@pytest.mark.parametrize(
    ('rows', 'extra', 'message'),
    [
        (['name: A, modle: mine.py'], '', "line 4: A row has no key 'modle'. Did you mean model?"),
        (['name: A, model: mien.py'], '', 'Did you mean mine.py?'),
        (['name: A, model: table_head.py'], '', 'line 4'),
        (['name: A, model: '], '', 'model is empty'),
        (['name: A, name: B'], '', 'name is given twice'),
        (['model: mine.py'], '', 'name is missing'),
        (['name: A', 'name: a, model: mine.py'], '', 'line 5: This table has two rows named'),
        (['name: A', 'name: B'], '', "the same experiment as 'A'"),
        (['name: A, quoted: [53,4, 60, 70]'], '', 'a list of 3 figures'),
        (['name: A, quoted: [1, 2, "3%"]'], '', "The quoted OA is '3%'"),
        (['name: A, set: [model.a=(1,2)]'], '', 'Put an item with a comma in quotes'),
        (['name: A, set: [decode_head.channels=8]'], '', "no key 'decode_head'"),
        (['name: A, set: [model.decode_head.chanels=8]'], '', "unexpected keyword argument 'chanels'"),
        (['name: A, set: [model.decode_head.in_channels=9]'], '', 'in_channels'),
        (['name: A, set: [model.decode_head.num_classes=4]'], '', 'the dataset has 3'),
        (['name: A, set: [model.decode_head.type=Absent]'], '', 'name its module in custom_imports'),
        (['name: A, set: [optim_wrapper.optimizer.type=Absent]'], '', 'Absent is not in the'),
        (['name: A, set: [train_dataloader.dataset.pipeline.1.type=Absent]'], '', 'Absent is not in the'),
        (['name: A, set: [load_from=absent.pth]'], '', 'no file of weights at absent.pth'),
        (['name: A, set: [train_cfg.minutes=3]'], '', 'the same number of iterations'),
        (['name: A, set: [data_root=other]'], '', 'a table of its own'),
        (['name: A, set: [train_dataloader.dataset.split=trian]'], '', "no scenes in the split 'trian'"),
        (['name: A, custom_imports: [absent_module]'], '', 'PYTHONPATH'),
        (['name: A'], '  columns: [miou]', 'Did you mean mIoU?'),
        (['name: A'], '  protocol: eroded', 'Use one of all_classes'),
        (['name: A'], '  kind: costs', 'line 5: kind'),
        (['name: A'], '  number: ../1', 'goes into file names'),
        (['name: A'], '\tnote: x', 'line 5: this is not valid YAML'),
    ],
)
def test_a_dry_run_finds_mistakes(cli, project, rows, extra, message):
    assert message in cli.fails('reproduce', write_table(project, *rows, extra=extra), '--dry-run')


def test_a_recipe_that_a_rows_config_changes_is_reported(cli, project):
    with (project / 'mine.py').open('a') as file:
        file.write('optim_wrapper = dict(optimizer=dict(lr=5))\n')
    printed = cli('reproduce', write_table(project, 'name: Mine, model: mine.py'), '--dry-run')
    assert 'are not used: optim_wrapper.optimizer.' in printed


@pytest.mark.parametrize('flags', [(), ('--nano',)])
def test_a_row_that_differs_only_in_its_configs_recipe_is_refused(cli, project, flags):
    (project / 'averaged.py').write_text("_base_ = 'mine.py'\ncustom_hooks = [dict(type='EMAHook')]\n")
    table = write_table(project, 'name: Mine, model: mine.py, nano: {}', 'name: EMA, model: averaged.py, nano: {}')
    printed = cli.fails('reproduce', table, '--dry-run', *flags)
    assert "the same experiment as 'Mine'" in printed and 'are not used: custom_hooks' in printed


def test_a_slurm_script_keeps_pythonpath(project, monkeypatch):
    monkeypatch.setenv('PYTHONPATH', '/my code')
    jobs = plan_runs(ReproduceRequest(load_paper(str(write_table(project, 'name: A'))), project)).jobs()
    assert "\nexport PYTHONPATH='/my code'\n" in format_slurm_array('tables', jobs)
