"""A comparison of ``mmrs fit`` with smp's U-Net, in equal time on each dataset. Finished runs in --out are kept."""

import argparse
import json
import os
import queue
import statistics
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from .measuring import print_hardware, print_header, print_row

_TOOLS = {'fit': ('mmrs', 'fit', '--overwrite'), 'smp': ('benchmarks.smp_unet',)}


def _run_folder(args: argparse.Namespace, data: Path, tool: str, seed: int) -> Path:
    return args.out / f'{data.name}-{tool}' / f'seed{seed}'


def _run(args: argparse.Namespace, free_cores: 'queue.Queue[list[int]]', job: tuple[Path, str, int]) -> None:
    data, tool, seed = job
    folder = _run_folder(args, *job)
    if (folder / 'metrics.json').is_file():
        return
    folder.mkdir(parents=True, exist_ok=True)
    cores = free_cores.get()
    pinned = ('taskset', '--cpu-list', ','.join(map(str, cores)), sys.executable, '-m', *_TOOLS[tool])
    command = (*pinned, data, '--out', folder, '--minutes', args.minutes, '--seed', seed)
    # The command line of mmrs turns huge pages on by itself.
    environment = {**os.environ, 'THP_MEM_ALLOC_ENABLE': '1'}
    try:
        with (folder / 'printed.log').open('w') as log:
            subprocess.run([str(word) for word in command], stdout=log, stderr=log, env=environment, check=True)
    finally:
        free_cores.put(cores)


def _print_table(args: argparse.Namespace) -> None:
    print_header('dataset', 'fit, mIoU', 'smp, mIoU', 'difference')
    differences = []
    for data in args.data:
        means, cells = [], []
        for tool in _TOOLS:
            files = [_run_folder(args, data, tool, seed) / 'metrics.json' for seed in range(args.seeds)]
            scores = [json.loads(file.read_bytes())['mIoU'] for file in files]
            means.append(statistics.fmean(scores))
            cells.append(f'{means[-1]:.1f} ({", ".join(f"{score:.1f}" for score in scores)})')
        differences.append(means[0] - means[1])
        print_row(data.name, *cells, f'{differences[-1]:+.1f}')
    print_row('mean', '', '', f'{statistics.fmean(differences):+.1f}')


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('data', type=Path, nargs='+', help='prepared datasets')
    parser.add_argument('--out', type=Path, required=True)
    parser.add_argument('--minutes', type=float, default=10)
    parser.add_argument('--seeds', type=int, default=2)
    parser.add_argument('--at-once', type=int, default=1, help='parallel runs, each pinned to its own cores')
    args = parser.parse_args()
    print_hardware()
    cores, free_cores = sorted(os.sched_getaffinity(0)), queue.Queue[list[int]]()
    for worker in range(args.at_once):
        free_cores.put(cores[worker :: args.at_once])
    jobs = [(data, tool, seed) for seed in range(args.seeds) for data in args.data for tool in _TOOLS]
    with ThreadPoolExecutor(args.at_once) as pool:
        list(pool.map(partial(_run, args, free_cores), jobs))
    _print_table(args)


if __name__ == '__main__':
    main()
