"""A short training of each paper-size network on Potsdam, with its own recipe. Finished runs in --out are kept."""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple

from .measuring import print_hardware, print_header, print_row


class Row(NamedTuple):
    """A row of the table: a network's paper config, and what is changed in it."""

    title: str
    network: str
    pretrained: bool = False
    options: tuple[str, ...] = ()


# timm's weights have the plain 7x7 stem, not that of the paper's ResNetV1c. Both SCSM rows take it, so that they
# differ only in the weights.
_PLAIN_STEM = 'model.backbone.type=ResNet'
_RESNET_WEIGHTS = 'model.backbone.init_cfg.checkpoint=hf://timm/resnet50.a1_in1k'
ROWS = {
    'egunet': Row('EGUNet', 'egunet'),
    'scsm': Row('SCSM', 'scsm', options=(_PLAIN_STEM,)),
    'scsm-imagenet': Row('SCSM, from ImageNet weights', 'scsm', True, (_PLAIN_STEM, _RESNET_WEIGHTS)),
    'ssdt': Row('SSDT', 'ssdt'),
    'stunet': Row('ST-UNet', 'stunet'),
    'sudnet': Row('SUD-Net', 'sudnet'),
}
_MINUTES = 'minutes.json'
_NO_VALIDATION = ('val_cfg=None', 'val_dataloader=None', 'val_evaluator=None')


def _mmrs(log: Path, *words: object) -> None:
    with log.open('a') as file:
        done = subprocess.run([sys.executable, '-m', 'mmrs', *map(str, words)], stdout=file, stderr=file)
    if done.returncode:
        sys.exit(f'mmrs {words[0]} failed. Its output is in {log}.')


def _cpu_minutes() -> float:
    """Return the CPU time of this process's finished children."""
    times = os.times()
    return (times.children_user + times.children_system) / 60


def _run_folder(args: argparse.Namespace, name: str, seed: int) -> Path:
    schedule = f'{args.iterations}x{args.batch_size}x{args.crop_size}-{args.precision}'
    return args.out / schedule / name / f'seed{seed}'


def _run(args: argparse.Namespace, name: str, seed: int) -> None:
    """Train and test a row, and write the CPU minutes that the training took."""
    row, folder = ROWS[name], _run_folder(args, name, seed)
    if (folder / _MINUTES).is_file():
        return
    shutil.rmtree(folder, ignore_errors=True)  # a resumed run would report only a part of its time
    folder.mkdir(parents=True)
    mmrs, config = partial(_mmrs, folder / 'printed.log'), folder / 'config.py'
    mmrs('config', row.network, args.out / 'data', '--out', config)
    shared = ['--work-dir', folder, '--crop-size', args.crop_size, '--precision', args.precision]
    shared += ['--cfg-options', f'randomness.seed={seed}', *row.options]
    schedule = ['--max-iters', args.iterations, '--batch-size', args.batch_size]
    schedule += [] if row.pretrained else ['--from-scratch']
    start = _cpu_minutes()
    mmrs('train', config, *schedule, *shared, *_NO_VALIDATION, 'default_hooks.checkpoint.interval=-1')
    minutes = _cpu_minutes() - start
    mmrs('test', config, folder / f'iter_{args.iterations}.pth', *shared)
    (folder / _MINUTES).write_text(json.dumps(minutes))


def _print_table(args: argparse.Namespace) -> None:
    for name in args.rows:
        folders = [_run_folder(args, name, seed) for seed in range(args.seeds)]
        runs = [json.loads((folder / 'metrics.json').read_bytes())['protocols']['all_classes'] for folder in folders]
        minutes = max(json.loads((folder / _MINUTES).read_bytes()) for folder in folders)
        classes = list(runs[0]['classes'])
        if name == args.rows[0]:
            print_header('network', 'mIoU', *classes, 'CPU minutes')
        scores = [run['mIoU'] for run in runs]
        by_seed = f' ({", ".join(f"{score:.1f}" for score in scores)})' if args.seeds > 1 else ''
        ious = (f'{statistics.fmean(run["classes"][key]["IoU"] for run in runs):.1f}' for key in classes)
        print_row(ROWS[name].title, f'{statistics.fmean(scores):.1f}{by_seed}', *ious, f'{minutes:.0f}')


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('data', type=Path, help='a folder with images/, masks/ and classes.csv')
    parser.add_argument('--out', type=Path, required=True)
    parser.add_argument('--rows', nargs='+', choices=ROWS, default=list(ROWS))
    parser.add_argument('--seeds', type=int, default=1)
    parser.add_argument('--iterations', type=int, default=400)
    parser.add_argument('--batch-size', type=int, default=4)
    parser.add_argument('--crop-size', type=int, default=128)
    parser.add_argument('--precision', default='bf16')
    args = parser.parse_args()
    print_hardware()
    args.out.mkdir(parents=True, exist_ok=True)
    inputs = ('--images', args.data / 'images', '--labels', args.data / 'masks', '--classes', args.data / 'classes.csv')
    _mmrs(args.out / 'prepare.log', 'prepare', 'folder', *inputs, '--out', args.out / 'data')
    for seed in range(args.seeds):
        for name in args.rows:
            _run(args, name, seed)
    _print_table(args)


if __name__ == '__main__':
    main()
