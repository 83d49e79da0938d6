"""Write a config for a dataset, with its classes, bands and normalisation."""

import argparse
from pathlib import Path

from .. import register_all
from ..common.shell import quote_argument
from ..datasets.facts import BENCHMARKS
from .arguments import add_encoder, add_overwrite


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        'network', help='sudnet, stunet, scsm, egunet or ssdt; add _nano for a size small enough to train on a CPU'
    )
    parser.add_argument(
        'data_dir', type=Path, help="a folder that `mmrs prepare` wrote, or one with mmseg's img_dir and ann_dir"
    )
    parser.add_argument('--out', type=Path, required=True, help='the .py file to write')
    add_encoder(parser, "the paper's backbone")
    add_overwrite(parser)
    patches = parser.add_argument_group("for a folder in mmseg's patch layout")
    patches.add_argument(
        '--dataset',
        choices=[*BENCHMARKS, 'folder'],
        help="the benchmark, or 'folder' for none (default: recognised by the files' names)",
    )
    patches.add_argument(
        '--classes',
        type=Path,
        help='a class file, as for `mmrs prepare folder` (default: a class for each label value)',
    )
    patches.add_argument('--reduce-zero-label', action='store_true', help='ignore the label 0, as in mmseg')


def run(args: argparse.Namespace) -> None:
    register_all()
    from ..apis.new_config import write_config
    from ..autofit.patches import PatchOptions

    patch_options = PatchOptions(args.dataset, args.classes, args.reduce_zero_label)
    described = {name: getattr(args, name) for name in ('weights_bands', 'weights_mean', 'weights_std')}
    write_config(
        args.network, args.data_dir, args.out, args.overwrite, args.encoder, args.weights, patch_options, **described
    )
    print(f'Wrote {args.out}. Train with: mmrs train {quote_argument(args.out)}')
