"""The example project, copied out of the clone and run as its README says, with fewer iterations."""

import json
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest
from mmseg.registry import MODELS

from mmrs.checkpoints import builder

from ..helpers import ROOT, read_raster, torchrun, weights_of

pytestmark = pytest.mark.slow
EXAMPLE = ROOT / 'examples/own_head'


def forget_the_head():
    """Leave this process as a new one would be, so that no command profits from another's import."""
    sys.modules.pop('gated_head', None)
    MODELS.module_dict.pop('GatedHead', None)
    builder._trusted_networks.clear()
    sys.path[:] = [path for path in sys.path if not Path(path, 'gated_head.py').is_file()]


@pytest.fixture
def mmrs(cli, monkeypatch):
    monkeypatch.setenv('PYTHONPATH', str(ROOT))  # for the jobs of `mmrs reproduce`

    def run(*words):
        forget_the_head()
        return cli(*words)

    yield run
    forget_the_head()


@pytest.fixture
def project(tmp_path, monkeypatch):
    folder = shutil.copytree(EXAMPLE, tmp_path / 'my project')
    runpy.run_path(str(folder / 'make_data.py'), run_name='__main__')
    monkeypatch.chdir(folder)
    return folder


def readme_commands():
    lines = (EXAMPLE / 'README.md').read_text().replace('\\\n', '').splitlines()
    return {words[0]: words for words in (shlex.split(line)[1:] for line in lines if line.startswith('mmrs '))}


def read_rows(path):
    return {row['name']: row for row in json.loads(Path(path).read_bytes())['rows']}


def test_from_training_to_the_table_and_on_after_a_move(mmrs, project, tmp_path, monkeypatch):
    commands = readme_commands()
    commands['reproduce'] += ['--row', 'SCSM', 'Gated']  # the third is left for after the move
    for words in commands.values():
        assert 'warning:' not in mmrs(*words)
    rows = read_rows('results/tables-table-1-data.json')
    assert rows['Gated']['mIoU']['mean'] == json.loads(Path('work_dirs/gated/metrics.json').read_bytes())['mIoU']
    assert min(rows[name]['mIoU']['mean'] for name in ('SCSM', 'Gated')) > 60
    assert 0 < rows['Gated']['costs']['parameters'] < rows['SCSM']['costs']['parameters'] and not rows['Sum']['runs']
    assert read_rows('comparison/comparison.json')['Gated']['costs']['seconds'] > 0
    assert read_raster('cam.png').size and 'quoted' not in Path('results/tables-table-1-data.md').read_text('utf-8')

    monkeypatch.chdir(tmp_path)
    moved = project.rename(tmp_path / "it's moved")
    assert 'Finished already: 2 of 3 runs' in mmrs('reproduce', moved / 'tables.yaml', '--out', moved / 'results')
    after = read_rows(moved / 'results/tables-table-1-data.json')
    assert after['Gated']['mIoU'] == rows['Gated']['mIoU']
    assert after['Gated']['costs']['parameters'] - after['Sum']['costs']['parameters'] == 3 * (32 + 1)  # three gates

    # Without --config, compare imports nothing, and still has the counts. It finds the data for its pictures.
    printed = mmrs('compare', *(moved / 'results/runs').iterdir(), '--out', 'again')
    counted = read_rows('again/comparison.json')['baseline+gated']['costs']
    assert '--config' in printed and '--data-root' not in printed and 'gated_head' not in sys.modules
    assert all(counted[key] == rows['Gated']['costs'][key] for key in ('parameters', 'flops'))

    work = moved / 'work_dirs/gated'
    assert 'Resumed at iteration 100' in mmrs('train', work / 'gated.py', '--resume', '--max-iters', 101)
    assert 'GatedHead' in mmrs('info', moved / 'results/runs/baseline+gated/config.py')
    mmrs('predict', moved / 'gated.onnx', moved / 'raw/images/val/village8.png', '--out', 'map.tif')
    assert (read_raster('map.tif') == read_raster(moved / 'maps/village8.tif')).mean() > 0.999
    assert (work / 'iter_101.pth').is_file() and not project.exists()


@pytest.mark.skipif(sys.platform == 'win32', reason='needs gloo on the loopback interface')
def test_modules_reach_spawned_workers_under_torchrun(mmrs, project, tmp_path, monkeypatch):
    mmrs(*readme_commands()['prepare'])
    (project / 'noting.py').write_text(
        'import multiprocessing, pathlib\nfrom mmseg.registry import TRANSFORMS\n'
        '@TRANSFORMS.register_module()\nclass Note:\n    def __call__(self, results):\n'
        '        pathlib.Path(__file__).with_name(type(multiprocessing.current_process()).__name__).touch()\n'
        '        return results\n'
    )
    (project / 'workers.py').write_text(
        "_base_ = 'gated.py'\ncustom_imports = dict(imports=['gated_head', 'noting'])\n"
        "pipeline = [dict(type='Note'), *_base_.train_dataloader.dataset.pipeline]\n"
        "train_dataloader = dict(num_workers=1, multiprocessing_context='spawn', dataset=dict(pipeline=pipeline))\n"
    )
    monkeypatch.chdir(tmp_path)
    flags = ('--launcher', 'pytorch', '--work-dir', 'work', '--max-iters', '2')
    result = torchrun(ROOT / 'tools/train.py', project / 'workers.py', *flags)
    assert result.returncode == 0, result.stderr
    assert (project / 'SpawnProcess').is_file() and 'decode_head.gates.0.weight' in weights_of('work/iter_2.pth')
