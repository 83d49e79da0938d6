"""The shell scripts, with stand-ins for pip and srun that record their arguments."""

import subprocess
import sys

import pytest

from ..common.drivers import build_driver
from ..helpers import ROOT, environment

pytestmark = pytest.mark.skipif(sys.platform != 'linux', reason='the stand-ins are for Linux')
FAKE_PYTHON = """#!/bin/bash
[ "$1" = -m ] || exec "$REAL_PYTHON" "$@"
echo "pip: ${*:4}"
[[ "$*" != *"$FAIL_ON"* ]]
"""


def write_script(path, text):
    path.parent.mkdir(exist_ok=True, parents=True)
    path.write_text(text)
    path.chmod(0o755)


@pytest.fixture
def install(tmp_path):
    def run(*args, fail_on='nothing', **variables):
        for name, text in (('python', FAKE_PYTHON), ('pip', ''), ('mmrs', '#!/bin/bash\necho "device cpu"')):
            write_script(tmp_path / 'venv/bin' / name, text)
        command = ['bash', 'tools/make_venv.sh', 'onedl', tmp_path / 'venv', sys.executable, *args]
        variables = environment(REAL_PYTHON=sys.executable, FAIL_ON=fail_on, **variables)
        done = subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True, check=False)
        return done, (tmp_path / 'venv/install.log').read_text()

    return run


@pytest.mark.parametrize(
    ('driver', 'build'),
    [
        ((13000, 86), 'cu130'),
        ((12040, 86), 'cu126'),
        ((12040, 0), 'cu126'),
        ((13000, 70), 'cu126'),
        ((13000, 0, 0), 'cpu'),
    ],
)
def test_the_install_takes_the_build_for_the_machine_quietly(install, tmp_path, driver, build):
    done, log = install(**build_driver(tmp_path / 'driver', *driver))
    assert done.returncode == 0 and len(done.stdout.splitlines()) < 6 and 'pip:' not in done.stdout
    assert f'whl/{build} torch==2.14.1+{build} torchvision==0.29.1+{build}' in log
    assert 'tests.txt' not in log and 'lint.txt' not in log
    assert 'lint.txt' in install('dev')[1]


def test_torch_comes_from_pypi_if_its_own_index_is_unreachable(install):
    done, log = install(fail_on='index versions')
    assert done.returncode == 0 and 'cannot be reached' in done.stdout and 'onedl.txt torch torchvision' in log


def test_a_failed_step_shows_its_last_lines_and_names_the_log(install):
    done, _ = install(fail_on='--editable', TORCH_BUILD='cpu')
    assert done.returncode == 1 and '--editable' in done.stderr and 'install.log' in done.stderr


@pytest.mark.parametrize(('gpus', 'per_node'), [('2', 2), ('8', 4)])
def test_slurm_is_asked_for_four_gpus_per_node_at_most(tmp_path, gpus, per_node):
    write_script(tmp_path / 'srun', '#!/bin/bash\necho "$@"')
    variables = environment(GPUS=gpus)
    variables['PATH'] = f'{tmp_path}:{variables["PATH"]}'
    printed = subprocess.check_output(
        ['bash', ROOT / 'tools/slurm_train.sh', 'a', 'b', 'c.py'], env=variables, text=True
    )
    assert f'--gres gpu:{per_node} --ntasks {gpus} --ntasks-per-node {per_node}' in printed
