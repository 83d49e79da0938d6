"""Draw class activation maps: where a layer finds the evidence for a class."""

import argparse
from pathlib import Path
from typing import Any

from .. import register_all
from ..common.errors import InputError
from ..common.files import check_overwrite
from .arguments import add_bands, add_overwrite, add_trust, positive


def add_arguments(parser: argparse.ArgumentParser) -> None:
    many: dict[str, Any] = {'nargs': '+', 'action': 'extend', 'default': []}
    parser.add_argument('checkpoint', help='a .pth from training or from `mmrs export`')
    parser.add_argument('image', type=Path, nargs='?')
    parser.add_argument('--out', type=Path, help='the .png to write')
    parser.add_argument('--class', dest='classes', metavar='NAME', help='names, or numbers (default: all)', **many)
    parser.add_argument(
        '--layer',
        metavar='LAYER',
        help="LAYER, LAYER:N for one of its maps, or LAYER:input (default: the backbone's last and the head's last)",
        **many,
    )
    parser.add_argument('--list-layers', action='store_true', help='name the layers, and draw nothing')
    parser.add_argument('--beside', metavar='CHECKPOINT', help='more models, in columns of their own', **many)
    parser.add_argument('--at', type=int, nargs=2, metavar=('ROW', 'COLUMN'), help="the window's centre, in pixels")
    parser.add_argument('--window', type=positive, help="its side (default: the model's)")
    add_bands(parser, 'the bands to read')
    parser.add_argument('--input-range', type=float, nargs=2, metavar=('LOW', 'HIGH'), help='as in `mmrs predict`')
    parser.add_argument('--config', help='build the first model from this config, if its checkpoint cannot describe it')
    parser.add_argument('--device', help='cpu, cuda, cuda:1, mps, ... (default: a GPU where there is one that works)')
    add_trust(parser)
    add_overwrite(parser)
    parser.set_defaults(memory_advice='Try a smaller --window.')


def _check_paths(args: argparse.Namespace) -> None:
    if not args.image or not args.out:
        raise InputError('Give an image and --out, as in: mmrs cam model.pth scene.tif --class building --out cam.png')
    if args.out.suffix.lower() != '.png':
        raise InputError(f'The figure is a PNG, so --out {args.out} must end in .png.')
    if args.out.resolve() == args.image.resolve():
        raise InputError(f'{args.out} is the input itself. Give another --out.')
    check_overwrite(args.out, args.overwrite)


def _short_names(paths: list[str]) -> list[str]:
    """The parts of each path that not all of them have."""
    parts = [Path(path).resolve().parts for path in paths]
    shared = set(parts[0]).intersection(*parts)
    return ['/'.join(part for part in each if part not in shared) or each[-1] for each in parts]


def run(args: argparse.Namespace) -> None:
    if not args.list_layers:
        _check_paths(args)
    register_all()
    from ..checkpoints.builder import restore_segmentor
    from ..checkpoints.format import Checkpoint
    from ..common.device.compute import choose_compute
    from ..experiments.cam import Subject, View, layer_names, save_activation_figure

    paths = [args.checkpoint, *args.beside]
    subjects: list[Subject] = []
    for path, name in zip(paths, _short_names(paths), strict=True):
        if Path(path).suffix.lower() == '.onnx':
            raise InputError(f'{path} cannot give gradients. Use the .pth that it was exported from.')
        config = None if subjects else args.config
        segmentor, card, _ = restore_segmentor(Checkpoint.read(path, args.trust_checkpoint), config)
        subjects.append(Subject(name, segmentor, card))
    if args.list_layers:
        print('\n'.join(layer_names(subjects[0].segmentor)))
        return
    view = View(args.image, args.window or max(subjects[0].card.window), args.at, args.bands, args.input_range)
    save_activation_figure(subjects, view, args.classes, args.layer, choose_compute(args.device), args.out)
    print(f'Wrote {args.out}')
