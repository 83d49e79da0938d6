"""Training and prediction on two cores while another program keeps one of them busy. Linux only.

The network is the demo's, whose many small ops suffer most. Times include all but Python's imports.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from io import StringIO
from pathlib import Path

from mmrs.cli import main as mmrs
from mmrs.datasets.synthetic import write_synthetic_potsdam

from .measuring import print_hardware, print_header, print_row, run_in_new_process, time_call
from .synthetic import write_scene

_ITERATIONS, _SCENE_SIDE = 30, 1500


@dataclass
class Situation:
    """The cores that a run gets, and whether another program competes for them."""

    title: str
    cores: int
    is_busy: bool = False
    has_fixed_threads: bool = False


_SITUATIONS = (
    Situation('One idle core', 1),
    Situation('Two idle cores, with OMP_NUM_THREADS=2', 2, has_fixed_threads=True),
    Situation('Two idle cores', 2),
    Situation('Two cores, one of them busy', 2, is_busy=True),
)


def _run(*arguments: object) -> None:
    with redirect_stdout(StringIO()):
        if mmrs([str(word) for word in arguments]):
            raise RuntimeError(f'mmrs {arguments[0]} failed')


def _train_and_predict(folder: Path) -> tuple[float, float]:
    work = Path(tempfile.mkdtemp(dir=folder))
    folders = ('--data-root', folder / 'data', '--work-dir', work)
    length = ('--max-iters', _ITERATIONS, '--cfg-options', f'train_cfg.val_begin={_ITERATIONS + 1}')
    checkpoint = work / f'iter_{_ITERATIONS}.pth'
    return (
        time_call(lambda: _run('train', 'sudnet_demo_potsdam-128', *folders, *length)),
        time_call(lambda: _run('predict', checkpoint, folder / 'scene.tif', '--out', work / 'map.tif')),
    )


@contextmanager
def _set_up(situation: Situation) -> Iterator[None]:
    """Set the affinity and thread count for the processes that start within, and keep a core busy if needed."""
    allowed, busy_loop = os.sched_getaffinity(0), None
    os.sched_setaffinity(0, sorted(allowed)[: situation.cores])
    if situation.has_fixed_threads:
        os.environ['OMP_NUM_THREADS'] = str(situation.cores)
    if situation.is_busy:  # in a session of its own, the scheduler gives it as much as all of our threads
        busy_loop = subprocess.Popen([sys.executable, '-c', 'while True: pass'], start_new_session=True)
    try:
        yield
    finally:
        if busy_loop:
            busy_loop.kill()
            busy_loop.wait()
        os.environ.pop('OMP_NUM_THREADS', None)
        os.sched_setaffinity(0, allowed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--repeats', type=int, default=3)
    repeats = parser.parse_args().repeats
    os.environ.pop('OMP_NUM_THREADS', None)
    print_hardware()
    times: dict[str, list[tuple[float, float]]] = {situation.title: [] for situation in _SITUATIONS}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_synthetic_potsdam(folder / 'download.zip')
        write_scene(folder / 'scene.tif', _SCENE_SIDE)
        _run('prepare', 'potsdam', folder / 'download.zip', '--out', folder / 'data')
        for _ in range(repeats):
            for situation in _SITUATIONS:
                with _set_up(situation):
                    times[situation.title].append(run_in_new_process(_train_and_predict, folder))
    print_header('situation', f'{_ITERATIONS} iterations', f'a {_SCENE_SIDE} px scene')
    for title, rounds in times.items():
        print_row(title, *(f'{statistics.median(column):.1f} s' for column in zip(*rounds, strict=True)))


if __name__ == '__main__':
    main()
