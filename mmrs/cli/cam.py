"""Draw class activation maps (Grad-CAM), which show the parts of an image that drive a class's prediction."""

import argparse
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from .. import register_all
from ..common.errors import InputError, format_list
from ..common.files import check_overwrite
from .arguments import add_bands, add_overwrite, add_trust, positive_int


def add_arguments(parser: argparse.ArgumentParser) -> None:
    list_option: dict[str, Any] = {'nargs': '+', 'action': 'extend', 'default': []}
    parser.add_argument('checkpoint', help='a .pth from training or from `mmrs export`')
    parser.add_argument('image', type=Path, nargs='?', help="one file with all the model's bands")
    parser.add_argument('--out', type=Path, action='append', help='the .png or .pdf to write. Repeat it for both')
    parser.add_argument(
        '--class', dest='classes', metavar='NAME', help='class names, or indices from 0 (default: all)', **list_option
    )
    parser.add_argument(
        '--layer',
        metavar='LAYER',
        help="a layer's name for its last output, NAME:N for output N (from 0), or NAME:input for its input "
        "(default: the backbone's last output and the classifier's input)",
        **list_option,
    )
    parser.add_argument('--list-layers', action='store_true', help='list the layers, and draw nothing')
    parser.add_argument('--beside', metavar='CHECKPOINT', help='more models to draw side by side', **list_option)
    parser.add_argument('--at', type=int, nargs=2, metavar=('ROW', 'COLUMN'), help="the window's centre, in pixels")
    parser.add_argument('--window', type=positive_int, help="the window's side, in pixels (default: the model's)")
    add_bands(parser, 'the bands to read')
    parser.add_argument('--input-range', type=float, nargs=2, metavar=('LOW', 'HIGH'), help='as in `mmrs predict`')
    parser.add_argument(
        '--config',
        action='append',
        default=[],
        help="build a model from this config instead of its checkpoint's, for modules of your own. Repeat it for the "
        'models of --beside',
    )
    parser.add_argument('--device', help='cpu, cuda, cuda:1, mps, ... (default: a working GPU, or else the CPU)')
    add_trust(parser)
    add_overwrite(parser)
    parser.set_defaults(memory_advice='Try a smaller --window.')


def _check_paths(args: argparse.Namespace) -> None:
    if not args.image or not args.out:
        raise InputError('Give an image and --out, for example: mmrs cam model.pth scene.tif --out cam.png')
    for out in args.out:
        if out.suffix.lower() not in ('.png', '.pdf'):
            raise InputError(f'The figure is a PNG or a PDF, so --out {out} must end in .png or .pdf.')
        if out.resolve() == args.image.resolve():
            raise InputError(f'{out} is the input image. Give another --out.')
        check_overwrite(out, args.overwrite)


def _short_names(paths: list[str]) -> list[str]:
    """Shorten each path by dropping the parts that all the paths share."""
    parts = [Path(path).resolve().parts for path in paths]
    shared = set(parts[0]).intersection(*parts)
    return ['/'.join(part for part in each if part not in shared) or each[-1] for each in parts]


def run(args: argparse.Namespace) -> None:
    from ..common.locks import lock_file

    with ExitStack() as stack:
        if not args.list_layers:
            for out in args.out or ():
                stack.enter_context(lock_file(out))
            _check_paths(args)
        _draw(args)


def _draw(args: argparse.Namespace) -> None:
    register_all()
    from ..checkpoints.builder import restore_segmentors
    from ..checkpoints.card import warn_of_skipped_steps
    from ..checkpoints.format import Checkpoint
    from ..common.device.compute import choose_compute
    from ..experiments.cam import ImageCrop, NamedModel, list_layers, save_activation_figure

    paths = [args.checkpoint, *args.beside]
    for path in paths:
        if Path(path).suffix.lower() == '.onnx':
            raise InputError(
                f'Grad-CAM needs gradients, which {path} cannot give. Use the .pth that it was exported from.'
            )
    restored = restore_segmentors([Checkpoint.read(path, args.trust_checkpoint) for path in paths], args.config)
    models = [
        NamedModel(name, segmentor, card)
        for name, (segmentor, card, _) in zip(_short_names(paths), restored, strict=True)
    ]
    if args.list_layers:
        print('\n'.join(list_layers(models[0].segmentor)))
        return
    for model in models:
        warn_of_skipped_steps(model.card.skipped_steps, model.name)
    crop = ImageCrop(args.image, args.window or max(models[0].card.window), args.at, args.bands, args.input_range)
    save_activation_figure(models, crop, args.classes, args.layer, choose_compute(args.device), args.out)
    print(f'Wrote {format_list(args.out)}')
