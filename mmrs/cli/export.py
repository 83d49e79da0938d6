"""Export a checkpoint as ONNX, or as a slim .pth for sharing."""

import argparse
from pathlib import Path

from .. import register_all
from .arguments import add_model, add_overwrite, positive_int


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument('--out', type=Path, required=True, help='a file that ends in .onnx or .pth')
    parser.add_argument(
        '--window',
        type=positive_int,
        help="the sliding window's size in pixels; an ONNX file accepts no other (default: the model's)",
    )
    add_overwrite(parser)


def run(args: argparse.Namespace) -> None:
    register_all()
    from ..apis import export_model

    options = {name: getattr(args, name) for name in ('window', 'config', 'overwrite', 'trust_checkpoint')}
    out = export_model(args.checkpoint, args.out, **options)
    print(f'Wrote {out} ({out.stat().st_size / 1e6:.1f} MB)')
