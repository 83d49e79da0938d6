"""The tutorials and the notebook, run as they are written."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from ..helpers import ROOT, environment


def run_script(script, folder, programs=Path(sys.executable).parent, **extra):
    variables = environment(PATH=f'{programs}{os.pathsep}{os.environ["PATH"]}', **extra)
    options = {'stdout': subprocess.PIPE, 'stderr': subprocess.STDOUT, 'text': True, 'timeout': 1800}
    result = subprocess.run(['bash', '-euc', script], cwd=folder, env=variables, check=False, **options)
    assert result.returncode == 0, result.stdout[-6000:]
    return result.stdout


def run_page(name, folder):
    """Run a page's shell and Python blocks in order, and write those with a title to the file of that name."""
    page, lines = (ROOT / 'docs' / name).read_text('utf-8'), []
    for kind, title, code in re.findall(r'^```(bash|python)(?: title="(.+)")?\n((?s:.*?))^```', page, re.MULTILINE):
        lines.append(code if kind == 'bash' else f"{f'cat >{title}' if title else 'python'} <<'END'\n{code}END")
    return run_script('\n'.join(lines), folder)


def read_metrics(folder):
    return json.loads((folder / 'metrics.json').read_bytes())


@pytest.mark.hub
def test_the_analysts_tutorial(real_hub, tmp_path):
    real_hub('timm/resnet18.a1_in1k')
    printed, folder = run_page('tutorial-analyst.md', tmp_path), tmp_path / 'tutorial'
    assert read_metrics(folder / 'check')['objects']['F1'] > 50
    assert read_metrics(folder / 'accuracy')['area_estimates']['buildings']['hectares'] > 0
    assert 'apache-2.0' in printed and 'Warning:' not in printed
    assert str(tmp_path).encode() not in (folder / 'roofs/model.pth').read_bytes()


@pytest.mark.slow
def test_the_researchers_tutorial(tmp_path):
    run_page('tutorial-researcher.md', tmp_path)
    comparison = json.loads((tmp_path / 'tutorial/comparison/comparison.json').read_bytes())
    assert len(comparison['pairs']) == 1 and (tmp_path / 'tutorial/cam.png').is_file()


@pytest.mark.hub
def test_the_notebook_installs_mmrs_and_runs(real_hub, tmp_path):
    """As on Colab, the environment has torch and a kernel but no mmrs, and the source is a zip."""
    pytest.importorskip('nbclient')
    real_hub('timm/resnet18.a1_in1k')
    source, env = tmp_path / 'source/mmrs-main', tmp_path / 'env'
    for name in ('mmrs', 'configs', 'requirements'):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns('__pycache__'))
    for name in ('pyproject.toml', 'setup.py', 'README.md', 'model-index.yml'):
        shutil.copy(ROOT / name, source)
    (folder := tmp_path / 'content').mkdir()
    shutil.make_archive(str(folder / 'mmrs'), 'zip', source.parent)
    shutil.copy(ROOT / 'examples/quickstart.ipynb', folder)
    venv.create(env)
    # The stack is lent by path, which leaves the checkout's editable install behind.
    Path(sysconfig.get_path('purelib', vars={'base': env}), 'stack.pth').write_text(sysconfig.get_path('purelib'))
    script = """
        if python -c 'import mmrs'; then exit 1; fi
        python -c 'from nbclient.cli import main; main()' --inplace quickstart.ipynb
    """
    run_script(script, folder, env / 'bin', PYTHONPATH='', IPYTHONDIR=str(tmp_path / 'ipython'))

    cells = [cell for cell in json.loads((folder / 'quickstart.ipynb').read_bytes())['cells'] if 'outputs' in cell]
    outputs = [output for cell in cells[1:] for output in cell['outputs']]
    kinds = [kind for output in outputs if 'execution_count' in output for kind in output['data']]
    assert (kinds.count('text/html'), kinds.count('image/png')) == (4, 2)
    assert 'Warning:' not in ''.join(text for output in outputs for text in output.get('text', ()))
    checked = ''.join(text for output in cells[-1]['outputs'] for text in output['text'])
    assert (env / 'bin/mmrs').is_file() and 'checks passed, and none failed' in checked
