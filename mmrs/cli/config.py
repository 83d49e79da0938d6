"""Write a config for a prepared dataset, with its classes, bands and normalisation."""

import argparse
import shlex
from pathlib import Path

from .. import register_all
from .arguments import add_encoder, add_overwrite


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        'network', help='sudnet, stunet, scsm, egunet or ssdt; add _nano for a size small enough to train on a CPU'
    )
    parser.add_argument('data_dir', type=Path, help='a folder that `mmrs prepare` wrote')
    parser.add_argument('--out', type=Path, required=True, help='the .py file to write')
    add_encoder(parser, "the paper's backbone")
    add_overwrite(parser)


def run(args: argparse.Namespace) -> None:
    register_all()
    from ..apis.new_config import write_config

    write_config(args.network, args.data_dir, args.out, args.overwrite, args.encoder, args.weights)
    print(f'Wrote {args.out}. Train with: mmrs train {shlex.quote(str(args.out))}')
