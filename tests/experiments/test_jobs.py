"""The processes of `mmrs reproduce`, with a script in place of mmrs."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from mmengine.config import Config

from mmrs.experiments.reproduce import jobs

SLOW_TO_SAVE = """
import pathlib, signal, sys, time
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
pathlib.Path(sys.argv[1]).touch()
signal.sigtimedwait([signal.SIGTERM], 60)
time.sleep(0.2)
pathlib.Path('saved').touch()
"""


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return jobs.Job(jobs.Experiment(tmp_path / 'row', Config({'train_cfg': {'max_iters': 1}}), tmp_path), 0)


@pytest.mark.skipif(sys.platform != 'linux', reason='needs bash and sigtimedwait')
@pytest.mark.parametrize('send', ['killpg', 'kill'], ids=['to every process', 'to the script'])
def test_a_slurm_task_waits_for_training_to_save(job, monkeypatch, send):
    monkeypatch.setattr(jobs, 'MMRS', (sys.executable, '-c', SLOW_TO_SAVE))
    Path('array.sbatch').write_text(jobs.format_slurm_array('paper', [job]))
    variables = {**os.environ, 'SLURM_ARRAY_TASK_ID': '0'}
    with subprocess.Popen(['bash', 'array.sbatch'], env=variables, start_new_session=True) as task:
        while not Path('train').exists() and task.poll() is None:
            time.sleep(0.01)
        getattr(os, send)(task.pid, signal.SIGTERM)
    assert Path('saved').exists() and not Path('test').exists() and task.returncode == 143


def test_a_jobs_log_is_utf8_in_any_code_page(job, monkeypatch):
    monkeypatch.setenv('PYTHONIOENCODING', 'cp1252')
    monkeypatch.setattr(jobs, 'MMRS', (sys.executable, '-c', r'print("error: for\xeat"); raise SystemExit(1)'))
    (failure,) = jobs.run_jobs([job], [None])
    assert ': forêt ' in failure
