"""Launchers, memory limits, shells and telemetry, each on a stand-in for the other system."""

import ast
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest
import torch

from mmrs import InputError
from mmrs.autofit import rules
from mmrs.common import env, shell
from mmrs.common.device import cgroups
from mmrs.common.device.compute import Compute
from mmrs.common.dist import DistInfo, get_dist_info
from mmrs.datasets.catalog import require_dataset
from mmrs.engine.distributed import check_launcher, export_mpi_ranks

from ..helpers import ROOT, environment

MIB = 2**20
CPU = Compute(torch.device('cpu'))
JOB = 'SLURM_JOB_ID=7 SLURM_NTASKS=4 SLURM_PROCID=0 SLURM_LOCALID=0'
SALLOC = f'{JOB} SLURM_STEP_ID=4294967290 SLURM_PTY_PORT=4000'
TASK = 'SLURM_STEP_ID=1 SLURM_PROCID=3 SLURM_LOCALID=1'
SOURCES = sorted((ROOT / 'mmrs').rglob('*.py'))


@pytest.fixture
def set_variables(monkeypatch):
    return lambda text: monkeypatch.setattr('os.environ', dict(pair.split('=') for pair in text.split()))


@pytest.mark.parametrize(
    ('variables', 'expected'),
    [
        ('PMI_RANK=3 PMI_SIZE=4 MPI_LOCALRANKID=1', (3, 4, 1)),
        ('PMI_RANK=3 PMI_SIZE=4 PMI_LOCAL_RANK=1', (3, 4, 1)),
        ('MV2_COMM_WORLD_RANK=3 MV2_COMM_WORLD_SIZE=4 MV2_COMM_WORLD_LOCAL_RANK=1', (3, 4, 1)),
        ('PMIX_RANK=3 OMPI_COMM_WORLD_RANK=3 OMPI_COMM_WORLD_SIZE=4 OMPI_COMM_WORLD_LOCAL_RANK=1', (3, 4, 1)),
        ('PMIX_RANK=3 WORLD_SIZE=4', (3, 4, 0)),
        (f'{JOB} PMI_RANK=0 PMI_SIZE=2', (0, 2, 0)),  # mpirun in a batch script
        (f'{JOB} {TASK} PMI_RANK=7 PMI_SIZE=8 MPI_LOCALRANKID=3 PMI_JOBID=7.1', (7, 8, 3)),  # its proxy under srun
        (f'{JOB} {TASK} PMI_RANK=3 PMI_SIZE=4 PMI_JOBID=7.1', (3, 4, 1)),
        (f'{JOB} {TASK} PMIX_RANK=3 PMIX_NAMESPACE=slurm.pmix.7.1', (3, 4, 1)),
        (f'{JOB} SLURM_STEP_ID=4294967291', (0, 1, 0)),
        (SALLOC, (0, 1, 0)),
        (f'{SALLOC} {TASK}', (3, 4, 1)),
    ],
)
def test_each_launcher_gives_the_rank(set_variables, variables, expected):
    set_variables(variables)
    assert get_dist_info() == DistInfo(*expected)


@pytest.mark.skipif(sys.platform == 'win32', reason='needs a pty')
@pytest.mark.parametrize(('has_terminal', 'world_size'), [(True, 1), (False, 4)])
def test_the_first_task_is_a_shell_only_if_it_has_a_terminal(set_variables, has_terminal, world_size):
    """The shell of `srun --pty` and rank 0 of an srun in such a shell have the same variables."""
    leader, follower = os.openpty()
    script = f'exec 3<>{os.ttyname(follower)}; echo; read line' if has_terminal else 'echo; read line'
    pipes = {'stdin': subprocess.PIPE, 'stdout': subprocess.PIPE}
    with subprocess.Popen(['bash', '-c', script], start_new_session=True, **pipes) as task:
        task.stdout.readline()
        getattr(getattr(psutil._psposix, 'get_terminal_map', None), 'cache_clear', lambda: None)()
        set_variables(f'{SALLOC} SLURM_STEP_ID=0 SLURM_TASK_PID={task.pid} PMI_RANK=0 PMI_SIZE=4 PMI_JOBID=7.0')
        info = get_dist_info()
    os.close(leader)
    os.close(follower)
    assert info == DistInfo(0, world_size, 0)


