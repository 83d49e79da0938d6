"""The shell scripts, with stand-ins for pip and srun that record their arguments."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from ..common.drivers import build_driver
from ..helpers import ROOT, environment
from .requirements import EXTRAS, lower_bound, read_requirements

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
    if sys.version_info < (3, 11):
        pytest.skip('the installer refuses this Python, which is too old for the pins')

    def run(*args, fail_on='nothing', **variables):
        for name, text in (('python', FAKE_PYTHON), ('pip', ''), ('mmrs', '#!/bin/bash\necho "device cpu"')):
            write_script(tmp_path / 'venv/bin' / name, text)
        command = ['bash', 'tools/make_venv.sh', 'onedl', tmp_path / 'venv', sys.executable, *args]
        variables = environment(REAL_PYTHON=sys.executable, FAIL_ON=fail_on, **variables)
        done = subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True, check=False)
        log = tmp_path / 'venv/install.log'
        return done, log.read_text() if log.exists() else None

    return run


def build_mac(folder, machine, release):
    """The variables under which the shell sees that release of macOS, and Python that processor."""
    write_script(folder / 'uname', '#!/bin/bash\necho Darwin')
    write_script(folder / 'sw_vers', f'#!/bin/bash\necho {release}')
    (folder / 'sitecustomize.py').write_text(f'import platform\nplatform.machine = lambda: {machine!r}')
    return {'PATH': f'{folder}:{os.environ["PATH"]}', 'PYTHONPATH': str(folder)}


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


@pytest.mark.parametrize('release', ['14.0', '26.1'])
def test_apple_silicon_takes_torch_from_pypi(install, tmp_path, release):
    done, log = install(**build_mac(tmp_path / 'mac', 'arm64', release))
    assert done.returncode == 0 and 'onedl.txt torch torchvision' in log and 'download.pytorch.org' not in log


@pytest.mark.parametrize(
    ('machine', 'release', 'cause', 'remedy'),
    [('x86_64', '15.2', 'torch ends at 2.2.2', '"On a Mac"'), ('arm64', '13.6.1', 'macOS 14', '--prefer-binary')],
)
def test_a_mac_without_wheels_is_told_before_anything_is_installed(install, tmp_path, machine, release, cause, remedy):
    done, log = install(**build_mac(tmp_path / 'mac', machine, release))
    assert done.returncode == 1 and cause in done.stderr and remedy in done.stderr
    assert log is None and not done.stdout


def test_the_lowest_environment_holds_every_requirement_at_its_lower_bound(tmp_path):
    python = tmp_path / 'venv/bin/python'
    write_script(python, '#!/bin/bash\necho "$@"')
    command = ['bash', 'tools/make_lowest_venv.sh', tmp_path / 'venv', python]
    printed = subprocess.check_output(command, cwd=ROOT, text=True)
    extras = [name for name in EXTRAS if name != 'openmmlab']
    assert sorted(re.search(r'--editable \.\[(.*)]', printed)[1].split(',')) == sorted(extras)
    constraints = Path(re.search(r'--constraint (\S+)', printed)[1])
    wanted = {f'{item.name}=={lower_bound(item)}' for item in read_requirements('runtime', *extras)}
    assert set(constraints.read_text().split()) == wanted


@pytest.mark.parametrize(('gpus', 'per_node'), [('2', 2), ('8', 4)])
def test_slurm_is_asked_for_four_gpus_per_node_at_most(tmp_path, gpus, per_node):
    write_script(tmp_path / 'srun', '#!/bin/bash\necho "$@"')
    variables = environment(GPUS=gpus)
    variables['PATH'] = f'{tmp_path}:{variables["PATH"]}'
    printed = subprocess.check_output(
        ['bash', ROOT / 'tools/slurm_train.sh', 'a', 'b', 'c.py'], env=variables, text=True
    )
    assert f'--gres gpu:{per_node} --ntasks {gpus} --ntasks-per-node {per_node}' in printed
