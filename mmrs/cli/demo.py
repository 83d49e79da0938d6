"""Prepare, train, test and predict on a small synthetic town."""

import argparse
import os
from pathlib import Path

from .. import register_all
from ..common.errors import InputError
from ..common.files import write_text
from ..common.shell import format_command
from .arguments import positive_int

_CONFIG = 'sudnet_demo_potsdam-128'
_TOWNS, _TOWN_SIDE = (('town.tif', 'buildings.gpkg'), ('new_town.tif', 'new_buildings.gpkg')), 1024


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        '--out', type=Path, default=Path('work_dirs/demo'), help='the folder to write (default: work_dirs/demo)'
    )
    parser.add_argument(
        '--iterations', type=positive_int, default=300, help='the number of training iterations (default: 300)'
    )
    parser.add_argument('--data-only', action='store_true', help="only write the tutorials' synthetic data")


def _run_command(*argv: object) -> None:
    from . import build_parser

    arguments = [str(argument) for argument in argv]
    print(f'\n$ mmrs {format_command(arguments)}', flush=True)
    args = build_parser().parse_args(arguments)
    if args.run(args):
        raise InputError('The demo stopped at the command above.')


def _write_config(path: Path) -> None:
    register_all()
    from ..autofit.config_writer import format_portable_config
    from ..common.config import DATALOADERS, find_config

    root = os.path.abspath(path.parent / 'data')
    settings = {'_base_': find_config(_CONFIG), 'data_root': root, 'default_data_root': root}
    loaders = {name: {'dataset': {'data_root': root}} for name in DATALOADERS}
    write_text(path, format_portable_config({**settings, **loaders}, path.parent))


def run(args: argparse.Namespace) -> None:
    from ..common.locks import lock_folder

    with lock_folder(args.out):
        download = _write_download(args.out)
        if args.data_only:
            _write_towns(args.out)
        else:
            _run_steps(args, download)


def _write_download(out: Path) -> Path:
    from ..datasets.synthetic import write_synthetic_potsdam

    if not (download := out / 'synthetic_potsdam.zip').is_file():
        if out.exists() and any(not path.name.startswith('.') for path in out.iterdir()):
            raise InputError(f'{out} is not empty. Give the demo a new folder with --out.')
        print(f'Generating a synthetic town in the format of the Potsdam dataset: {download}')
        write_synthetic_potsdam(download)
    return download


def _write_towns(out: Path) -> None:
    from ..datasets.terraces import write_terraces

    for seed, names in enumerate(_TOWNS):
        image, labels = (out / name for name in names)
        if not (image.exists() or labels.exists()):
            print(f'Generating a synthetic town of terraces, and its buildings: {image} and {labels.name}')
            write_terraces(image, labels, _TOWN_SIDE, seed)


def _run_steps(args: argparse.Namespace, download: Path) -> None:
    out, config = args.out, args.out / 'config.py'
    checkpoint, scene = out / f'iter_{args.iterations}.pth', out / 'data/img_dir/val/2_13.tif'
    _run_command('prepare', 'potsdam', download, '--out', out / 'data')
    if not config.is_file():
        _write_config(config)
    if not checkpoint.is_file():
        _run_command('train', config, '--work-dir', out, '--max-iters', args.iterations)
    _run_command('test', config, checkpoint, '--work-dir', out, '--show-dir', out / 'pictures')
    _run_command('predict', checkpoint, scene, '--out', out / 'map.tif', '--preview', '--overwrite')
    print(
        f'\nThe demo is finished. Its results, on synthetic data, are in:\n'
        f'  {out / "pictures/2_13.preview.png"}  the image, labels and prediction\n'
        f'  {out / "report.html"}  the scores\n'
        f'  {out / "map.tif"}  the predicted GeoTIFF, and map.preview.png beside it'
    )