def test_a_rank_without_a_size_is_refused(set_variables):
    set_variables('PMIX_RANK=3')
    with pytest.raises(InputError, match='PMIX_RANK is 3, but PMIX_SIZE is not set'):
        get_dist_info()


def test_training_takes_any_mpi_and_refuses_a_slurm_shell(set_variables):
    set_variables('PMI_RANK=3 PMI_SIZE=4 MPI_LOCALRANKID=1')
    check_launcher('mpi', CPU)
    with pytest.raises(InputError, match='needs MASTER_ADDR'):
        export_mpi_ranks()
    os.environ['MASTER_ADDR'] = '127.0.0.1'
    export_mpi_ranks()
    assert [os.environ[f'OMPI_COMM_WORLD_{name}'] for name in ('RANK', 'SIZE', 'LOCAL_RANK')] == ['3', '4', '1']
    set_variables(SALLOC)
    with pytest.raises(InputError, match="job's own script or shell"):
        check_launcher('slurm', CPU)


@pytest.fixture
def limit_memory(tmp_path, monkeypatch, set_variables):
    """Sets up a host with 4,000 MiB available, and a process of 100 MiB under some cgroups and variables."""

    def limit(groups, files, variables=''):
        for name, text in {'groups': groups, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(re.sub(r'(\d+)M', lambda match: str(int(match[1]) * MIB), text))
        monkeypatch.setattr(cgroups, 'GROUPS', tmp_path / 'groups')
        monkeypatch.setattr(cgroups, 'MOUNT', tmp_path)
        monkeypatch.setattr(psutil, 'virtual_memory', lambda: SimpleNamespace(available=4000 * MIB))
        monkeypatch.setattr(psutil.Process, 'memory_info', lambda process: SimpleNamespace(rss=100 * MIB))
        set_variables(variables)

    return limit


V1 = {'memory/memory.limit_in_bytes': '9223372036854771712', 'memory/memory.usage_in_bytes': '500M'}


@pytest.mark.parametrize(
    ('groups', 'files', 'variables', 'mebibytes'),
    [
        ('0::/', {'memory.max': 'max', 'memory.current': '900M'}, '', 4000),
        ('0::/', {'memory.max': '1000M', 'memory.current': '300M'}, '', 700),
        ('0::/', {'memory.max': '1000M', 'memory.high': '800M', 'memory.current': '900M'}, '', 0),
        (
            '0::/',
            {'memory.max': '1000M', 'memory.current': '1000M', 'memory.stat': 'active_file 200M\ninactive_file 500M'},
            '',
            700,
        ),
        (
            '0::/job/step',
            {'job/step/memory.max': '900M', 'job/memory.max': '1000M', 'job/memory.current': '400M'},
            '',
            600,
        ),
        ('4:memory:/docker/ab\n3:cpu:/', V1 | {'memory/memory.limit_in_bytes': '800M'}, '', 300),
        (
            '4:memory:/',
            V1 | {'memory/memory.stat': 'hierarchical_memory_limit 800M\ntotal_inactive_file 100M'},
            '',
            400,
        ),
        ('4:memory:/', V1, 'SLURM_MEM_PER_NODE=1000', 900),
        ('', {}, 'SLURM_MEM_PER_CPU=200 SLURM_CPUS_ON_NODE=4', 700),
        ('', {}, 'SLURM_MEM_PER_GPU=300 SLURM_GPUS_ON_NODE=2', 500),
        ('', {}, 'SLURM_MEM_PER_NODE=0', 4000),
    ],
)
def test_free_memory_is_within_every_limit(limit_memory, groups, files, variables, mebibytes):
    limit_memory(groups, files, variables)
    assert CPU.free_memory() == mebibytes * MIB


@pytest.mark.parametrize(('limit', 'in_memory'), [('max', True), ('500M', False)])
def test_a_plan_holds_scenes_in_memory_only_within_the_limit(limit_memory, limit, in_memory):
    limit_memory('0::/', {'memory.max': limit})
    assert rules.choose_in_memory(SimpleNamespace(bytes_in_memory=200 * MIB), CPU).value == in_memory


def test_advice_on_windows_is_quoted_for_cmd(monkeypatch, tmp_path):
    monkeypatch.setattr(shell, 'sys', SimpleNamespace(platform='win32'))
    arguments = ['mmrs', r'C:\data\a.tif', 'C:\\my data\\', "it's", 'a&b', 'say "a"', '']
    assert shell.format_command(arguments) == r'''mmrs C:\data\a.tif "C:\my data\\" "it's" "a&b" "say \"a\"" ""'''
    assert 'set "PYTHONPATH=C:\\my code"' in shell.advise_variable('PYTHONPATH', 'C:\\my code')
    with pytest.raises(InputError, match=r'--out "[^"]*my data"'):
        require_dataset(tmp_path / 'my data')


def test_no_message_or_page_installs_mmrs_by_name_or_in_single_quotes():
    pattern = re.compile(r"""pip install (?:-\S+ )*(?:["']?mmrs\b|'[\w.])|mmrs\[\w""")
    files = [*SOURCES, ROOT / 'README.md', *(ROOT / 'docs').glob('*.md')]
    assert [path.name for path in files if pattern.search(path.read_text('utf-8'))] == []


def test_the_source_names_the_encoding_of_every_text_file():
    def uses_code_page(call):
        name, words = ast.unparse(call.func), [ast.unparse(argument) for argument in (*call.args, *call.keywords)]
        if any(word.startswith('encoding=') for word in words):
            return False
        if name.endswith(('.read_text', '.write_text')):
            return len(call.args) < 1 + name.endswith('.write_text')
        is_text_mode = any(re.fullmatch(r"(mode=)?'[rwax]\+?'", word) for word in words[:1])
        is_plain_open = name == 'open' and not any('b' in word for word in words[1:2])
        return is_plain_open or (name.endswith('.open') and is_text_mode) or 'text=True' in words

    texts = {path: text for path in SOURCES if re.search(r'open\(|_text\(|text=', text := path.read_text('utf-8'))}
    calls = [(name, node) for name in texts for node in ast.walk(ast.parse(texts[name])) if isinstance(node, ast.Call)]
    assert [(name, ast.unparse(call)) for name, call in calls if uses_code_page(call)] == []


def test_importing_mmrs_turns_telemetry_off_before_any_library_starts():
    variables = {name: value for name, value in environment().items() if 'TELEMETRY' not in name}
    script = (
        'import os, sys\n'
        'class Spy:\n'
        '    def find_spec(name, *args):\n'
        '        if name in ("cv2", "torch", "onnxruntime", "huggingface_hub"):\n'
        '            print(*(os.getenv(f"{n}_DISABLE_TELEMETRY") for n in ("ORT", "HF_HUB")), file=sys.__stdout__)\n'
        '            sys.__stdout__.flush(), os._exit(0)\n'
        'sys.meta_path.insert(0, Spy)\n'
        'import mmrs\n'
    )
    assert subprocess.check_output([sys.executable, '-c', script], env=variables, text=True).split() == ['1', '1']


@pytest.mark.parametrize(('module', 'calls'), [('triton', ['freeze', 'unfreeze']), ('another', ['freeze'])])
def test_a_command_leaves_nothing_frozen_for_triton_to_report_as_a_leak(monkeypatch, module, calls):
    seen, at_exit = [], []
    monkeypatch.setattr(env, 'started_as_command', lambda: True)
    monkeypatch.setattr(env, 'sys', SimpleNamespace(modules={}))
    monkeypatch.setattr(env, 'atexit', SimpleNamespace(register=at_exit.append))
    for name in ('freeze', 'unfreeze'):
        monkeypatch.setattr(env.gc, name, lambda name=name: seen.append(name))
    with env._pause_gc():
        env.sys.modules[module] = object()
    for handler in at_exit:
        handler()
    assert seen == calls
