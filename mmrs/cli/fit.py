"""Train a model on your data within a time budget, choosing the settings automatically."""

import argparse
import time
from dataclasses import fields
from pathlib import Path
from typing import Any

from .. import register_all
from ..common.shell import quote_argument
from .arguments import add_compute, add_encoder, add_overwrite
from .prepare import add_folder_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('data', nargs='?', type=Path, help='a prepared dataset, in place of --images and --labels')
    parser.add_argument('--out', type=Path, required=True, help='the folder for the model, its settings and scores')
    parser.add_argument(
        '--minutes', type=float, default=10, help='the time budget, preparing and scoring included (default: 10)'
    )
    parser.add_argument(
        '--network', help='use the decoder of sudnet, stunet, scsm, egunet or ssdt; add _nano for its small size'
    )
    parser.add_argument(
        '--from',
        dest='from_model',
        type=Path,
        metavar='MODEL',
        help='a model or the folder of its fit, to improve with these labels, which may be a few corrections',
    )
    add_encoder(parser, 'a ResNet that suits the device and --minutes')
    parser.add_argument('--from-scratch', action='store_true', help='load no pretrained weights')
    add_compute(parser, 'the fastest that the device supports')
    add_overwrite(parser)
    add_folder_arguments(parser, required=False)
    parser.set_defaults(
        uncovered=None,  # it depends on --from
        memory_advice="Lower batch_size in the --out folder's config.py, and repeat the command without --overwrite.",
    )


def _collect_folder_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the ``FolderOptions`` that differ from their defaults, except ``out`` and ``seed``."""
    from ..prepare.options import FolderOptions

    given = {}
    for item in fields(FolderOptions):
        value = getattr(args, item.name)
        if item.name not in ('out', 'seed') and value not in (None, [], item.default):
            given[item.name] = value
    if args.from_model and args.uncovered and not args.data:
        given['uncovered'] = args.uncovered
    return given


def run(args: argparse.Namespace) -> None:
    started = time.monotonic()
    register_all()
    from ..apis.autofit import fit
    from ..common.concurrency import Interrupted

    names = ('minutes', 'network', 'encoder', 'weights', 'device', 'precision', 'seed', 'overwrite')
    more = ('weights_bands', 'weights_mean', 'weights_std', 'from_model', 'from_scratch')
    settings = {name: getattr(args, name) for name in (*names, *more)}
    try:
        model = fit(args.data, args.out, started=started, **settings, **_collect_folder_options(args))
    except Interrupted:
        print('To resume, repeat the `mmrs fit` command without --overwrite.', flush=True)
        raise
    print(f'The scores are in {args.out / "report.html"}')
    print(f'Predict with: mmrs predict {quote_argument(model)} IMAGERY --out map.tif')
