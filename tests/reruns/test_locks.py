"""The lock on an output: who is refused, who shares it, and what frees it."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import pytest

import mmrs
from mmrs.common import locks
from mmrs.common.locks import LockedError, lock_file, lock_folder

from ..helpers import UTM, environment, write_raster
from .inputs import image, snapshot

# Importing the package would import torch, which takes seconds.
PRELUDE = f"""
import os, sys, time, types
sys.modules['mmrs'] = types.ModuleType('mmrs')
sys.modules['mmrs'].__path__ = {list(mmrs.__path__)!r}
from mmrs.common.locks import *
"""
HOLD = """
with {}:
    {}
    print('held', flush=True)
    sys.stdin.read()
"""
RANK = {'WORLD_SIZE': '3', 'MASTER_PORT': '29500'}


@contextmanager
def other_process(lock, then='pass', **variables):
    command, pipes = [sys.executable, '-c', PRELUDE + HOLD.format(lock, then)], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipes, stdout=pipes, text=True, env=environment(**variables)) as process:
        assert process.stdout.readline() == 'held\n'
        yield process


def test_every_command_names_the_holder_of_its_output_and_changes_nothing(cli, tiny):
    scene, sources = write_raster('scene.tif', image(), **UTM), ('--images', 'scene.tif', '--labels', 'scene.tif')
    commands = [
        ('predict', tiny.checkpoint, scene, '--out', 'out/map.tif', '--overwrite'),
        ('prepare', 'folder', *sources, '--out', 'out', '--overwrite'),
        ('train', tiny.config, '--work-dir', 'out'),
        ('test', tiny.config, tiny.checkpoint, '--work-dir', 'out'),
        ('test', tiny.config, tiny.checkpoint, '--work-dir', 'elsewhere', '--out', 'out'),
        ('evaluate', 'maps', tiny.data, '--out', 'out'),
        ('compare', tiny.work, tiny.work, '--out', 'out'),
        ('export', tiny.checkpoint, '--out', 'out/model.pth'),
        ('config', 'scsm', tiny.data, '--out', 'out/mine.py'),
        ('cam', tiny.checkpoint, scene, '--out', 'out/cam.png'),
        ('demo', '--out', 'out'),
    ]
    if find_spec('timm'):
        commands.append(('fit', tiny.data, '--out', 'out'))
    names = ('map.tif', 'metrics.json', 'comparison', 'model.pth', 'mine.py', 'cam.png')
    with other_process(', '.join(['lock_folder("out")', *(f'lock_file("out/{name}")' for name in names)])) as holder:
        before = snapshot('.')
        for words in commands:
            printed = cli.fails(*words)
            assert 'Another run is writing out' in printed and f'process {holder.pid} on ' in printed, words
        assert snapshot('.') == before
    assert os.listdir() == ['scene.tif']


def test_a_checkpoint_can_be_tested_while_its_run_trains(cli, tiny):
    with other_process('lock_folder("work")'):
        cli('test', tiny.config, tiny.checkpoint, '--work-dir', 'work')


def test_a_killed_holder_frees_the_lock_though_its_forked_worker_lives():
    with other_process('lock_file("map.tif")', 'os.fork() or (sys.stdin.read(), os._exit(0))') as holder:
        holder.kill()
        holder.wait()
        assert os.listdir() == ['.map.tif.lock.partial']
        with lock_file('map.tif'):
            pass
    assert os.listdir() == []


@pytest.mark.parametrize(
    ('variables', 'shared', 'is_let_in'),
    [
        ({**RANK, 'RANK': '1'}, True, True),
        ({**RANK, 'RANK': '0'}, True, False),
        ({**RANK, 'RANK': '1'}, False, False),
        ({**RANK, 'RANK': '1', 'MASTER_PORT': '29501'}, True, False),
        ({}, True, False),
    ],
)
def test_only_the_other_ranks_of_a_job_share_its_lock(monkeypatch, variables, shared, is_let_in):
    with other_process('lock_folder("out", shared=True)', RANK='0', **RANK):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        try:
            with lock_folder('out', shared):
                was_let_in = True
        except LockedError:
            was_let_in = False
        assert was_let_in == is_let_in and os.listdir('out') == ['.lock.partial']
    assert os.listdir() == []


def test_a_thread_may_lock_again_and_another_may_not():
    with lock_file('map.tif'), lock_file(Path('map.tif').absolute()), ThreadPoolExecutor(1) as pool:
        error = pool.submit(lambda: lock_file('map.tif').__enter__()).exception()
        assert isinstance(error, LockedError) and 'another thread' in str(error)


def test_racing_processes_never_hold_it_together():
    race = """
held = 0
for _ in range(300):
    try:
        with lock_file('deep/er/map.tif'):
            os.mkdir('inside')  # fails if another is inside too
            time.sleep(0)
            os.rmdir('inside')
            held += 1
    except LockedError:
        pass
print(held)
"""
    command = [sys.executable, '-c', PRELUDE + race]
    with ThreadPoolExecutor(3) as pool:
        counts = list(pool.map(lambda _: int(subprocess.check_output(command, env=environment())), range(3)))
    assert sum(counts) > 0 and not list(Path().rglob('*.partial'))


def test_windows_locks_the_same_bytes(monkeypatch):
    """A stand-in for msvcrt, whose locks start at the file's position."""
    fcntl = locks.fcntl

    def locking(file, mode, length):
        fcntl.lockf(file, mode, length, 0, os.SEEK_CUR)

    msvcrt = SimpleNamespace(locking=locking, LK_NBLCK=fcntl.LOCK_EX | fcntl.LOCK_NB, LK_UNLCK=fcntl.LOCK_UN)
    monkeypatch.setattr(locks, 'fcntl', None)
    monkeypatch.setattr(locks, 'importlib', SimpleNamespace(import_module={'msvcrt': msvcrt}.get))
    with other_process('lock_file("map.tif")') as holder, pytest.raises(LockedError, match=str(holder.pid)):
        lock_file('map.tif').__enter__()
    with lock_file('map.tif'):
        assert threading.get_ident() in locks._holding_threads.values()
    assert os.listdir() == []


def test_a_file_system_without_locks_is_still_written_to(monkeypatch, model):
    def refuse(*_):
        raise OSError(37, 'No locks available')

    monkeypatch.setattr(locks.fcntl, 'lockf', refuse)
    mmrs.predict_scene(model, write_raster('scene.tif', image(), **UTM), 'out/map.tif')
    assert sorted(os.listdir('out')) == ['map.tif', 'map.tif.aux.xml']
